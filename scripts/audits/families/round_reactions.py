"""Radial steady states of sources that depend on u, in a disc or a ball.

Bratu's −Δu = λ eᵘ in the unit disc has Liouville's solutions 2 log((1 + B) / (1 + B r²)), where
λ = 8B / (1 + B)². The branches B < 1 and B > 1 meet at the fold λ = 2. A fractional part has
Getoor's (1 − r²)^α, at which a cubic term is made to vanish.
"""

import math
from collections.abc import Callable

import numpy as np

from audits import parts
from audits.answers import Case, Problem, Steady
from audits.draws import Draw
from audits.families.balls import InBall

Profile = Callable[[np.ndarray], np.ndarray]  # Of r².


def liouville(draw: Draw, square: str, radius: float, size: float) -> tuple[Problem, Profile]:
    weight, is_upper = parts.magnitude(draw, "weight", 8), draw.chance("upper branch", 0.3)
    b = draw.uniform("B", 1.2, 4, 2) if is_upper else draw.uniform("B", 0.02, 0.9, 0.5)
    problem: Problem = {
        "operator": {"laplacian": weight},
        "source": f"{weight * size / radius**2 * 8 * b / (1 + b) ** 2}*exp(u/({size}))",
        "boundary": [{"dirichlet": 0}],
    }
    if is_upper:
        problem["initial"] = f"{2.2 * size}*log({1 + b}/(1 + {b}*{square}))"
    elif draw.chance("radiating rim", 0.4):  # So firm that the lower branch is still stable.
        flux = f"{4 * b / (1 + b)} + 100*(exp(u/({size})) - 1)"
        problem["boundary"] = [{"neumann": f"{-weight * size / radius}*({flux})"}]
    return problem, lambda s: 2 * np.log((1 + b) / (1 + b * s))


def getoor(
    draw: Draw, square: str, radius: float, size: float, dim: int
) -> tuple[Problem, Profile]:
    alpha, weight = draw.uniform("alpha", 0.1, 0.95, 0.5), parts.magnitude(draw, "weight", 8)
    rate = weight * (2 / radius) ** (2 * alpha) * math.gamma(1 + alpha)
    rate *= math.gamma(dim / 2 + alpha) / math.gamma(dim / 2)
    term = f"max(1 - {square}, 0)^{3 * alpha} - (u/({size}))^3"
    if draw.chance("integral", 0.3):
        mean = math.gamma(1 + alpha) * math.gamma(1 + dim / 2) / math.gamma(1 + alpha + dim / 2)
        volume = math.pi ** (dim / 2) / math.gamma(1 + dim / 2) * radius**dim
        term += f" + {mean} - integral(u)/({size * volume})"
    strength = draw.scale("strength", 0.1, 30)
    problem = {
        "operator": {"fractional": alpha, "weight": weight},
        "exterior": 0,
        "source": f"{size * rate}*(1 + {strength}*({term}))",
    }
    return problem, lambda s: (1 - s).clip(0) ** alpha


def case(draw: Draw) -> Case:
    is_fractional = draw.chance("fractional", 0.5)
    dim = draw.choice("dim", [1, 2, 2, 2, 3]) if is_fractional else 2
    box, size = parts.box(draw, dim, 2), parts.size(draw)
    centre, radius = box.mean(1), float(parts.sides(box).min()) * draw.choice("fill", [0.5, 0.43])
    axes = (f"((x{axis + 1} - ({middle}))/{radius})^2" for axis, middle in enumerate(centre))
    ball = f"({' + '.join(axes)})", radius, size
    problem, profile = getoor(draw, *ball, dim) if is_fractional else liouville(draw, *ball)
    problem |= {"domain": [box.tolist()], "inside": f"{ball[0]} < 1"}
    answer = Steady(lambda x: size * profile(np.square((x - centre) / radius).sum(1)))
    tolerances = [(None, 1e-3, 1e-5), (None, 1e-2, 1e-3), (3e-2, 1e-2)][dim - 1]
    return Case(problem, parts.settings(draw, tolerances), InBall(answer, centre, radius))
