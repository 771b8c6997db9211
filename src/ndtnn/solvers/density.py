"""The stationary density: the solution of A u = 0 that has the integral one.

Mass crosses a high barrier so slowly that almost any split of it among the wells nearly solves the
equation. No residual or change shows that error. So the density is found twice, from starts that
split the mass differently and on meshes of their own, and the two must agree.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.growth import Shift
from ndtnn.equations.norms import integral, relative_distance
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.train.train import Train
from ndtnn.solvers.steady import SteadySolver
from ndtnn.systems.null_vector import NullVector
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

NON_NORMAL = 5  # The next solve magnifies what a bond drops about so many times.
MOST_TIGHTENING = 100  # Of the solves, each time that they disagree.


class NullSolver(SteadySolver):
    """One solve from a positive `start`, whose features the first mesh resolves."""

    def __init__(
        self,
        choice: FormatChoice,
        equation: Equation,
        start: Separated,
        tolerance: float,
        random: Random,
    ) -> None:
        terms = *equation.terms, Shift(equation.scales.gap, equation.mass)
        lifted = replace(equation, terms=terms, floating=(), constraints=())
        guide = RightHandSide(Piecewise.cut_from(start, equation.cells), NOISE)
        super().__init__(choice, lifted, guide, tolerance, random)
        self.format.guide_is_guess = True
        if isinstance(self.format, Train):
            self.format.needs_mass = True
        self.magnify(1.0)

    def magnify(self, magnification: float) -> None:
        """Go on as if a slow mode magnified all errors so many times."""
        self.magnification, self.limit, self.error = magnification, None, math.inf
        given = self.right_hand_side, self.equation.scales.gap, magnification
        self.system = NullVector(*given, is_final=self.format.is_direct)

    def _budget(self) -> Budget:
        budget = super()._budget()
        return budget._replace(truncation=budget.truncation / NON_NORMAL)

    def function(self) -> Piecewise:
        u = super().function()
        return u.times(1 / (integral(self.equation.domain, u) or 1))

    def restore(self, state: dict[str, Any]) -> None:
        self.magnify(state["magnification"])
        super().restore(state)


class DensitySolver(NullSolver):
    """Once a solve has ended, its `error` includes its distance from the other one."""

    def __init__(
        self,
        choice: FormatChoice,
        equation: Equation,
        starts: Sequence[Separated],
        tolerance: float,
        random: Random,
    ) -> None:
        super().__init__(choice, equation, starts[0], tolerance, random)
        self.other = NullSolver(choice, equation, starts[1], tolerance, random.fork("other"))

    def step(self, deadline: Deadline = NEVER) -> None:
        super().step(deadline)
        own, self.error = self.error, math.inf
        if own > self.aim and not self.limit:
            return
        self.other.reach(self.aim, deadline)
        if not math.isfinite(self.other.error):
            return
        # Two errors that are independent add in squares.
        error = relative_distance(self.other.function(), self.function()) / math.sqrt(2)
        error = max(error, own / self.magnification)
        limit = self.limit or self.other.limit
        if error > self.aim and not limit:
            magnification = self.magnification * min(3 * error / self.aim, MOST_TIGHTENING)
            if self.aim / magnification > self.least_tolerance:
                self.magnify(magnification)
                self.other.magnify(magnification)
            else:
                limit = "rounding"
        self.error, self.limit = error, limit if error > self.aim else None

    def state(self) -> dict[str, Any]:
        return super().state() | {"other": self.other.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.other.restore(state["other"])
