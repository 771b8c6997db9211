"""Steady sources in u: Bratu's slab up to its fold, and products of sines under other reactions."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import Medium

FOLD = 1.1996786  # The root of z tanh z = 1, at which Bratu's two branches meet.
SINKS = ["{0}^3", "exp(3*{0})", "{0}*abs({0})", "{0}/(1.5 + {0})", "tanh(5*{0})"]


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2, 2, 2, 3, 4, 10])
    box, size = parts.box(draw, dim), parts.size(draw)
    nu = parts.magnitude(draw, "diffusivity", 6)
    problem, function = (_bratu if draw.chance("Bratu", 0.4) else _product)(draw, box, size, nu)
    settings = parts.settings(draw, (None, 1e-3, 1e-4, 1e-6) if dim < 10 else (1e-3, 1e-4))
    return Case(parts.with_probes(draw, problem), settings, Steady(function))


def _bratu(draw: Draw, box: np.ndarray, size: float, nu: float) -> tuple:
    """Between two walls, with the other faces insulated."""
    z = FOLD * (1 - draw.scale("distance from the fold", 3e-3, 0.9))
    strength = 8 * (z / math.cosh(z)) ** 2 * nu / parts.sides(box)[0] ** 2
    walls = [{"where": f"x1 = {parts.place(box, 0, end)}", "dirichlet": 0} for end in (0, 1)]
    problem = {
        "domain": parts.union(box, "box"),
        "operator": {"laplacian": nu},
        "source": f"{size * strength}*exp(u/{size})",
        "boundary": walls + [{"neumann": 0}] * (len(box) > 1),
    }

    def function(points: np.ndarray) -> np.ndarray:
        x = parts.coordinates(box, points)[:, 0]
        return 2 * size * np.log(math.cosh(z) / np.cosh(z * (2 * x - 1)))

    return problem, function


def _product(draw: Draw, box: np.ndarray, size: float, nu: float) -> tuple:
    body = Medium(box, "dirichlet", nu, 0, 0)
    mode = body.mode({0: draw.choice("order", [0, 0, 1, 3])})
    sink, rate = draw.choice("sink", SINKS), rounded(mode.rate * draw.scale("stiffness", 0.1, 1e4))
    own, exact = sink.format(f"(u/{size})"), sink.format(f"({mode.formula})")
    source = f"{size}*({mode.rate}*{mode.formula} + {rate}*({exact} - {own}))"
    problem = body.problem | {"source": source}
    if draw.chance("guess", 0.3):
        problem["initial"] = size * draw.uniform("height", 0.1, 5)
    return problem, lambda points: size * mode.function(points)
