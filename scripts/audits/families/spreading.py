"""A Gaussian that spreads by diffusion and jumps far from all walls, probed on its flank.

After n jumps it is a bell again, and n has Poisson's distribution.
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded

MOST_JUMPS = 25  # With a mean of 2 at most, more have a chance of 1e-18.


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 1, 2, 3])
    width, span = parts.magnitude(draw, "length", 4), parts.magnitude(draw, "span", 6)
    size, spread = parts.size(draw), draw.scale("spread", 0.1, 30)
    diffusivity = rounded(spread * width**2 / (2 * span))
    deviation = width * math.sqrt(1 + spread)  # At the end, without jumps.
    jump = rounded(deviation * draw.scale("jump", 0.1, 0.5))
    rate = rounded((draw.chance("jumps?", 0.5) and draw.uniform("jumps", 0.2, 2)) / span)
    half = rounded(deviation * draw.scale("room", 12, 300 if dim == 1 else 15))
    problem = {
        "domain": [[[-half, half]] * dim],
        "operator": [{"laplacian": diffusivity}]
        + [{"gaussian": jump, "weight": rate}] * bool(rate),
        "exterior": 0,
        "initial": f"{size}*exp(-sum((x[i]/{width})^2)/2)",
        "time": span,
    }
    if draw.chance("probes", 0.4):
        problem["probes"] = [[rounded(deviation * draw.uniform("flank", 0, 5))] + [0] * (dim - 1)]

    def function(points: np.ndarray, t: float) -> np.ndarray:
        counts = np.arange(MOST_JUMPS if rate else 1)
        chances = math.exp(-rate * t) * np.cumprod(np.r_[1, rate * t / counts[1:]])
        variances = width**2 + 2 * diffusivity * t + counts * jump**2
        bells = np.exp(-(points**2).sum(1)[:, None] / (2 * variances))
        return size * bells @ (chances * (width**2 / variances) ** (dim / 2))

    answer = Evolution(function, features=dict.fromkeys(range(dim), (0.0,)), uncertainty=1e-9)
    tolerances = [None, 1e-3, 1e-4, 1e-6] if dim == 1 else [1e-3, 1e-4]
    return Case(problem, parts.settings(draw, tolerances), answer)
