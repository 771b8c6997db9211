"""Getoor's solution and its Jacobi relatives for the fractional Laplacian on an interval."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw
from audits.references import jacobi


def case(draw: Draw) -> Case:
    box, alpha = parts.box(draw, 1), draw.uniform("alpha", 0.05, 0.98, 0.5)
    weight, size = parts.magnitude(draw, "weight", 8), parts.size(draw)
    count = draw.choice("terms", [1, 1, 2, 4, 9])
    shares = size * np.r_[1, draw.uniforms("shares", count - 1, -1, 1)]
    exterior = size * draw.choice("exterior", [0, 0, 0, 3])
    rate = weight * (2 / parts.sides(box)[0]) ** (2 * alpha)
    polynomials = jacobi.polynomials(alpha, count, np.polynomial.Polynomial([0, 1]))
    strengths = rate * shares * jacobi.factors(alpha, count)
    source = sum(p * strength for p, strength in zip(polynomials, strengths, strict=True))
    y = f"(2*{parts.coordinate(box, 0)} - 1)"
    terms = [f"{value}*{y}^{power}" if power else f"{value}" for power, value in enumerate(source)]
    problem = {
        "domain": [box.tolist()],
        "operator": {"fractional": alpha, "weight": weight},
        "exterior": exterior,
        "source": " + ".join(terms),
    }

    def function(points: np.ndarray) -> np.ndarray:
        x = parts.coordinates(box, points)[:, 0]
        return exterior + jacobi.functions(alpha, count, x) @ shares

    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6, 1e-7])
    return Case(parts.with_probes(draw, problem, 0.3), settings, Steady(function))
