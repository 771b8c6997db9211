"""Bernoulli's equation m′ = r m + s m^p for the mean of an insulated box, in any dimension.

It grows from a tiny seed, falls from far above its level, leaves a threshold, or nears a blow-up.
Under `integral` the box may also hold a cosine, which decays against the mean as it would alone.
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2, 3, 6, 10])
    box, size, rate = parts.box(draw, dim), parts.size(draw), parts.magnitude(draw, "rate", 6)
    sides, excess = parts.sides(box), draw.choice("power", [2, 3, 1.5]) - 1
    fate = draw.choice("fate", ["grows", "falls", "dies", "blows up"])
    sign = 1 if fate in ("grows", "falls") else -1  # Of r, and against that of s.
    offset = draw.scale("distance from the threshold", 1e-4, 0.3)
    start = {"grows": draw.scale("seed", 1e-8, 0.5), "falls": draw.scale("surplus", 2, 100)}.get(
        fate, 1 + offset * (1 if fate == "blows up" else -1)
    )
    gap = start**-excess - 1
    e_foldings = draw.scale("e-foldings", 0.3, 30)
    if fate == "blows up":
        e_foldings = math.log((1 - draw.scale("peak", 1.5, 100) ** -excess / start**excess) / -gap)
        e_foldings /= excess
    span = float(f"{e_foldings / rate:.9g}")

    ripple = draw.uniform("ripple", 0.1, 0.9) * draw.chance("integral", 0.6)
    level = f"integral(u)/{size * math.prod(sides)}" if ripple else f"u/{size}"
    axes = range(min(dim, 3))
    waves = sum((math.pi / sides[axis]) ** 2 for axis in axes)
    diffusivity = rounded(draw.scale("mixing", 0.1, 10) / (span * waves))
    cosines = "*".join(f"cos(pi*{parts.coordinate(box, axis)})" for axis in axes)
    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": diffusivity},
        "exterior": "insulated",
        "source": f"{sign * rate}*u*(1 - ({level})^{excess})",
        "initial": f"{size * start}*(1 + {ripple}*{cosines})",
        "time": span,
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        mean = (1 + gap * math.exp(-sign * rate * excess * t)) ** (-1 / excess)
        shape = np.cos(np.pi * parts.coordinates(box, points)[:, : len(axes)]).prod(1)
        return size * mean * (1 + ripple * math.exp(-diffusivity * waves * t) * shape)

    tolerances = [None, 1e-3, 1e-4, 1e-6] if dim == 1 else [1e-3, 1e-4]
    answer = Evolution(function, uncertainty=1e-9)
    return Case(parts.with_probes(draw, problem), parts.settings(draw, tolerances), answer)
