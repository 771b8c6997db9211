"""Measured values of the solution, to which the free parameters are fitted."""

from typing import NamedTuple

import numpy as np


class Observations(NamedTuple):
    """N rows, in the problem's own units."""

    points: np.ndarray  # (N, d)
    times: np.ndarray | None
    values: np.ndarray
    sigmas: np.ndarray | None  # Their standard deviations, if those are known.
