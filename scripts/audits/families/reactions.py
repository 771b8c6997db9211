"""A manufactured solution in time under a stiff or an unstable reaction, up to ten dimensions.

The source is F(u) − F(the answer), plus what the answer needs of a linear equation.
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded

REACTIONS = ["-{0}^3", "-exp({0})", "{0}^2/2", "2*{0}/(1 + {0}^2)^0.25"]  # The first two damp.


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2, 3, 5, 10])
    box, size, span = parts.box(draw, dim), parts.size(draw), parts.magnitude(draw, "span", 6)
    axes, sides = sorted({0, dim // 2, dim - 1})[: 3 if dim == 3 else 2], parts.sides(box)
    waves = sum((math.pi / float(sides[axis])) ** 2 for axis in axes)
    capacity, mixing = parts.magnitude(draw, "capacity", 4), draw.scale("mixing", 0.1, 10)
    reaction = draw.choice("reaction", REACTIONS)
    most = 1e5 if reaction.startswith("-") else 8 if dim == 1 else 3
    strength, pace = draw.scale("strength", 0.3, most), draw.uniform("pace", 1, 6)

    shape = "*".join(f"cos(pi*{parts.coordinate(box, axis)})" for axis in axes)
    angle = f"{pace}*t/{span}"
    known = f"(1 + {shape}*cos({angle})/2)"
    needed = f"{shape}*({mixing}*cos({angle}) - {pace}*sin({angle}))/2"
    gain = f"{strength}*({reaction.format(f'(u/{size})')} - ({reaction.format(known)}))"
    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": capacity * mixing / (span * waves)},
        "capacity": capacity,
        "exterior": "insulated",
        "source": f"{capacity * size / span}*({gain} + {needed})",
        "initial": f"{size}*(1 + {shape}/2)",
        "time": rounded(span),
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        cosines = np.cos(np.pi * parts.coordinates(box, points)[:, axes]).prod(1)
        return size * (1 + cosines * math.cos(pace * t / span) / 2)

    tolerances = [None, 1e-3, 1e-4, 1e-6] if dim == 1 else [1e-3, 1e-4]
    return Case(problem, parts.settings(draw, tolerances), Evolution(function))
