"""Means of random walks, and their standard error."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

Walk = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def averaged(walk: Walk, points: list[list[float]], seconds: float, at_once: int) -> dict[str, Any]:
    """Walk for about so long. `deviation` is the values' relative RMS standard error."""
    random, starts = np.random.default_rng(0), np.tile(points, (at_once, 1))
    sums, squares, count = np.zeros(len(points)), np.zeros(len(points)), 0
    start = time.perf_counter()
    while not count or time.perf_counter() - start < seconds:
        samples = walk(starts, random).reshape(at_once, -1)
        sums, squares = sums + samples.sum(0), squares + (samples**2).sum(0)
        count += at_once
    spent, means = time.perf_counter() - start, sums / count
    deviation = math.sqrt((squares / count - means**2).sum() / count / (means**2).sum())
    return {"values": means.tolist(), "deviation": deviation, "seconds": spent}
