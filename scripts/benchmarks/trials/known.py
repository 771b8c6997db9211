"""Tables of known values: a header, then one row of coordinates and value for each point."""

from collections.abc import Callable

import numpy as np

POINTS = 4096

Function = Callable[[np.ndarray], np.ndarray]  # From (N, d) points to (N,) values.


def unit_cube_points(dim: int) -> np.ndarray:
    return np.random.default_rng(0).random((POINTS, dim))


def write(table: str, points: np.ndarray, values: np.ndarray) -> None:
    np.savetxt(table, np.column_stack([points, values]), delimiter=",", header="x,u")


def read(table: str) -> tuple[np.ndarray, np.ndarray]:
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    return rows[:, :-1], rows[:, -1]


def error(u: Function, table: str) -> float:
    """The relative RMS distance from the table's values."""
    points, values = read(table)
    return float(np.linalg.norm(u(points) - values) / np.linalg.norm(values))
