"""Exponentials and waves as the exterior data of Gaussians and kernels, steady and in time.

An operator multiplies exp(iξ·x) by its symbol at |ξ|², and exp(k·x) by its symbol at −|k|².
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Steady
from audits.draws import Draw, rounded


def operator(kind: str, reach: float, rate: float, dim: int, square: float) -> tuple[dict, float]:
    """A part that jumps at the given rate, and its symbol where |ξ|² reach² is `square`."""
    if kind == "exponential":
        mass = (2 * reach) ** dim * math.pi ** ((dim - 1) / 2) * math.gamma((dim + 1) / 2)
        kernel = f"{rate / mass}*exp(-r/{reach})"
        return {"kernel": kernel}, rate * (1 - (1 + square) ** (-(dim + 1) / 2))
    symbol = -rate * math.expm1(-square / 2)
    if kind == "bell":
        mass = (2 * math.pi * reach**2) ** (dim / 2)
        return {"kernel": f"{rate / mass}*exp(-(r/{reach})^2/2)"}, symbol
    return {"gaussian": reach, "weight": rate}, symbol


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2, 2, 3, 5, 10])
    box, size, rate = parts.box(draw, dim, 2), parts.size(draw), parts.magnitude(draw, "rate", 6)
    kind = draw.choice(
        "kind", ["gaussian", "gaussian", "bell", "exponential"][: 4 if dim < 3 else 3]
    )
    reach = rounded(parts.sides(box).min() * draw.scale("reach", 0.05, 2))
    is_wave = draw.chance("wave", 0.5)
    # An exponential kernel's convolution with exp(k·x) diverges from |k| reach = 1 on.
    steepest = 0.3 if kind == "exponential" and not is_wave else 3.5
    direction = draw.uniforms("direction", dim, 0.2, 1)
    length = min(steepest * draw.uniform("steepness", 0.1, 1) / reach, 12 / parts.sides(box).max())
    slopes = np.array(
        [*map(rounded, length * parts.sides(box) * direction / np.hypot.reduce(direction))]
    )
    square = float(((slopes / parts.sides(box) * reach) ** 2).sum())
    part, symbol = operator(kind, reach, rate, dim, square if is_wave else -square)
    phase = " + ".join(f"{slopes[axis]}*{parts.coordinate(box, axis)}" for axis in range(dim))
    profile = np.cos if is_wave else np.exp
    formula = f"{size}*{profile.__name__}({phase})"
    reaction = rounded(rate * (draw.chance("reaction?", 0.3) and draw.scale("reaction", 1e-2, 1e2)))
    problem = {
        "domain": parts.union(
            box, draw.choice("shape", ["box", "L"] if dim in (2, 3) else ["box"])
        ),
        "operator": part,
        "reaction": reaction,
    }

    def function(points: np.ndarray) -> np.ndarray:
        return size * profile(parts.coordinates(box, points) @ slopes)

    if dim <= 2 and draw.chance("time", 0.25):
        span = rounded(draw.scale("span", 0.1, 10) / rate)
        growth = rounded(draw.uniform("growth", -2, 2, 0) / span)
        moving = f"{formula}*exp({growth}*t)"
        problem |= {"exterior": moving, "source": f"{growth + symbol + reaction}*{moving}"}
        problem |= {"initial": formula, "time": span}
        answer = Evolution(lambda x, t: function(x) * math.exp(growth * t))
        return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), answer)
    problem |= {"exterior": formula, "source": f"{symbol + reaction}*{formula}"}
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6])
    return Case(parts.with_probes(draw, problem), settings, Steady(function))
