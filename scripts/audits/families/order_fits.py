"""Fits of a fractional order: to Getoor's solution, and to waves that decay on a ring."""

import math

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw, rounded
from audits.fits import Unknown, fitted

ORDERS = 0.05, 0.98


def case(draw: Draw) -> Case:
    """A weight has units that depend on the order, so the lengths stay within a few decades."""
    length, size = parts.magnitude(draw, "length", 2), parts.size(draw)
    shares = draw.uniforms("places", draw.choice("rows", [12, 30, 200]), 0.01, 0.99)
    shares[:3] = 0.02, 0.2, 0.5
    order = Unknown(draw.uniform("alpha", 0.2, 0.9, 0.5), ORDERS)
    return (_waves if draw.chance("in time", 0.4) else _getoor)(draw, shares, length, size, order)


def _getoor(draw: Draw, shares: np.ndarray, length: float, size: float, order: Unknown) -> Case:
    weight = parts.magnitude(draw, "weight", 8)
    problem = {
        "domain": [[[0, length]]],
        "operator": {"fractional": "alpha", "weight": "w"},
        "exterior": 0,
        "source": rounded(size * weight),
    }

    def model(alpha: float, w: float) -> np.ndarray:
        profile = (length**2 * shares * (1 - shares)) ** alpha / math.gamma(1 + 2 * alpha)
        return problem["source"] / w * profile

    unknowns = {"alpha": order, "w": Unknown(weight)}
    return fitted(draw, problem, length * shares[:, None], model, unknowns)


def _waves(draw: Draw, shares: np.ndarray, length: float, size: float, order: Unknown) -> Case:
    """The rows lie in several periods."""
    k = 2 * math.pi / length
    span = rounded(draw.uniform("e-foldings", 0.3, 1.5) / k ** (2 * order.value))
    problem = {
        "domain": [[[0, length]]],
        "periodic": "x1",
        "operator": {"fractional": "alpha"},
        "initial": f"height*(sin({k}*x1) + cos({3 * k}*x1))",
        "time": span,
    }
    x = length * (shares + np.arange(len(shares)) % 3 - 1)
    t = span * draw.uniforms("times", len(shares), 0, 1)

    def model(alpha: float, height: float) -> np.ndarray:
        slow, fast = (np.exp(-t * (n * k) ** (2 * alpha)) for n in (1, 3))
        return height * (slow * np.sin(k * x) + fast * np.cos(3 * k * x))

    return fitted(draw, problem, np.c_[x, t], model, {"alpha": order, "height": Unknown(size)})
