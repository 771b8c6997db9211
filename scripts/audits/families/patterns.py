"""Phases that separate, and populations that spread and compete at a distance, on a torus.

The operator is a Laplacian, a fractional one or Gaussian jumps. A Fourier solver has the answer.
"""

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.spectral import Source, Torus, filtered

NODES = {1: (768, 512), 2: (64, 48)}  # On an axis, for the answer and for its coarser twin,
STEPS = (0.02, 0.03)  # and their steps, in e-foldings of the source.


def source_of(draw: Draw, u: str, side: float, dim: int, width: float) -> tuple[str, Source]:
    """In units in which the source's rate, the solution's size and the torus's side are 1."""
    kind = draw.choice("source", ["phases", "conserved phases", "competition"])
    if kind == "competition":
        reach = width * draw.uniform("reach", 0.5, 4)
        return (
            f"{u}*(1 - smooth({u}, {reach * side}))",
            lambda v, squares: v * (1 - filtered(v, np.exp(-squares * reach**2 / 2))),
        )
    if kind == "phases":
        return f"{u} - {u}^3", lambda v, _: v - v**3
    formula = f"{u} - {u}^3 - integral({u} - {u}^3)/{side**dim}"
    return formula, lambda v, _: v - v**3 - (v - v**3).mean()


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 1, 2])
    side, size = parts.magnitude(draw, "length", 5), parts.size(draw)
    rate, width = (
        parts.magnitude(draw, "rate", 6),
        draw.scale("width", 0.012 if dim == 1 else 0.05, 0.1),
    )
    formula, source = source_of(draw, f"(u/{size})", side, dim, width)
    is_population = "smooth" in formula
    kind = draw.choice("operator", ["laplacian", "fractional"] + ["gaussian"] * is_population)
    order = draw.uniform("order", 0.6, 0.95) if kind == "fractional" else 1
    operator = {
        "laplacian": {kind: rate * (width * side) ** 2},
        "fractional": {kind: order, "weight": rate * (width * side) ** (2 * order)},
        "gaussian": {kind: width * side, "weight": rate},
    }[kind]

    def symbol(squares: np.ndarray) -> np.ndarray:
        scaled = squares * width**2
        return -np.expm1(-scaled / 2) if kind == "gaussian" else scaled**order

    height, mean = draw.scale("height", 1e-3, 0.5, 0.5), draw.uniform("mean", 0, 0.3)
    sharpness = rounded(draw.scale("sharpness", 0.01, 0.05) / width**2)
    x, y = f"x1/{side}", f"x{dim}/{side}"
    shape = f"sin(2*pi*{x}) + 0.7*cos(2*pi*({x} + {y}) + 1) + {mean}"
    if is_population:
        shape = f"exp(-{sharpness}*(2 + cos(2*pi*{x}) + cos(2*pi*{y})))"

    def initial(points: np.ndarray) -> np.ndarray:
        x, y = 2 * np.pi * points[:, 0], 2 * np.pi * points[:, -1]
        if is_population:
            return height * np.exp(-sharpness * (2 + np.cos(x) + np.cos(y)))
        return height * (np.sin(x) + 0.7 * np.cos(x + y + 1) + mean)

    problem = {
        "domain": [[[0, side]] * dim],
        "periodic": "all",
        "operator": operator,
        "source": f"{rate * size}*({formula})",
        "initial": f"{size * height}*({shape})",
        "time": rounded(draw.scale("e-foldings", 2, 30 if dim == 1 else 6) / rate),
    }
    fine, coarse = (
        Torus(initial, symbol, source, (nodes,) * dim, step)
        for nodes, step in zip(NODES[dim], STEPS, strict=True)
    )
    answer = Evolution(
        lambda points, t: size * fine(points / side, rate * t),
        lambda points, t: size * coarse(points / side, rate * t),
    )
    return Case(problem, parts.settings(draw, [1e-3, 1e-4, 1e-5] if dim == 1 else [1e-3]), answer)
