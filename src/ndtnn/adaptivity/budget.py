"""How a tolerance is shared among the sources of error.

Each number is a share of the relative error that a solve aims at. The errors are independent, so
they add in squares. Those that cost little to lower get little.
"""

import math
from typing import NamedTuple

# Before the solve.
DATA = 1e-2  # The fit of a datum or of a coefficient.
LOAD = 1e-3  # The rounding of a right-hand side or of a potential, which may cancel.
LIFT = 0.03  # What a lift smooths of the jumps in the walls' values.
SYMBOL = 0.25  # The fit of an operator by Gaussians. Its error oscillates, so less of it is felt.

# In a time step or a search for modes. A steady solve gives all its tolerance to the last two.
TIME_STEP = 0.55
FORCING = 0.25  # For a datum's fit in time, and again for what a step's polynomials miss of it.
TRUNCATION = 0.5
DISCRETISATION = 0.5
MODES_DISCRETISATION = 0.8  # For modes, which need no share for time steps or forcing.

ITERATION = 0.2  # Of the truncation's share, for what a direct solve leaves.
STORAGE = 0.05  # For rounding a function that is stored, where its rank costs nothing later.


class Budget(NamedTuple):
    """What one system may leave, relative to the norm of its solution."""

    truncation: float  # By the ranks, and by the iteration that finds the cores.
    discretisation: float  # By the elements.
    load: float = 1.0  # The most that the format's guide adds to the block, in the block's unit.

    @property
    def iteration(self) -> float:
        return ITERATION * self.truncation


def digits_for(tolerance: float) -> float:
    return max(3.0, 0.5 - math.log10(tolerance))
