"""Dyda's solutions for the fractional Laplacian on a ball, plus an exterior that it leaves alone.

With V a homogeneous harmonic polynomial of degree l, and P = P_n^(α, d/2 + l − 1)(2r² − 1),

    (−Δ)^α (1 − r²)^α V P = 4^α Γ(1 + α + n) Γ(d/2 + l + α + n) / (n! Γ(d/2 + l + n)) · V P.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from audits import parts
from audits.answers import CLOSED_FORM, Case, Problem, Reading, Solution, Steady, estimate_of
from audits.draws import Draw
from audits.quadrature import GRADING, SAMPLES, Rule, gauss


@dataclass
class InBall:
    steady: Steady
    centre: np.ndarray
    radius: float

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        dim = len(self.centre)
        radii, weights = gauss(np.r_[np.linspace(0, 1, 41)[:-1], 1 - GRADING, 1], 4)
        count = SAMPLES // len(radii)
        radii, weights = np.repeat(radii, count), np.repeat(weights * radii ** (dim - 1), count)
        directions = np.random.default_rng(0).standard_normal((len(radii), dim))
        directions *= (self.radius * radii / np.linalg.norm(directions, axis=1))[:, None]
        rule = Rule(self.centre + directions, weights / weights.sum())
        known = self.steady.function(rule.points)
        error = rule.norm(u(rule.points) - known) / rule.norm(known)
        yield Reading("L²", error, estimate_of(u), CLOSED_FORM)
        yield from self.steady.at_probes(u, problem)


def jacobi(n: int, a: float, b: float) -> Polynomial:
    """P_n^(a, b)(2s − 1), as a polynomial in s."""
    s = Polynomial([0, 1])

    def choose(top: float, k: int) -> float:
        return math.prod((top - j) / (j + 1) for j in range(k))

    terms = (
        choose(n + a, n - k) * choose(n + b, k) * (s - 1) ** k * s ** (n - k) for k in range(n + 1)
    )
    return sum(terms, Polynomial([0]))


def case(draw: Draw) -> Case:
    dim, alpha = draw.choice("dim", [1, 2, 2, 2, 2, 3]), draw.uniform("alpha", 0.02, 0.99, 0.5)
    box, weight, size = (
        parts.box(draw, dim, 2),
        parts.magnitude(draw, "weight", 8),
        parts.size(draw),
    )
    centre, radius = box.mean(1), float(parts.sides(box).min()) * draw.choice("fill", [0.5, 0.43])
    n, degree = (
        draw.choice("n", [0, 0, 1, 2] if dim < 3 else [0]),
        draw.choice("l", [0, 1, 2][: dim + 1]),
    )
    level = draw.choice("exterior", [0, 0, 0, 2])
    slope = draw.choice("slope", [0, 0, 1]) * (alpha > 0.6)

    axes = [f"((x{axis + 1} - ({middle}))/{radius})" for axis, middle in enumerate(centre)]
    square = "(" + " + ".join(f"{own}^2" for own in axes) + ")"
    radial, half = jacobi(n, alpha, dim / 2 + degree - 1), dim / 2 + degree + n
    logs = math.lgamma(1 + alpha + n) + math.lgamma(half + alpha) - math.lgamma(half)
    rate = weight * (2 / radius) ** (2 * alpha) * math.exp(logs) / math.factorial(n)
    terms = " + ".join(f"({size * rate * own})*{square}^{k}" for k, own in enumerate(radial.coef))
    problem = {
        "domain": [box.tolist()],
        "inside": f"{square} < 1",
        "operator": {"fractional": alpha, "weight": weight},
        "exterior": f"{size}*({level} + {axes[0]})" if slope else size * level,
        "source": "*".join([f"({terms})", *axes[:degree]]),
    }
    if draw.chance("probe", 0.2) and not (n or degree):
        depth = draw.scale("probe's depth", 1e-6, 0.9)
        problem["probes"] = [(centre + radius * (1 - depth) / math.sqrt(dim)).tolist()]

    def function(points: np.ndarray) -> np.ndarray:
        x = (points - centre) / radius
        s = np.square(x).sum(1)
        layer = (1 - s).clip(0) ** alpha * radial(s) * x[:, :degree].prod(1)
        return size * (level + slope * x[:, 0] + layer)

    tolerances = [(None, 1e-3, 1e-5), (None, 1e-2, 1e-3, 2e-4), (3e-2, 1e-2)][dim - 1]
    return Case(problem, parts.settings(draw, tolerances), InBall(Steady(function), centre, radius))
