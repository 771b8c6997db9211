"""Fits in time: to thermocouples in a slab that cools, and to a logistic population."""

import math

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw, rounded
from audits.fits import Unknown, fitted

TERMS = 60  # The series has converged at the first time observed.


def case(draw: Draw) -> Case:
    length, size = parts.magnitude(draw, "length", 5), parts.size(draw)
    count = draw.choice("times", [6, 20, 100])
    shares, moments = np.tile([0, 0.5, 1], count), np.repeat(np.arange(1, count + 1) / count, 3)
    build = _logistic if draw.chance("logistic", 0.3) else _slab
    return build(draw, np.c_[shares, moments], length, size, parts.magnitude(draw, "span", 6))


def _slab(draw: Draw, unit: np.ndarray, length: float, size: float, span: float) -> Case:
    """One face is insulated. The other has Newton's law of cooling."""
    capacity, ambient = parts.magnitude(draw, "capacity", 6), size * draw.choice("ambient", [0, 3])
    k = rounded(draw.scale("Fourier number", 0.2, 2) * capacity * length**2 / span)
    h = rounded(draw.scale("Biot number", 0.5, 10) * k / length)
    problem = {
        "domain": [[[0, length]]],
        "delta": 0,
        "conductivity": "k",
        "capacity": capacity,
        "boundary": [{"where": "x1 = 0", "neumann": 0}, {"robin": "h", "ambient": ambient}],
        "initial": size,
        "time": span,
    }

    def model(k: float, h: float) -> np.ndarray:
        z = _roots(h * length / k)
        decay = np.exp(-np.outer(unit[:, 1], z**2) * k * span / (capacity * length**2))
        shares = 4 * np.sin(z) / (2 * z + np.sin(2 * z))
        return ambient + (size - ambient) * (decay * np.cos(np.outer(unit[:, 0], z))) @ shares

    return fitted(draw, problem, unit * [length, span], model, {"k": Unknown(k), "h": Unknown(h)})


def _roots(biot: float) -> np.ndarray:
    """Of z tan z = biot, by a fixed point that contracts."""
    turns = math.pi * np.arange(TERMS)
    z = turns + 1
    for _ in range(100):
        z = (z + turns + np.arctan(biot / z)) / 2
    return z


def _logistic(draw: Draw, unit: np.ndarray, length: float, size: float, span: float) -> Case:
    """It stays uniform between insulated faces."""
    seed = rounded(size * draw.scale("seed", 0.01, 0.3))
    problem = {
        "domain": [[[0, length]]],
        "delta": 0,
        "conductivity": rounded(length**2 / span),
        "boundary": "neumann",
        "source": "rate*u*(1 - u/ceiling)",
        "initial": seed,
        "time": span,
    }

    def model(rate: float, ceiling: float) -> np.ndarray:
        return ceiling / (1 + (ceiling / seed - 1) * np.exp(-rate * span * unit[:, 1]))

    rate = rounded(draw.uniform("e-foldings", 4, 8) / span)
    unknowns = {
        "rate": Unknown(rate, (rounded(rate / 10), rounded(3 * rate))),
        "ceiling": Unknown(size, (rounded(size / 2), rounded(10 * size))),
    }
    return fitted(draw, problem, unit * [length, span], model, unknowns)
