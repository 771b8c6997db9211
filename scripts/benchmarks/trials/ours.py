"""Solves by ndtnn in a warm process. None profits from what an earlier one has integrated."""

import time
from functools import cache
from typing import Any

import psutil

import ndtnn
from benchmarks.trials import known, timing
from benchmarks.trials.timing import Result
from ndtnn.tensors.reuse import STORE

Job = dict[str, Any]  # The arguments of `ndtnn.solve`.

WARM_UP = {"dim": 2, "operator": {"fractional": 0.3}, "exterior": 0, "source": "x + y"}


def solves(jobs: list[Job], repeats: int, table: str | None = None) -> list[Result]:
    """Each job's metrics, with its `error` if there is a table of known values."""
    results = [_median(job, repeats) for job in jobs]
    return [
        result["u"].metrics | {"error": table and known.error(result["u"], table)}
        for result in results
    ]


def at_points(job: Job, repeats: int, count: int) -> Result:
    """The job's metrics, with its `values` at so many `points` of the unit cube."""
    u = _median(job, repeats)["u"]
    points = known.unit_cube_points(u.dim)[:count]
    return u.metrics | {"points": points.tolist(), "values": u(points).tolist()}


def series(problem: dict[str, Any], sources: list[str], settled: int) -> Result:
    """One solve for each source, with reuse. The memory's growth counts after `settled` solves."""
    _start_afresh()
    process, start = psutil.Process(), time.perf_counter()
    metrics, memory = [], []
    for source in sources:
        metrics.append(ndtnn.solve(problem | {"source": source}).metrics)
        memory.append(process.memory_info().rss)
    return max(metrics, key=lambda solve: solve["error_estimate"]) | {
        "seconds": time.perf_counter() - start,
        "first_seconds": metrics[0]["seconds"],
        "megabytes": (memory[-1] - memory[settled - 1]) / 1e6,
    }


def _median(job: Job, repeats: int) -> Result:
    def once() -> Result:
        _start_afresh()
        u = ndtnn.solve(**job)
        return {"seconds": u.metrics["seconds"], "u": u}

    return timing.median(once, repeats)


def _start_afresh() -> None:
    _warm_up()
    STORE.clear()


@cache
def _warm_up() -> None:
    """A process's first solve imports Lightning, and starts torch's threads."""
    ndtnn.solve(WARM_UP, tolerance=1e-2)
