"""A sweep's jobs, read from its folder, and the orders of convergence that they show."""

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ndtnn.errors import InputError
from ndtnn.results.storage import HISTORY, METRICS, STATUS, read_json


@dataclass(frozen=True)
class JobRecord:
    """`state` is finished, failed, unfinished, not started or skipped."""

    overrides: Mapping[str, str]
    state: str
    message: str = ""
    folder: Path | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)

    def setting(self, key: str) -> str:
        """A setting as it was given; if it was left to the problem, as it turned out."""
        given = self.overrides.get(key, "null")
        return str(self.metrics.get(key, "default")) if given == "null" else given

    def label(self, keys: Iterable[str]) -> str:
        return ", ".join(f"{key}={self.setting(key)}" for key in keys)

    def history(self, key: str) -> list[tuple[float, float]]:
        """(step, value) wherever the metric was logged."""
        try:
            text = (Path(self.folder or "") / HISTORY).read_text(encoding="utf-8")
            return [
                (float(row["step"]), float(row[key]))
                for row in csv.DictReader(io.StringIO(text))
                if row.get(key)
            ]
        except (OSError, ValueError, KeyError, csv.Error):
            return []


@dataclass(frozen=True)
class Multirun:
    name: str
    jobs: list[JobRecord]
    varied: list[str]

    @classmethod
    def read(cls, folder: Path, planned: Mapping[str, Sequence[str]]) -> "Multirun":
        """`planned` holds the swept values, from which jobs that never started are known."""
        jobs = [_record(path.parent) for path in sorted(folder.glob(f"*/{STATUS}"))]
        seen = {tuple(job.overrides.get(key) for key in planned) for job in jobs}
        for values in product(*planned.values()) if planned else ():
            if values not in seen:
                jobs.append(JobRecord(dict(zip(planned, values, strict=True)), "not started"))
        jobs = [job for job in jobs if job.state != "skipped"]
        if not jobs:
            raise InputError(f"{folder} holds no jobs; give the folder of a sweep")
        started = [job for job in jobs if job.folder]
        keys = dict.fromkeys([*planned, *(key for job in jobs for key in job.overrides)])
        varied = [
            k for k in keys if k in planned or len({job.overrides.get(k) for job in started}) > 1
        ]
        jobs.sort(key=lambda job: [natural(job.setting(key)) for key in varied])
        return cls(folder.resolve().name, jobs, varied)

    @property
    def finished(self) -> list[JobRecord]:
        return [job for job in self.jobs if job.state == "finished"]

    def others(self, *keys: str) -> list[str]:
        return [key for key in self.varied if key not in keys]

    def abscissae(self) -> dict[str, list[str]]:
        """The keys to plot results against, each with the keys that tell its curves apart.

        On a grid that is one key: numbers before text, and then the one with the most values.
        A search changes all keys at once and has no curves, so its points are shown against each.
        """
        values = {key: {job.setting(key) for job in self.finished} for key in self.varied}
        keys = [key for key in reversed(self.varied) if len(values[key]) > 1]

        def merit(key: str) -> tuple[bool, bool, int]:
            is_numeric = all(math.isfinite(natural(text)[0]) for text in values[key])
            return key != "seed", is_numeric, len(values[key])

        if not keys:
            return {}
        best = max(keys, key=merit)
        if len(grouped(self.finished, self.others(best))) < len(self.finished):
            return {best: self.others(best)}
        return {key: [] for key in reversed(keys)}

    def as_csv(self) -> str:
        metrics = dict.fromkeys(
            key for job in self.jobs for key in job.metrics if key not in self.varied
        )
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_inert, [*self.varied, "state", *metrics, "message", "folder"]))
        for job in self.jobs:
            cells = [*map(job.setting, self.varied), job.state, *map(job.metrics.get, metrics)]
            writer.writerow(map(_inert, [*cells, job.message, job.folder and job.folder.name]))
        return text.getvalue()


def grouped(jobs: Iterable[JobRecord], keys: Sequence[str]) -> dict[str, list[JobRecord]]:
    """The jobs that agree on some settings, under a label of those settings."""
    groups = defaultdict(list)
    for job in jobs:
        groups[job.label(keys)].append(job)
    return groups


def against_delta(jobs: Iterable[JobRecord], key: str) -> list[tuple[float, float]]:
    return sorted(
        (job.metrics["delta"], job.metrics[key])
        for job in jobs
        if job.metrics.get("delta") and (job.metrics.get(key) or 0) > 0
    )


def against_setting(jobs: Iterable[JobRecord], key: str, metric: str) -> list[tuple[str, float]]:
    """(setting, value) for the jobs that know the metric, in the settings' order."""
    known = [job for job in jobs if job.metrics.get(metric) is not None]
    pairs = [(job.setting(key), job.metrics[metric]) for job in known]
    return sorted(pairs, key=lambda pair: natural(pair[0]))


def fitted_order(pairs: Sequence[tuple[float, float]]) -> float | None:
    """The least-squares slope of log error against log δ."""
    if len({delta for delta, _ in pairs}) < 2:
        return None
    deltas, errors = np.log(pairs).T
    return float(np.polyfit(deltas, errors, 1)[0])


def _record(folder: Path) -> JobRecord:
    status, metrics = read_json(folder / STATUS), read_json(folder / METRICS)
    state, message = status.get("state"), status.get("message", "")
    if metrics:
        state, message = "finished", ""
    elif state not in ("failed", "skipped"):
        message = "interrupted" if state == "interrupted" else "running, or killed"
        state = "unfinished"
    return JobRecord(status.get("overrides", {}), state, message, folder, metrics)


def natural(value: str) -> tuple[float, str]:
    """A sort key that puts numbers first, in numerical order."""
    try:
        return float(value), ""
    except ValueError:
        return math.inf, value


def _inert(cell: Any) -> Any:
    """The cell, with a quote in front if a spreadsheet would otherwise run it as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) and natural(cell)[1]
    return f"'{cell}" if is_formula else cell
