"""Values of ndtnn's solutions."""

import ndtnn
from benchmarks.trials import known


def tabulate(problem: str, dim: int, tolerance: float, table: str) -> None:
    """Solve a problem on the unit cube, and write its values at random points."""
    u = ndtnn.solve(problem, dim=dim, model="tensor_train", tolerance=tolerance)
    points = known.unit_cube_points(dim)
    known.write(table, points, u(points))


def error_of_run(folder: str, table: str) -> float:
    return known.error(ndtnn.load(folder), table)


def at_the_centre(folder: str) -> float:
    u = ndtnn.load(folder)
    return float(u([0.5] * u.dim))
