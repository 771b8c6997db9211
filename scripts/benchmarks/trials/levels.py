"""Our solves of a built-in problem to several tolerances, and their errors."""

from typing import Any

import numpy as np

import ndtnn
from benchmarks.trials.values import POINTS

TIGHTER = 5  # The reference solve has a tolerance so many times below the lowest level.
SHORT_SECONDS = 3  # A longer solve is not repeated.


def solves(problem: str, dim: int, levels: list[float], repeats: int, few: int) -> dict[str, Any]:
    """Each level's error and median `seconds`, and the solution at a few of the points."""
    points = np.random.default_rng(0).random((POINTS, dim))

    def solve(tolerance: float) -> ndtnn.Solution:
        return ndtnn.solve(problem, dim=dim, tolerance=tolerance)

    known = solve(min(levels) / TIGHTER)(points)  # It also loads all that a first solve loads.
    if (problem, dim) == ("fractional_poisson", 1):
        known = np.sqrt(points * (1 - points))[:, 0]
    runs = []
    for level in levels:
        u = solve(level)
        seconds = [u.metrics["seconds"]]
        if seconds[0] < SHORT_SECONDS:
            seconds += [solve(level).metrics["seconds"] for _ in range(repeats - 1)]
        error = np.linalg.norm(u(points) - known) / np.linalg.norm(known)
        runs.append({"error": float(error), "seconds": float(np.median(seconds))})
    return {"runs": runs, "points": points[:few].tolist(), "values": known[:few].tolist()}
