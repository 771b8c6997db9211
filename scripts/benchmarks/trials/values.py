"""Tables of a solution's values: a header, then one row of coordinates and value for each point."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import ndtnn

POINTS = 4096


def tabulate(problem: str, dim: int, tolerance: float, table: str) -> None:
    """Solve a problem on the unit cube, and write its values at random points."""
    u = ndtnn.solve(problem, dim=dim, model="tensor_train", tolerance=tolerance)
    points = np.random.default_rng(0).random((POINTS, dim))
    np.savetxt(table, np.column_stack([points, u(points)]), delimiter=",", header="x,u")


def error(u: Callable[[torch.Tensor], Any], table: str) -> float:
    """The relative RMS distance from the table's values."""
    rows = torch.from_numpy(np.loadtxt(table, delimiter=",", skiprows=1))
    return float((torch.as_tensor(u(rows[:, :-1])) - rows[:, -1]).norm() / rows[:, -1].norm())


def error_of_run(folder: str, table: str) -> float:
    return error(ndtnn.load(folder), table)


def at_the_centre(folder: str) -> float:
    u = ndtnn.load(folder)
    return float(u([0.5] * u.dim))
