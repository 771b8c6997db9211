"""An interval that starts at odds with its exterior, from all modes of a Jacobi–Galerkin solve."""

from collections.abc import Callable

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references import jacobi

FINE, COARSE = 300, 150


def case(draw: Draw) -> Case:
    box, alpha = parts.box(draw, 1), draw.uniform("alpha", 0.35, 0.95, 0.5)
    weight, size = parts.magnitude(draw, "weight", 6), parts.size(draw)
    rate = weight * (2 / parts.sides(box)[0]) ** (2 * alpha)
    inside, outside = (size * level for level in draw.choice("levels", [(1, 0), (0, 1)]))
    problem = {
        "domain": [box.tolist()],
        "operator": {"fractional": alpha, "weight": weight},
        "exterior": outside,
        "initial": inside,
        "time": rounded(draw.scale("span", 0.05, 10) / rate),
    }

    def solution(count: int) -> Callable[[np.ndarray, float], np.ndarray]:
        values, vectors = jacobi.modes(alpha, count)
        # Of all the basis functions, only the first has an integral, which is 1/p_0.
        start = (inside - outside) * vectors[0] / jacobi.polynomials(alpha, 1, 0.0)[0]

        def function(points: np.ndarray, t: float) -> np.ndarray:
            basis = jacobi.functions(alpha, count, parts.coordinates(box, points)[:, 0])
            return outside + basis @ (vectors @ (start * np.exp(-rate * values * t)))

        return function

    answer = Evolution(solution(FINE), solution(COARSE), uncertainty=1e-9)
    return Case(problem, parts.settings(draw, [1e-2, 1e-3, 1e-4]), answer)
