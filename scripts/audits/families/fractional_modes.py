"""The fractional Laplacian's modes on an interval, from a Jacobi–Galerkin solve."""

import numpy as np

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw
from audits.quadrature import rule_for
from audits.references import jacobi

FINE, COARSE = 400, 200


def case(draw: Draw) -> Case:
    box, alpha = parts.box(draw, 1), draw.uniform("alpha", 0.15, 0.95, 0.5)
    weight, count = parts.magnitude(draw, "weight", 8), draw.choice("modes", [1, 2, 5, 12, 40])
    problem = {
        "domain": [box.tolist()],
        "operator": {"fractional": alpha, "weight": weight},
        "exterior": 0,
        "modes": count,
    }
    (values, vectors), (rough, rough_vectors) = (jacobi.modes(alpha, n) for n in (FINE, COARSE))
    kept = count + 4  # Enough for the last one's cluster.

    def modes(points: np.ndarray, vectors: np.ndarray = vectors) -> np.ndarray:
        x = parts.coordinates(box, points)[:, 0]
        return jacobi.functions(alpha, len(vectors), x) @ vectors[:, :kept]

    rule = rule_for(problem["domain"], lambda x: x[:, 0])
    changes = np.abs(modes(rule.points)) - np.abs(modes(rule.points, rough_vectors))
    answer = Spectrum(
        values[:kept] * weight * (2 / parts.sides(box)[0]) ** (2 * alpha),
        modes,
        uncertainty=1e-11 + np.abs(rough[:count] / values[:count] - 1).max(),
        mode_uncertainty=1e-11 + 2 * max(map(rule.norm, changes.T)),
    )
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4, 1e-5]), answer)
