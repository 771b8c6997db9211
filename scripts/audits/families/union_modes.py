"""The Laplacian's eigenvalues on an L of three squares, and on prisms over it."""

import numpy as np

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw, rounded
from audits.references.products import AxisModes, lowest_products, waves

# For unit squares, by the method of particular solutions (Betcke and Trefethen, 2005).
L_SHAPE = np.array([9.6397238, 15.197252, 19.739209, 29.521481, 31.912636, 41.474510, 44.948488])


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [2, 2, 2, 3])
    side, diffusivity = parts.magnitude(draw, "length", 5), parts.magnitude(draw, "diffusivity", 5)
    box = np.array(
        [[0, side]] * 2 + [[0, rounded(side * draw.scale("height", 0.5, 2))]] * (dim - 2)
    )
    order, count = (
        draw.order("axes", dim),
        draw.choice("modes", [1, 2, 3, 4] if dim == 2 else [1, 2]),
    )
    problem = {
        "domain": np.array(parts.union(box, "L"))[:, order].tolist(),
        "operator": {"laplacian": diffusivity},
        "exterior": 0,
        "modes": count,
    }
    axes = [AxisModes(L_SHAPE / side**2, None), *(waves(*ends, "dirichlet", 9) for ends in box[2:])]
    values, _ = lowest_products(axes, count, lambda level: diffusivity * level)
    settings = parts.settings(draw, [None, 1e-2, 1e-3] if dim == 2 else [None, 1e-2])
    return Case(problem, settings, Spectrum(values, uncertainty=1e-7))
