"""What the sections share: runs of train.py, their errors, and the main job's time."""

import json
import shutil
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import machine
from benchmarks.processes import ROOT, Process, python, trial
from benchmarks.tables import Row, scientific

NONTENSOR = ("neumann_nontensor", "dirichlet_nontensor")
MAIN_JOB = {"problem": "neumann_nontensor", "dim": 10}
TRAIN = {"model": "tensor_train", "tolerance": 1e-5}
LONG_SECONDS = 15  # A longer run averages its own noise, and is not repeated.
MAX_SECONDS = 60  # Ends a small problem that has gone wrong. Its row then says "missed".

Job = dict[str, Any]  # A `problem` and its settings.


class Run(NamedTuple):
    folder: Path
    metrics: dict[str, Any]
    process: Process


def solve_seconds(metrics: dict[str, Any]) -> float:
    """All between the assembled right-hand side and the last error estimate."""
    return metrics["solve_seconds"] + metrics["estimate_seconds"]


class Bench:
    def __init__(self, options: Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.timings: list[Process] = []
        self._wait = options.wait

    def timed(self, start: Callable[[], Process]) -> Process:
        """Run a process once the machine is quiet, and again if it did not stay so.

        The time that this loses comes out of `--wait`. Once that is spent, any run counts.
        """
        while True:
            begun = time.perf_counter()
            if self._wait <= 0 or machine.is_quiet():
                process = start()
                if self._wait <= 0 or process.others <= machine.QUIET_CORES:
                    self.timings.append(process)
                    return process
            self._wait -= time.perf_counter() - begun

    def timed_trial(self, name: str, **arguments: Any) -> Any:
        return self.timed(lambda: trial(name, **arguments)).result

    def solves(self, jobs: Sequence[Job], table: Path | None = None) -> list[dict[str, Any]]:
        """The metrics of each job in a warm process, with its `error` from the table's values."""
        return self.timed_trial("ours.solves", jobs=jobs, repeats=self.options.repeats, table=table)

    def cases(self, *dims: int) -> list[dict[str, Any]]:
        """The non-tensor problems in these dimensions, unless the command line names others."""
        pairs = product(self.options.problems or NONTENSOR, self.options.dims or dims)
        return [{"problem": problem, "dim": dim} for problem, dim in pairs]

    def run(self, problem: str | dict[str, Any], **settings: Any) -> Run:
        """One run of train.py, on a built-in problem or on the contents of a problem file."""
        folder = Path(tempfile.mkdtemp(dir=self.scratch))
        chosen = f"problem={problem}"
        if isinstance(problem, dict):
            (folder / "problem.yaml").write_text(json.dumps(problem))
            chosen = f"problem_file='{folder / 'problem.yaml'}'"
        overrides = [chosen, *(f"{key}={value}" for key, value in settings.items())]

        def start() -> Process:
            shutil.rmtree(folder / "run", ignore_errors=True)
            return python(ROOT / "train.py", *overrides, f"hydra.run.dir='{folder / 'run'}'")

        process = self.timed(start)
        metrics = json.loads((folder / "run/metrics.json").read_text(encoding="utf-8"))
        print(
            f"{process.seconds:6.1f} s, others on {process.others:.2f} cores:",
            *overrides,
            file=sys.stderr,
        )
        return Run(folder / "run", metrics, process)

    def median_run(self, problem: str | dict[str, Any], **settings: Any) -> Run:
        """Of several runs, the one with the median `seconds`."""
        runs = [self.run(problem, **settings)]
        if runs[0].process.seconds < LONG_SECONDS:
            runs += [self.run(problem, **settings) for _ in range(self.options.repeats - 1)]
        return sorted(runs, key=lambda run: run.metrics["seconds"])[len(runs) // 2]

    @cached_property
    def main_job_seconds(self) -> float:
        """T, the unit of time: the main job's whole process."""
        seconds = sorted(self.run(**MAIN_JOB).process.seconds for _ in range(self.options.repeats))
        return seconds[len(seconds) // 2]

    def own_time(self, work: str, metrics: dict[str, Any], error: float | None = None) -> Row:
        """A row of the summary's times in T."""
        missed = "" if metrics["tolerance_met"] else ", missed"
        return {
            "Work": work,
            "`tolerance`": f"{scientific(metrics['tolerance'], 0)}{missed}",
            "Estimate": scientific(metrics["error_estimate"]),
            "Error": scientific(error),
            "Time (s)": metrics["seconds"],
            "Time (T)": metrics["seconds"] / self.main_job_seconds,
        }

    def known_values(self, problem: str, dim: int) -> Path | None:
        """The case's table in the folder that the user gave, if it is there."""
        if not self.options.known:
            return None
        table = self.options.known.resolve() / f"{problem}_d{dim}_delta0.05.csv"
        return table if table.exists() else None

    def values(self, problem: str, dim: int, tolerance: float) -> Path:
        """A table of points and values: a known one, or else from a solve to this tolerance."""
        table = self.known_values(problem, dim)
        table = table or self.scratch / f"{problem}_{dim}_{tolerance}.csv"
        if not table.exists():
            trial("values.tabulate", problem=problem, dim=dim, tolerance=tolerance, table=table)
        return table

    def error(self, run: Run, table: Path) -> float:
        return trial("values.error_of_run", folder=run.folder, table=table).result
