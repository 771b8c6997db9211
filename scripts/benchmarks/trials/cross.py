"""fpcross on its five-dimensional Ornstein–Uhlenbeck process."""

import numpy as np
from fpcross import EquationOUP, FPCross

from benchmarks.problems import FOKKER_PLANCK, RESTORING
from benchmarks.trials.known import Function


def solve(nodes: int, steps: int, accuracy: float, reach: float, sweeps: int) -> Function:
    """On a Chebyshev grid over [−reach, reach]⁵, with so many sweeps at most in each cross."""
    equation = EquationOUP(d=len(RESTORING), e=accuracy)
    equation.set_coef_rhs(np.array(RESTORING))
    equation.set_grid(nodes, -reach, reach)
    equation.set_grid_time(steps, FOKKER_PLANCK["time"])
    equation.set_cross_opts(nswp=sweeps)
    equation.init()
    equation.with_rs = False  # Its own check against the stationary density would be timed.
    solver = FPCross(equation, with_log=False)
    solver.solve()
    return solver.get
