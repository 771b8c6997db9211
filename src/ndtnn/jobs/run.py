"""One job of `train.py`: a solve, with its terminal output, wandb run and files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from ndtnn.equations.right_hand_side import Load
from ndtnn.jobs.callbacks import History, ProgressBar, StepLines, TimeBar
from ndtnn.jobs.checkpoints import BreakableSteps, Checkpoints
from ndtnn.jobs.data_lines import data_lines
from ndtnn.jobs.folder import CHECKPOINT, Job
from ndtnn.jobs.logger import TrackerLogger
from ndtnn.jobs.signals import Signals
from ndtnn.jobs.table import table
from ndtnn.jobs.tracking import Tracker
from ndtnn.jobs.wandb_options import continues_its_run
from ndtnn.planning.plan import Plan
from ndtnn.planning.rules import CHECKPOINT_FORMAT
from ndtnn.reporting.summary import doubt_at_the_centre, fit_warnings
from ndtnn.results.pictures import HISTORY_CURVES, save_pictures
from ndtnn.results.solution import Metrics, Solution
from ndtnn.results.storage import (
    HISTORY,
    METRICS,
    load_tensors,
    save_tensors,
    write_json,
    write_text,
)
from ndtnn.runs.choice import run_for
from ndtnn.runs.migration import as_begun, run_state
from ndtnn.runs.run import Observer, Run

SECONDS_WORTH_SAVING = 1  # Of fitting data, since the last checkpoint.


def run(job: Job, plan: Plan, signals: Signals, tracker: Tracker) -> None:
    """Start the job, or continue it from the folder's checkpoint."""
    with torch.no_grad():
        observer = _JobObserver(job, plan, signals, tracker)
        metrics = observer.compute()
        # The results go to disk first, so that no failure of drawing or of wandb can lose them.
        with signals.deferring():
            observer.store(metrics)
            for line in table(metrics):
                job.say(line)
            tracker.log_results(metrics, observer.draw())


class _JobObserver(Observer):
    """Prints, logs and saves a run as it goes."""

    def __init__(self, job: Job, plan: Plan, signals: Signals, tracker: Tracker) -> None:
        file = job.folder / CHECKPOINT
        self._checkpoint = (
            load_tensors(file, CHECKPOINT_FORMAT, plan.device) if file.exists() else None
        )
        plan = as_begun(self._checkpoint, plan) if self._checkpoint else plan
        self.job, self.plan, self.tracker = job, plan, tracker
        self.solution: Solution | None = None
        self.run = run_for(plan, self)
        self._saved_at = 0.0
        logging = job.config["logging"]
        self.history = History(self.run, TrackerLogger(tracker), logging["share"])
        seconds = 0 if plan.is_fit else logging["checkpoint_seconds"]
        self.checkpoints = Checkpoints(self.save, seconds, signals)

    def compute(self) -> Metrics:
        job, facts = self.job, (f"{key} {value:g}" for key, value in self.plan.facts.items())
        job.say(f"{job.config['problem_name']}: {', '.join(facts)}, on {self.plan.device}")
        state, self._checkpoint = self._checkpoint, None
        if state:
            self.run.restore(run_state(state, self.plan))
            self.history.rows = state["history"]
            if not continues_its_run():  # The last process may have been killed with rows unsent.
                for row in self.history.rows:
                    self.tracker.log(row)
            step = state["history"][-1]["step"] if state["history"] else 0
            kind = "time step" if self.plan.case.evolving else "step"
            kept = f"{kind} {step}, with {len(self.run.loads)} part(s) of the data already fitted"
            job.say(f"Resuming after {f'step {step} of the fit' if self.plan.is_fit else kept}")
        else:
            self.save()
        if job.config["task"] == "fit_source":
            return self._fit_source()
        self.solution = self.run.solve()
        return self.solution.metrics

    def store(self, metrics: Metrics) -> None:
        if self.solution:
            self.solution.save(self.job.folder)
            logged = ("energy", "l2_error", "h1_error", *HISTORY_CURVES)
            figures = {
                key: value
                for key, value in metrics.items()
                if key in logged or re.match(r"probe_\d", key)
            }
            self.history.record(self.run.closing_row(figures))
            self.save()
        write_json(self.job.folder / METRICS, metrics)
        self.job.set_status("finished")

    def draw(self) -> dict[str, Path]:
        if not self.solution:
            return {}
        exact = self._exact_values if self.run.plan.case.exact else None
        try:
            doubt = doubt_at_the_centre(self.plan, self.solution.metrics)
            return save_pictures(self.job.folder, self.solution, exact, self.history.rows, doubt)
        except Exception as error:
            self.job.say(f"The pictures could not be drawn: {type(error).__name__}: {error}")
            return {}

    def save(self) -> None:
        self._saved_at = self.run.clock.elapsed
        if not self.run.is_broken_off:
            state: dict[str, Any] = {"run": self.run.state(), "history": self.history.rows}
            state["is_on_grid"] = self.plan.is_on_grid
            state["begun_in"] = self.plan.begun_in
            save_tensors(self.job.folder / CHECKPOINT, CHECKPOINT_FORMAT, state)
        if self.history.rows:
            write_text(self.job.folder / HISTORY, self.history.as_csv())

    def fit_callbacks(self) -> Sequence[pl.Callback]:
        return [ProgressBar("Fitting", str, self.job.say, not self.job.sweep)]

    def training_callbacks(self, run: Run) -> Sequence[pl.Callback]:
        say, wants_bar = self.job.say, not self.job.sweep
        bar: ProgressBar | StepLines
        if run.plan.is_fit:
            bar = StepLines(run, say)
        elif run.plan.case.evolving:
            bar = TimeBar(run, say, wants_bar)
        else:
            bar = ProgressBar("Training", run.status, say, wants_bar)
        say(f"{bar.title}: {run.description()}")
        listener = pl.callbacks.LambdaCallback(on_train_batch_end=lambda *_: self.tracker.listen())
        first = [BreakableSteps(self.checkpoints.signals)] if run.plan.is_fit else []
        return [*first, self.history, listener, bar, self.checkpoints]

    def tell(self, news: str) -> None:
        self.job.say(news)

    def fitted(self, load: Load, *, last: bool) -> None:
        for line in data_lines(self.run.loads, self.job.config["problem_name"], last=last):
            self.job.say(line)
        self.tracker.listen()
        if last or self.run.clock.elapsed > self._saved_at + SECONDS_WORTH_SAVING:
            self.save()

    def _fit_source(self) -> dict[str, Any]:
        self.run.fit_data(source_only=True)
        fit = max((load.fit for load in self.run.loads), key=lambda fit: fit.error)
        return {
            "rmse": fit.error * fit.size,
            "relative_rmse": fit.error,
            "rank": max(core.shape[-1] for core in fit.surrogate.cores),
            "dim": self.plan.equation.dim,
            "seconds": self.run.clock.elapsed,
            "warnings": "\n".join(fit_warnings(self.plan, self.run.loads)),
        }

    def _exact_values(self, points: np.ndarray) -> np.ndarray:
        assert self.run.plan.case.exact
        assert self.solution
        x, time = torch.from_numpy(points), self.solution.metrics.get("t", 0.0)
        exact = self.run.plan.case.exact.at_time(time, self.solution.dim)
        return exact.values(x, x.new_zeros(len(x), dtype=torch.int64)).numpy()
