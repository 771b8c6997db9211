"""Fits to steady closed forms: a fin, Bratu's slab, and a disc with a cooled rim."""

import math

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw, rounded
from audits.fits import Unknown, fitted


def case(draw: Draw) -> Case:
    length, size = parts.magnitude(draw, "length", 5), parts.size(draw)
    shares = draw.uniforms("places", draw.choice("rows", [8, 30, 200]), 0, 1)
    shares[:3] = 0.1, 0.5, 1
    build = {"fin": _fin, "Bratu": _bratu, "disc": _disc}[
        draw.choice("kind", ["fin", "fin", "Bratu", "disc"])
    ]
    return build(draw, shares, length, size, parts.magnitude(draw, "conductivity", 6))


def _fin(draw: Draw, shares: np.ndarray, length: float, size: float, k: float) -> Case:
    """Its base is held, and its tip is insulated. Further axes change nothing."""
    dim = draw.choice("dim", [1, 1, 2, 5])
    reaction = rounded(k * (draw.uniform("e-foldings", 1, 5) / length) ** 2)
    problem = {
        "domain": [[[0, length]] * dim],
        "delta": 0,
        "conductivity": "k",
        "reaction": reaction,
        "boundary": [{"where": "x1 = 0", "dirichlet": "base"}, {"neumann": 0}],
    }

    def model(k: float, base: float) -> np.ndarray:
        folds = length * math.sqrt(reaction / k)
        return base * np.cosh(folds * (1 - shares)) / math.cosh(folds)

    across = [draw.uniforms(f"x{axis + 1}", len(shares), 0, 1) for axis in range(1, dim)]
    places = length * np.column_stack([shares, *across])
    return fitted(draw, problem, places, model, {"k": Unknown(k), "base": Unknown(size)})


def _bratu(draw: Draw, shares: np.ndarray, length: float, size: float, k: float) -> Case:
    """Past the fold, at a rate of 3.51, there is no solution. The range ends just short of it."""
    problem = {
        "domain": [[[0, length]]],
        "operator": {"laplacian": k},
        "source": f"{size * k / length**2}*rate*exp(u/{size})",
        "exterior": 0,
    }

    def model(rate: float) -> np.ndarray:
        z = 0.0
        for _ in range(500):  # It rises to the lower branch.
            z = math.sqrt(rate / 8) * math.cosh(z)
        return 2 * size * np.log(math.cosh(z) / np.cosh(z * (2 * shares - 1)))

    rate = Unknown(draw.uniform("rate", 0.3, 3.2), (0.01, 3.45))
    return fitted(draw, problem, length * shares[:, None], model, {"rate": rate})


def _disc(draw: Draw, shares: np.ndarray, radius: float, size: float, k: float) -> Case:
    source = rounded(4 * size * k / radius**2)
    problem = {
        "domain": [[[-radius, radius]] * 2],
        "inside": f"x1^2 + x2^2 < {radius}^2",
        "delta": 0,
        "conductivity": "k",
        "source": source,
        "boundary": [{"robin": "h", "ambient": 0}],
    }

    def model(k: float, h: float) -> np.ndarray:
        return source * radius * (radius * (1 - shares**2) / (4 * k) + 1 / (2 * h))

    angles = draw.uniforms("angles", len(shares), 0, 2 * math.pi)
    places = radius * shares[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    h = rounded(k / radius * draw.scale("Biot number", 0.5, 10))
    return fitted(draw, problem, places, model, {"k": Unknown(k), "h": Unknown(h)})
