"""The stationary density: the solution of A u = 0 that has the integral one.

Mass crosses a high barrier so slowly that almost any split of it among the wells nearly solves the
equation. No residual or change shows that error. So the density is found twice, from starts that
split the mass differently and on meshes of their own, and the two must agree.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from ndtnn.adaptivity.budget import Budget
from ndtnn.adaptivity.stopping import IDLE_SWEEPS, RESHAPED
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.growth import Shift
from ndtnn.equations.norms import integral, relative_distance
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.train.train import Train
from ndtnn.solvers.steady import SteadySolver
from ndtnn.spaces.elements import Element
from ndtnn.systems.null_vector import NullVector
from ndtnn.tensors.algebra import plus_constant
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

NON_NORMAL = 5  # The next solve magnifies what a bond drops about so many times.
LONG = 0.1  # Of an axis. The second solve cuts longer elements,
OFF_CENTRE = 0.4  # at this share of their length.
AS_A_SOLUTION = 1e-3  # A mesh expects a solve to damp a load's details so much, but not a guess's.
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
        shifted = replace(equation, terms=terms, floating=(), constraints=())
        self.one = RightHandSide(constant_on_cells(equation.cells, start.device), NOISE)
        start = plus_constant(start, NOISE)  # So that the first frames hold the constant too.
        guide = RightHandSide(Piecewise.cut_from(start, equation.cells), NOISE)
        super().__init__(choice, shifted, guide, tolerance, random)
        self.format.guide_is_guess = True
        if isinstance(self.format, Train):
            self.format.needs_mass, mesher = True, self.format.mesher
            first = mesher.first(self.aim)
            self.format.finer = mesher.for_a_small_solution(first, self.aim, AS_A_SOLUTION)
        self.caution /= NON_NORMAL
        self.magnify(1.0)

    def magnify(self, magnification: float) -> None:
        """Go on as if a slow mode magnified all errors so many times."""
        self.magnification, self.limit, self.error = magnification, None, math.inf
        scales = self.equation.scales
        weakness = max(scales.gap / max(scales.softest, NOISE), 1) * magnification
        self.system = NullVector(self.one, scales.gap, weakness, is_final=self.format.is_direct)

    @property
    def _own_aim(self) -> float:
        """A larger error would let more mass through a barrier than crosses it."""
        return min(super()._own_aim, max(self.equation.scales.softest / 10, self.least_tolerance))

    def _wants_indicator(self, budget: Budget, deadline: Deadline) -> bool:
        """While the mass still moves, richer elements would only show that, and grow everywhere."""
        changes = self.convergence.changes
        is_settled = changes and (changes[-1] < RESHAPED or len(changes) >= IDLE_SWEEPS - 1)
        may_indicate = bool(self.format.is_direct or is_settled)
        return may_indicate and super()._wants_indicator(budget, deadline)

    def leave_the_mesh(self) -> None:
        """Cut the long elements off centre, so that no other solve has this one's errors."""
        self.format.finer = [
            tuple(part for element in axis for part in _cut(element)) for axis in self.format.finer
        ]
        self.convergence.is_refining, self.error, self.limit = True, math.inf, None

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

    def follow(self, solved: Self, is_checked: bool, deadline: Deadline = NEVER) -> bool:
        """The two solves have agreed there, which shows how closely one alone must be solved."""
        self.magnify(solved.magnification)
        return super().follow(solved, is_checked, deadline)

    def step(self, deadline: Deadline = NEVER) -> None:
        super().step(deadline)
        if self.follower:
            return
        own, self.error = self.error, math.inf
        if own > self.aim and not self.limit:
            return
        if not self.other.steps:
            self.other.step(deadline)
            self.other.leave_the_mesh()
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


def _cut(element: Element) -> list[Element]:
    (low, high), degree = element
    if high - low < LONG:
        return [element]
    place = low + OFF_CENTRE * (high - low)
    return [Element(ends, math.ceil(0.7 * degree)) for ends in ((low, place), (place, high))]
