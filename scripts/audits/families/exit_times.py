"""A uniform source in a box up to d = 20, as the integral over time of a product of quenches."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.references.heat import survival

STEP = 0.35  # Of the trapezoidal rule in ln t, whose error is about exp(−π²/STEP), or 1e-12.


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 3, 4, 6, 10, 20])
    box, diffusivity = parts.box(draw, dim, aspect=30), parts.magnitude(draw, "diffusivity", 6)
    rates = diffusivity / parts.sides(box) ** 2
    stiffness = draw.chance("reaction?", 0.4) and draw.scale("reaction", 1, 1e6 if dim < 4 else 1e3)
    reaction, strength = rounded(rates.max() * stiffness), rounded(parts.size(draw) * rates.max())
    times = np.exp(np.arange(-28, 4, STEP)) / (np.pi**2 * rates.sum() + reaction)
    problem = {
        "domain": [box.tolist()],
        "operator": {"laplacian": diffusivity},
        "exterior": 0,
        "reaction": reaction,
        "source": strength,
    }

    def function(points: np.ndarray) -> np.ndarray:
        product = strength * STEP * times * np.exp(-reaction * times)
        for x, rate in zip(parts.coordinates(box, points).T, rates, strict=True):
            product = product * survival(x, rate * times)
        return product.sum(1)

    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6] if dim < 6 else [1e-3, 1e-4])
    return Case(
        parts.with_probes(draw, problem, 0.4), settings, Steady(function, uncertainty=1e-10)
    )
