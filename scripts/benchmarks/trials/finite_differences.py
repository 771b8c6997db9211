"""py-pde on the quench of the unit square."""

import math

import numpy as np
import pde
from scipy.interpolate import RectBivariateSpline

from benchmarks.problems import QUENCH
from benchmarks.trials.known import Function

COURANT = 0.2  # The step over the squared spacing. Euler's method is stable below 1/4.


def solve(cells: int) -> Function:
    """Five-point differences and explicit Euler steps.

    The NumPy backend is the faster one here: numba's compiles for ten seconds in every solve.
    A cubic spline reads the result, since py-pde's linear interpolation would add to its error.
    """
    grid, span = pde.CartesianGrid([[0, 1], [0, 1]], cells), QUENCH["time"]
    step = span / math.ceil(span * cells**2 / COURANT)
    equation = pde.DiffusionPDE(bc={"value": 0})
    u = equation.solve(pde.ScalarField(grid, 1.0), span, step, tracker=None, backend="numpy")

    def at(points: np.ndarray) -> np.ndarray:
        return RectBivariateSpline(*grid.axes_coords, u.data, bbox=[0, 1, 0, 1]).ev(*points.T)

    return at
