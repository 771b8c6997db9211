"""Unbiased random walks for `heat`, the paper's model in an insulated unit cube.

u(x, t) is the mean of the initial value where a walk from x stands at the time t. It jumps at the
rate 4/δ², by a Gaussian of variance δ²/2 that is drawn again until it stays inside.
"""

import math
from typing import Any

import numpy as np

from benchmarks.trials.sampling import averaged

DELTA, SPAN = 0.05, 0.1
WALKS_AT_ONCE = 256  # For each point.


def final_values(starts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One walk from each of (N, d) points: (N,) samples of u at the final time."""
    x, jumps = starts.copy(), random.poisson(4 / DELTA**2 * SPAN, len(starts))
    for done in range(jumps.max()):
        origins = x[jumps > done].ravel()
        ends, outside = np.empty_like(origins), np.arange(len(origins))
        while len(outside):
            ends[outside] = random.normal(origins[outside], DELTA / math.sqrt(2))
            outside = outside[np.abs(ends[outside] - 0.5) > 0.5]
        x[jumps > done] = ends.reshape(-1, x.shape[1])
    return (1 + np.cos(np.pi * x) / 2).prod(1) + np.exp(x - 0.5).prod(1)


def walked(points: list[list[float]], seconds: float) -> dict[str, Any]:
    return averaged(final_values, points, seconds, WALKS_AT_ONCE)
