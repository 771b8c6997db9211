"""A turned rectangle, perhaps slit in two, whose sides are written in several ways."""

import math
from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import Case, Problem, Reading, Steady
from audits.draws import Draw
from audits.quadrature import SAMPLES, Function

WAYS = (
    "-1 < {a} < 1 and -1 < {b} < 1",
    "max(abs({a}), abs({b})) < 1",
    "not ({a}^2 >= 1 or 1e-9*{b}^4 >= 1e-9)",
    "(1 - {a}^2)^3 > 0 and exp(5*{b}^2) < exp(5)",
)


@dataclass(kw_only=True)
class SteadyAtPoints(Steady):
    points: np.ndarray  # Spread evenly over the shape.

    def in_norm(
        self, what: str, found: Function, estimate: float, problem: Problem, floor: float = 0
    ) -> Reading:
        known = self.function(self.points)
        error = np.linalg.norm((found(self.points) - known) / abs(known).max())
        return Reading(what, error / np.linalg.norm(known / abs(known).max()), estimate, 1e-12)


def case(draw: Draw) -> Case:
    """In the plate's own coordinates a and b, from −1 to 1, u = sin 2a + (a + 2) · sign b.

    Without a slit the sign is 1. The ends hold u, and the sides and the slit are insulated.
    """
    length, size = parts.magnitude(draw, "length", 5), parts.size(draw)
    angle, aspect = draw.uniform("angle", 0, 3, 0), draw.uniform("aspect", 0.3, 1, 1)
    slit = draw.scale("slit", 0.02, 0.3) * draw.chance("slit?", 0.4)
    cos, sin = math.cos(angle), math.sin(angle)
    to_own = np.array([[cos, sin], [-sin / aspect, cos / aspect]]) / length
    a, b = (f"({p!r}*x + {q!r}*y)" for p, q in to_own.tolist())
    side = f"sign({b})" if slit else "1"
    problem = {
        "domain": [[[-1.5 * length, 1.5 * length]] * 2],
        "inside": draw.choice("way", WAYS).format(a=a, b=b)
        + f" and abs({b}) > {slit}" * (slit > 0),
        "delta": 0,
        "source": f"{4 * size / length**2} * sin(2*{a})",
        "boundary": [
            {
                "where": f"{a} = 1 or {a} = -1",
                "dirichlet": f"{size}*(sin(2*{a}) + ({a} + 2)*{side})",
            },
            {"neumann": 0},
        ],
    }

    def function(points: np.ndarray) -> np.ndarray:
        along, across = to_own @ points.T
        return size * (np.sin(2 * along) + (along + 2) * (np.sign(across) if slit else 1))

    own = np.random.default_rng(0).uniform(-1, 1, (SAMPLES, 2))
    points = np.linalg.solve(to_own, own[abs(own[:, 1]) > slit].T).T
    settings = parts.settings(draw, [1e-2, 1e-3, 3e-4])
    return Case(problem, settings, SteadyAtPoints(function, points=points))
