"""How many random points are drawn to survey a datum, or to measure the error of its fit."""

MANY_POINTS = 4096  # For a Python function, about which only samples can tell anything.
FEW_POINTS = 512  # Where other evidence does most of the work.
HURRIED_POINTS = 128  # When the time has run out.
FORMULA_ENTRIES = 2**14  # Points times axes.


def formula_points(dim: int, least: int) -> int:
    """Fewer points in high dimensions, where each costs O(d). A formula's peaks are known."""
    return min(max(FORMULA_ENTRIES // dim, least), MANY_POINTS)
