"""Walk on spheres for (−Δ)^½ u = 1 in the unit cube, with u = 0 outside it.

u(x) is the mean time that a Cauchy process needs to leave the cube. From the centre of a ball of
radius r it leaves after a mean time of r Γ(d/2) / (√π Γ((d + 1)/2)), and lands at the distance
r / sin θ, with θ uniform in (0, π/2). It jumps clear of the cube, so a walk ends without a bias.
"""

import math
from typing import Any

import numpy as np

from benchmarks.trials.sampling import averaged

WALKS_AT_ONCE = 1024  # For each point.


def exit_times(starts: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """One walk from each of (N, d) points: (N,) unbiased samples of u."""
    x, dim = starts, starts.shape[1]
    total, walking = np.zeros(len(x)), np.arange(len(x))
    while len(x):
        radii = 0.5 - np.abs(x - 0.5).max(1)
        inside = radii > 0
        x, radii, walking = x[inside], radii[inside], walking[inside]
        total[walking] += radii
        steps = random.standard_normal(x.shape)
        lengths = radii / np.cos(math.pi / 2 * random.random(len(x)))
        x = x + steps * (lengths / np.sqrt(np.einsum("ni,ni->n", steps, steps)))[:, None]
    return total * math.exp(math.lgamma(dim / 2) - math.lgamma((dim + 1) / 2)) / math.sqrt(math.pi)


def walked(points: list[list[float]], seconds: float) -> dict[str, Any]:
    return averaged(exit_times, points, seconds, WALKS_AT_ONCE)
