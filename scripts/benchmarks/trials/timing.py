"""A solver's error, and the median of its times."""

import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.trials import known

Result = dict[str, Any]  # It has `seconds`.

SHORT_SECONDS = 1.5  # A longer solve averages its own noise, and is not repeated.


def median(solve: Callable[[], Result], repeats: int) -> Result:
    results = [solve()]
    if results[0]["seconds"] < SHORT_SECONDS:
        results += [solve() for _ in range(repeats - 1)]
    return sorted(results, key=lambda result: result["seconds"])[len(results) // 2]


def peer(module: str, settings: list[dict[str, Any]], table: str, repeats: int) -> list[Result]:
    """Time the module's `solve` with each of the settings. Reading its solution is not timed."""
    solve = importlib.import_module(f"benchmarks.trials.{module}").solve

    def once(setting: dict[str, Any]) -> Result:
        start = time.perf_counter()
        u = solve(**setting)
        return {"seconds": time.perf_counter() - start, "u": u}

    results = [median(partial(once, setting), repeats) for setting in settings]
    return [
        {"seconds": result["seconds"], "error": known.error(result["u"], table)}
        for result in results
    ]
