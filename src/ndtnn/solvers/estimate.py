"""The distance from the nonlocal solution, and the part of it that the data's fits cause.

A network is measured against a *reference*: a self-refining solution, which is kept well ahead of
it. Where the data's fit error could matter, the data are fitted anew, and the equation is solved
roughly for the difference.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ndtnn.adaptivity.schedules import Estimate
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.norms import ReferenceSolution, relative_distance
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.steady import LOOSEST, SteadySolver
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE, ROUNDOFF

LEAD = 3  # The reference's own error stays this many times below the one that it measures.
FIRST_TOLERANCE = 1e-5  # Of the reference, unless the target is looser.
NEGLIGIBLE = 0.2  # A part of the error this small beside the rest is not worth measuring.
ROUGHLY = 0.03  # The tolerance of the solve for the difference of two fits.
# A fit's misfit oscillates, so the solution feels at most about this share of what it would if all
# of it lay in the softest mode.
FELT = 0.1


class ErrorEstimator:
    """`refit(tolerance, rounding, deadline)` gives a right-hand side with those tolerances."""

    def __init__(
        self,
        equation: Equation,
        right_hand_side: RightHandSide,
        refiner: Callable[[RightHandSide, float], SteadySolver],
        refit: Callable[[float, float, Deadline], RightHandSide],
        target: float,
    ) -> None:
        self.equation, self.right_hand_side, self.target = equation, right_hand_side, target
        self.refiner, self.refit = refiner, refit
        self.reference = refiner(right_hand_side, max(min(target, LOOSEST) / LEAD, FIRST_TOLERANCE))
        # The closer data, the tolerance that was asked of them, and the norm of their effect.
        self.refitted: tuple[RightHandSide, float] | None = None
        self._effect: float | None = None
        self.sensitivity = 1.0  # As a solver has found it.
        self._solution: tuple[int, Piecewise] | None = None
        self._reference_solution: ReferenceSolution | None = None

    def solution(self, deadline: Deadline = NEVER) -> Piecewise:
        """The reference so far."""
        reference = self.reference
        reference.reach(reference.tolerance, deadline)
        if not self._solution or self._solution[0] != reference.steps:
            self._solution = reference.steps, reference.function()
        return self._solution[1]

    def against_reference(
        self, u: Piecewise, deadline: Deadline = NEVER, *, with_h1: bool = False
    ) -> Estimate:
        """Estimate u's error. The reference is improved only when u has caught up with it."""
        reference, steps = self.reference, -1
        while True:
            gap, h1_gap = self._gaps(u, self.solution(deadline), with_h1=with_h1)
            if LEAD * reference.error <= gap or steps == reference.steps:
                break
            steps = reference.steps
            reference.reach(min(gap / 2, reference.error) / LEAD, deadline)
        if math.isinf(reference.error):
            return Estimate(math.nan, math.nan, self.right_hand_side.error)
        return self.with_data(u, math.hypot(gap, reference.error), deadline)._replace(h1=h1_gap)

    def with_data(self, u: Piecewise, error: float, deadline: Deadline = NEVER) -> Estimate:
        """Add the data's and the arithmetic's parts to the solver's own error."""
        size, given = u.norm() or math.inf, self.right_hand_side
        if not deadline.passed:
            self._fit_closer(error / self.sensitivity, size, deadline)
        # Only in a linear problem is the fits' effect the solution for their difference.
        is_linear = not self.equation.sources
        if is_linear and self.has_closer_data and self._effect is None and not deadline.passed:
            assert self.refitted
            self._effect = self._effect_of(self.refitted[0], size, deadline)
        if self._effect is None or not self.refitted:
            return self._total(error, _unmeasured(given, size), u, size)
        data = math.hypot(self._effect / size, _unmeasured(self.refitted[0], size))
        return self._total(error, data, u, size)

    def as_it_is(self, u: Piecewise, error: float) -> Estimate:
        """The same, without measuring the effect of the data's errors."""
        size = u.norm() or math.inf
        return self._total(error, _unmeasured(self.right_hand_side, size), u, size)

    @property
    def has_closer_data(self) -> bool:
        return self.refitted is not None and _is_closer(self.refitted[0], self.right_hand_side)

    def missed_by(self, space: Space) -> float:
        """The part of the reference that no rank could express in the space's features."""
        return space.missed(
            axis_content(self.right_hand_side.unknown(self.solution()).joined(NOISE))
        )

    def state(self) -> dict[str, Any]:
        return {
            "reference": self.reference.state() if self.reference.steps else None,
            "refitted": self.refitted and (self.refitted[0].state(), self.refitted[1]),
            "effect": self._effect,
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["reference"]:
            self.reference.restore(state["reference"])
        if state["refitted"]:
            self.refitted = RightHandSide.from_state(state["refitted"][0]), state["refitted"][1]
        self._effect = state["effect"]

    def _gaps(self, u: Piecewise, v: Piecewise, *, with_h1: bool) -> tuple[float, float]:
        if not with_h1:
            return relative_distance(u, v), 0.0
        if not self._reference_solution or self._reference_solution.function is not v:
            self._reference_solution = ReferenceSolution(v, self.equation.domain.extents)
        gaps, sizes = self._reference_solution.gaps(u), self._reference_solution.norms
        return gaps[0] / (sizes[0] or 1), gaps[1] / (sizes[1] or 1)

    def _fit_closer(self, error: float, size: float, deadline: Deadline) -> None:
        """Fit and round the data anew, if their errors could matter to a solution of this norm."""
        best, asked = self.refitted or (self.right_hand_side, math.inf)
        error = max(error, best.dropped / size) if best.lift else error  # A lift may be all of u.
        allowed, tolerance, rounding = NEGLIGIBLE * max(error, NOISE), asked, best.tolerance
        wanted = NEGLIGIBLE * min(allowed, self.target)
        # Data that missed the last tolerance, as rough or measured ones do, will miss this too.
        if (doubt := max(best.error, best.shift / size)) > allowed and best.error <= asked:
            tolerance = min(asked, wanted * best.error / doubt)
        if tolerance < asked or best.dropped / size > NEGLIGIBLE * max(error, self.target):
            softest = self.equation.scales.softest
            magnified = max(best.scale / softest, best.dropped / rounding) / size
            rounding = min(rounding, max(NEGLIGIBLE**2 * self.target / (magnified or 1), ROUNDOFF))
        if tolerance < asked or rounding < best.tolerance / 2:
            closer = self.refit(tolerance, rounding, deadline)
            best = closer if closer.error < best.error or _is_closer(closer, best) else best
            self.refitted, self._effect = (best, tolerance), None

    def _total(self, solver: float, data: float, u: Piecewise, size: float) -> Estimate:
        b = self.right_hand_side
        # A density has no load, only a start.
        is_solved = bool(self.reference.right_hand_side.scale or self.equation.sources)
        rounding = self.equation.scales.rounding_error if is_solved else 0.0
        rounding = max(rounding, b.noise / size)
        operator_fit = self.equation.scales.fit_error if is_solved else 0.0
        if b.lift:
            operator_fit = self.equation.scales.fit_error_beside_a_lift(b.unknown(u).norm() / size)
        data, rounding, operator_fit = (
            self.sensitivity * e for e in (data, rounding, operator_fit)
        )
        total = math.hypot(solver, data, rounding, operator_fit)
        return Estimate(total, solver, data, rounding, operator_fit=operator_fit)

    def _effect_of(self, closer: RightHandSide, size: float, deadline: Deadline) -> float | None:
        """The norm of the change that closer data make to a solution of this `size`.

        Two lifts may differ by noise alone. The solve's tolerance is relative to its solution, so
        a small offset in that keeps it from resolving the noise.
        """
        floor = NEGLIGIBLE**2 / ROUGHLY * self.target * size if closer.lift else 0.0
        refiner = self.refiner(replace(closer.minus(self.right_hand_side), offset=floor), ROUGHLY)
        refiner.reach(ROUGHLY, deadline)
        return refiner.function().plus(-floor).norm() if math.isfinite(refiner.error) else None


def _unmeasured(b: RightHandSide, size: float) -> float:
    """The relative error that b's fits and rounding may leave in a solution of this norm."""
    return math.hypot(max(b.error, FELT * b.shift / size), b.dropped / size)


def _is_closer(new: RightHandSide, old: RightHandSide) -> bool:
    is_rounded_closer = new.tolerance < old.tolerance and new.dropped < old.dropped / 2
    return new.error < old.error / 2 or (is_rounded_closer and new.error <= old.error)
