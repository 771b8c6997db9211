"""A well or a uniform growth along one axis, with two capacities: steady, in time and for modes.

The steady ones lie before the first eigenvalue, near an eigenvalue, or between two of them.
"""

from collections.abc import Callable

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Spectrum, Steady
from audits.draws import Draw, rounded
from audits.references.rods import COARSE, FINE, Rod


def case(draw: Draw) -> Case:
    question = draw.choice("question", ["steady", "time", "modes"])
    dim = draw.choice("dim", [1, 1, 2, 2, 3, 6] if question != "time" else [1, 1, 1, 2, 4])
    box, size = parts.box(draw, dim, aspect=2), parts.size(draw)
    sides, x = parts.sides(box), parts.coordinate(box, 0)
    weight, unit = parts.magnitude(draw, "weight", 5), parts.magnitude(draw, "capacity", 7)
    rate, across = weight / sides[0] ** 2, np.sum((np.pi * sides[0] / sides[1:]) ** 2)
    joint, contrast = draw.uniform("joint", 0.2, 0.8), draw.scale("contrast", 1e-3, 1e3)
    contrast = contrast if question != "steady" and draw.chance("two materials", 0.7) else 1.0
    depth = draw.scale("depth", 3, 300) * draw.chance("well", 0.6)

    def capacity(y: np.ndarray) -> np.ndarray:
        return np.where(y < joint, 1, contrast)

    def rod(level: float, degree: int = FINE) -> Rod:
        def reaction(y: np.ndarray) -> np.ndarray:
            return across + level - depth * np.exp(-30 * (y - 0.4) ** 2)

        return Rod([0, joint, 1], capacity, reaction, degree)

    level = -across - draw.uniform("growth", 0, 30)
    if question == "steady":
        nearness = draw.scale("distance", 1e-4, 0.5) * draw.choice("side", [1, -1])
        nearest = rod(0).rates[draw.choice("eigenvalue", [0, 0, 1, 2] if dim < 3 else [0])]
        level = nearness * (abs(nearest) + 1) - nearest
    fine, coarse = rod(level), rod(level, COARSE)
    waves = "".join(f"*sin(pi*{parts.coordinate(box, axis)})" for axis in range(1, dim))
    domain = [box.tolist()]
    if dim < 3 and draw.chance("two boxes", 0.25):
        cut = parts.place(box, 0, 0.875)
        domain = [
            [ends, *domain[0][1:]] for ends in ([domain[0][0][0], cut], [cut, domain[0][0][1]])
        ]
    problem = {
        "domain": domain,
        "operator": {"laplacian": weight},
        "exterior": 0,
        "reaction": f"{rate}*({level} - {depth}*exp(-30*({x} - 0.4)^2))",
        "capacity": f"{unit}*(({x} < {joint}) + {contrast}*({x} >= {joint}))",
    }
    settings, features = parts.settings(draw, [None, 1e-3, 1e-5]), {0: [parts.place(box, 0, joint)]}

    def spread(own: Rod, points: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        y = parts.coordinates(box, points)
        return (own.at(y[:, 0], amplitudes).T * np.sin(np.pi * y[:, 1:]).prod(1)).T

    if question == "modes":
        count = draw.choice("modes", [1, 3, 6]) if dim == 1 else 1
        first = np.eye(len(fine.rates), count + 3)
        values = rate / unit * fine.rates[: count + 3]
        floor = 0.01 * np.pi**2 * rate / (unit * max(1, contrast))
        answer = Spectrum(values, lambda x: spread(fine, x, first), features, 1e-8, 1e-8, floor)
        return Case(problem | {"modes": count}, settings, answer)

    def pushes(own: Rod) -> np.ndarray:
        return size * own.against_modes(lambda y: 1 + y)

    source = f"{size * rate}*(1 + {x}){waves}"
    if question == "steady":
        known = ((lambda x, r=r: spread(r, x, pushes(r) / r.rates)) for r in (fine, coarse))
        problem = parts.with_probes(draw, problem | {"source": source})
        return Case(problem, settings, Steady(*known, features, 1e-9))

    is_forced = draw.chance("source", 0.5)
    span = rounded(draw.scale("e-foldings", 0.1, 40) / max(abs(fine.rates[0]), 1) * unit / rate)

    def evolution(own: Rod) -> Callable[[np.ndarray, float], np.ndarray]:
        start, push = size * own.against_modes(lambda y: capacity(y) * y * (1 - y)), pushes(own)

        def function(points: np.ndarray, t: float) -> np.ndarray:
            exponents = -own.rates * t * rate / unit
            forced = -push * np.expm1(exponents) / own.rates
            return spread(own, points, forced if is_forced else start * np.exp(exponents))

        return function

    data = (
        {"source": source, "initial": 0}
        if is_forced
        else {"initial": f"{size}*{x}*(1 - {x}){waves}"}
    )
    answer = Evolution(evolution(fine), evolution(coarse), features, 1e-8)
    return Case(problem | data | {"time": span}, settings, answer)
