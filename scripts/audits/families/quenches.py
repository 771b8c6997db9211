"""A box that starts at odds with its walls, under a Laplacian: products of erfc or sine series."""

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.heat import survival


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 1, 1, 2, 2, 3])
    box, size = parts.box(draw, dim), parts.size(draw)
    diffusivity = parts.magnitude(draw, "diffusivity", 6)
    rates = diffusivity / parts.sides(box) ** 2
    span = rounded(draw.scale("span", 1e-6 if dim == 1 else 1e-3, 3) / rates.max())
    inside, outside = size * np.array(draw.choice("levels", [(1, 0), (0, 1), (0, 1), (300, 290)]))
    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": diffusivity},
        "exterior": float(outside),
        "initial": float(inside),
        "time": span,
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        axes = zip(parts.coordinates(box, points).T, rates, strict=True)
        left = np.prod([survival(x, np.array([rate * t]))[:, 0] for x, rate in axes], 0)
        return outside + (inside - outside) * left

    tolerances = {1: [None, 1e-3, 1e-4, 1e-7], 2: [1e-3, 1e-4]}.get(dim, [1e-2, 1e-3])
    return Case(problem, parts.settings(draw, tolerances), Evolution(function))
