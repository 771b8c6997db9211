"""What most families draw: boxes, units, probes and settings. A box is a (d, 2) array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from audits.answers import Problem
from audits.draws import Draw, rounded

# Unions of unit squares, as boxes in the first two axes.
SHAPES = {
    "box": [[[0, 1], [0, 1]]],
    "L": [[[0, 2], [0, 1]], [[0, 1], [1, 2]]],
    "T": [[[0, 3], [0, 1]], [[1, 2], [1, 2]]],
    "U": [[[0, 3], [0, 1]], [[0, 1], [1, 2]], [[2, 3], [1, 2]]],
}


def magnitude(draw: Draw, name: str, decades: float) -> float:
    """1 in half of the cases, and else up to `decades` powers of ten away."""
    return draw.scale(name, 10.0**-decades, 10.0**decades) if draw.chance(f"{name}?", 0.5) else 1.0


def size(draw: Draw) -> float:
    """The size of the solution."""
    return magnitude(draw, "size", draw.choice("size's decades", [3, 12, 12, 60]))


def box(draw: Draw, dim: int, aspect: float = 4) -> np.ndarray:
    """A cube, nearly a cube, or a box with sides up to `aspect` apart, in any units and place."""
    spread = draw.choice("sides' spread", [1, 1.05, 1.5, aspect])
    length = magnitude(draw, "length", 5)
    sides = [rounded(length * spread**power) for power in draw.uniforms("sides", dim, -0.5, 0.5)]
    low = rounded(length * draw.choice("offset", [0, 0, -0.5, 7]))
    return np.array([[low, float(f"{low + side:.9g}")] for side in sides])


def sides(box: np.ndarray) -> np.ndarray:
    """Without the subtraction's rounding, which would clutter the formulas."""
    return np.array([float(f"{side:.12g}") for side in box[:, 1] - box[:, 0]])


def union(box: np.ndarray, shape: str) -> list:
    """The domain made of copies of the box, in one of the `SHAPES`. At d = 1 it is the box."""
    if len(box) == 1 or shape == "box":
        return [box.tolist()]
    planes = box[:2, :1] + np.array(SHAPES[shape]) * sides(box)[:2, None]
    return [[*plane.tolist(), *box[2:].tolist()] for plane in planes]


def coordinate(box: np.ndarray, axis: int) -> str:
    """The formula of the coordinate that goes from 0 to 1 across the box."""
    low, side = float(box[axis, 0]), float(sides(box)[axis])
    shifted = f"(x{axis + 1} {'-' if low > 0 else '+'} {abs(low)})" if low else f"x{axis + 1}"
    return shifted if side == 1 else f"({shifted}/{side})"


def coordinates(box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The values of those formulas, (N, d)."""
    return (points - box[:, 0]) / sides(box)


def place(box: np.ndarray, axis: int, share: float) -> float:
    return float(box[axis, 0] + share * sides(box)[axis])


def with_probes(draw: Draw, problem: Problem, probability: float = 0.15) -> Problem:
    """Sometimes adds probes to the first box: one well inside, and one that may be by a wall."""
    if not draw.chance("probes", probability):
        return problem
    first = np.array(problem["domain"][0])
    shares = [draw.uniforms(name, len(first), 0.2, 0.8) for name in ("probe 1", "probe 2")]
    if draw.chance("probe by a wall", 0.4):
        shares[1][0] = draw.scale("probe's depth", 1e-9, 0.1)
    probes = [(first[:, 0] + share * sides(first)).tolist() for share in shares]
    return problem | {"probes": probes[: draw.choice("probe count", [1, 2, 2])]}


def settings(
    draw: Draw, tolerances: Sequence[float | None] = (None, 1e-3, 1e-4, 1e-6, 1e-7)
) -> dict[str, Any]:
    """One of the tolerances. None is the default one."""
    tolerance = draw.choice("tolerance", tolerances)
    return {} if tolerance is None else {"tolerance": tolerance}


def steady_settings(
    draw: Draw, tolerances: Sequence[float | None] = (None, 1e-3, 1e-4, 1e-6, 1e-8)
) -> dict[str, Any]:
    """The train at one of the tolerances, or the TNN at the few digits that it is meant for."""
    if draw.chance("tnn", 0.25):
        return {"model": "tnn"} | settings(draw, (None, 1e-3))
    return {"model": "tensor_train"} | settings(draw, tolerances)
