"""One point's value at the end of a span, in many dimensions and far from all walls.

The initial value is a sum of bells exp(−s q), for one quadratic q: a bump on a level, or
1/(1 + q), which is their integral against exp(−s). Diffusion, drift and jumps keep each a bell.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from audits import parts
from audits.answers import Case, Problem, Reading, Solution, Steady
from audits.draws import Draw, rounded

MOST_JUMPS = 15  # With a mean of 1 at most, more have a chance of 1e-12.
ROOM = 7  # Deviations of a path, from the probe to the walls.
STEP = 0.2  # Of the trapezoidal rule in log s.


class AtProbes(NamedTuple):
    """Random points would miss the norm's bulk here, so only the probes are read."""

    final: Steady

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        return self.final.at_probes(u, problem)


def case(draw: Draw) -> Case:
    dim, size = draw.choice("dim", [4, 5, 8, 12, 20]), parts.size(draw)
    length, span = parts.magnitude(draw, "length", 4), parts.magnitude(draw, "span", 6)
    diffusivity = rounded(length**2 / (2 * span))  # A path's deviation is `length`.
    centre = np.array([rounded(length * x) for x in draw.uniforms("centre", dim, -1, 1)])
    widths = np.array([rounded(length * x) for x in draw.uniforms("widths", dim, 1.5, 4)])
    speed = rounded(length / span * (draw.chance("drift?", 0.3) and draw.uniform("drift", 0.2, 2)))
    rate = rounded((draw.chance("jumps?", 0.25) and draw.uniform("jumps", 0.2, 1)) / span)
    jump = rounded(length / 3)
    half = rounded(length * (ROOM + 1 + bool(rate)) + speed * span)
    q = " + ".join(
        f"((x{i} - ({c}))/{w})^2" for i, (c, w) in enumerate(zip(centre, widths, strict=True), 1)
    )
    if draw.chance("quotient", 0.5):
        initial, rates = f"{size}/(1 + {q})", np.exp(np.arange(-30, 4, STEP))
        heights = STEP * rates * np.exp(-rates)
    else:
        initial, rates, heights = f"{size}*(1 + 20*exp(-({q})))", np.r_[0, 1], np.r_[1, 20]
    problem = {
        "domain": [[[-half, half]] * dim],
        "operator": [{"laplacian": diffusivity}]
        + [{"advection": [speed] * dim}] * bool(speed)
        + [{"gaussian": jump, "weight": rate}] * bool(rate),
        "exterior": "insulated",
        "initial": initial,
        "time": span,
        "probes": [[rounded(length * x) for x in draw.uniforms("probe", dim, -1, 1)]],
    }

    def function(points: np.ndarray) -> np.ndarray:
        counts = np.arange(MOST_JUMPS if rate else 1)
        chances = math.exp(-rate * span) * np.cumprod(np.r_[1, rate * span / counts[1:]])
        variances = (2 * diffusivity * span + counts * jump**2)[:, None, None]
        curvatures, gaps = rates[:, None] / widths**2, points[0] - speed * span - centre
        wider = 1 + 2 * curvatures * variances
        bells = (np.exp(-curvatures * gaps**2 / wider) / np.sqrt(wider)).prod(2)
        return size * (chances @ bells @ heights)[None]

    answer = AtProbes(Steady(function, uncertainty=1e-8))
    return Case(problem, parts.settings(draw, [1e-2, 1e-3, 1e-4]), answer)
