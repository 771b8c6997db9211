"""Callbacks that watch a run: its progress and its metrics. None changes its result."""

import csv
import io
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from tqdm import tqdm

from ndtnn.runs.run import Run

SECONDS_BETWEEN_LINES = 15
ADAM_STEPS_BETWEEN_ROWS = 10
EARLY_STEPS = 20  # Of ALS, at which the costly figures are logged whatever they cost.


class ProgressBar(pl.Callback):
    """A bar on a terminal, and elsewhere a line now and then."""

    def __init__(
        self, title: str, status: Callable[[], str], say: Callable[[str], None], bar: bool
    ) -> None:
        self.title, self.status, self.say, self.wants_bar = title, status, say, bar

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        disable = None if self.wants_bar else True
        self.bar = tqdm(desc=self.title, leave=False, disable=disable, **self.layout(module))
        self.last_line = time.monotonic()

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        if not self.bar.disable:
            self.bar.set_postfix_str(self.remark(module), refresh=False)
            self.bar.update(self.position(module) - self.bar.n)
        elif time.monotonic() - self.last_line > SECONDS_BETWEEN_LINES:
            self.say(f"{self.title}: {self.line(module)}")
            self.last_line = time.monotonic()

    def layout(self, module: Any) -> dict[str, Any]:
        total = None if module.phase == "ALS" else module.max_steps
        return {"total": total, "initial": module.steps, "unit": " steps"}

    def position(self, module: Any) -> float:
        return int(module.steps)

    def remark(self, module: Any) -> str:
        return f"{module.phase}{self.status()}"

    def line(self, module: Any) -> str:
        return f"{module.phase} step {module.steps}{self.status()}"

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: pl.Trainer, module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class TimeBar(ProgressBar):
    """Fills as t goes to the final time. It goes back if a run starts again to gain accuracy."""

    def __init__(self, run: Run, say: Callable[[str], None], bar: bool) -> None:
        super().__init__("Time stepping", run.status, say, bar)
        self.run = run

    def layout(self, module: Any) -> dict[str, Any]:
        return {
            "total": 1,
            "initial": self.position(module),
            "postfix": self.remark(module),
            "miniters": 0,
            "bar_format": "{l_bar}{bar}| {elapsed}{postfix}",
        }

    def position(self, module: Any) -> float:
        return min(1.0, self.run.share_done)

    def remark(self, module: Any) -> str:
        return f"time step {module.steps}{self.status()}"

    line = remark


class StepLines(pl.Callback):
    """A line for every step, in a run of few."""

    title = "Fitting"

    def __init__(self, run: Run, say: Callable[[str], None]) -> None:
        self.run, self.say = run, say

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        self.say(f"  step {module.steps}{self.run.status()}")

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        self.on_train_start(trainer, module)


class History(pl.Callback):
    """Logs the cheap figures at every step, and the costlier ones at each early step of ALS.

    After that, and under descent, it logs those as often as `share` of the time allows.
    """

    def __init__(self, run: Run, logger: Logger, share: float) -> None:
        self.run, self.logger, self.share = run, logger, share
        self.rows: list[dict[str, float]] = []
        self._last_cost = 0.0

    def on_train_start(self, trainer: pl.Trainer, module: Any) -> None:
        if self.run.plan.is_fit and not self.rows:  # Only a fit has figures before its first step.
            self.record(self.run.cheap_figures())

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        run, clock = self.run, self.run.clock
        if module.stop_reason == "diverged":
            return
        if module.phase == "Adam" and module.steps > 1 and module.steps % ADAM_STEPS_BETWEEN_ROWS:
            return
        with clock.on("logging"), torch.no_grad():
            start = clock.elapsed
            row = run.cheap_figures()
            early = not self.rows or (module.phase == "ALS" and run.step <= EARLY_STEPS)
            affordable = clock.spent["logging"] + self._last_cost <= self.share * start
            if (early or affordable) and not run.limit.training().passed:
                row |= run.costly_figures()
                self._last_cost = clock.elapsed - start
            self.record(row)

    def record(self, figures: dict[str, float]) -> None:
        row = {"step": self.run.step, "seconds": self.run.clock.elapsed, **figures}
        self.logger.log_metrics(row)
        if self.rows and self.rows[-1]["step"] == row["step"]:
            self.rows.pop()
        self.rows.append(row)

    def as_csv(self) -> str:
        text = io.StringIO()
        writer = csv.DictWriter(
            text, list({key: None for row in self.rows for key in row}), lineterminator="\n"
        )
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue()
