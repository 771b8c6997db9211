"""A steady solution with sources that depend on u: on the branch that a guess chooses."""

import math
import sys
from collections.abc import Iterator
from typing import Any, Self

from ndtnn.adaptivity.budget import LOAD, Budget
from ndtnn.adaptivity.stopping import REMAINDERS, Convergence, Sweep
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import combined
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.sharp_places import sharp_places
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.problem.domain import describe_point
from ndtnn.solvers.continuation import BranchEnd, followed
from ndtnn.solvers.steady import SteadySolver
from ndtnn.solvers.transient.step_sources import SLACK
from ndtnn.systems.linear import LinearSystem
from ndtnn.systems.nonlinear import Departure
from ndtnn.systems.steady_state import Damped, Response, StabilitySearch, SteadySystem
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

ROUGHLY = 1e-2  # The first mesh resolves the guess to this, and a mode of the Jacobian has it.
VANISHING = 1e-7  # Of the guess, the offset and the lift: a smaller unknown has no digits.
FOLD_TOLERANCES = (3e-3, 3e-4, 3e-5)  # A fold counts once two of these agree on its place.
BLURRED = 16  # The order of the polynomial that stands for a guess with jumps.
UNFORESEEN = 5  # A solve has the margin for a mode so many times softer than it expects.
MODE_SWEEPS = 3
NEUTRAL = 1e-2  # A mode whose growth is no more of its diffusion may be a mere translation.
UNSOLVED = "no steady state"  # The `limit` of a solver that has a `failure`.


class NonlinearSteadySolver(SteadySolver):
    """The `guess` is one of the whole solution. Without it, the unknown starts from zero.

    If Newton's method and pseudo time both fail, the sources are raised from nothing. If that fails
    too, `failure` says why, and `fold` has the share of their strength at which any branch ends.
    If the equation `has_free_mean`, the solution keeps that of the guess.
    """

    system: SteadySystem
    response = Response()

    def __init__(
        self,
        choice: FormatChoice,
        equation: Equation,
        b: RightHandSide,
        tolerance: float,
        random: Random,
        guess: Piecewise | None = None,
        has_free_mean: bool = False,
    ) -> None:
        start = guess and b.unknown(guess)
        start = start if start and start.norm() else None
        guide = _guide(equation, b, start, tolerance, has_mesh=choice.name != "grid")
        super().__init__(choice, equation, guide, tolerance, random)
        self.right_hand_side, self.random = b, random
        self.format.start = (start or b.function.times(0)).times(1 / self.scale)
        linear = LinearSystem(b, self._weakness, is_final=self.format.is_direct)
        self._known = b.solution(b.function.times(0)).norm()
        linear.floor = VANISHING * max(self._known / self.scale, self.format.start.norm())
        self._level = None
        if has_free_mean:
            one = RightHandSide(constant_on_cells(equation.cells, random.device), NOISE)
            self._level = one, one.unit.inner(self.format.start)
        slack = SLACK * self.aim
        self.system = SteadySystem(linear, equation.sources, self.scale, slack, self._level)
        # No single patch feels a resonance of the growth, so the review must. Other formats do.
        self._growth = equation.growth if choice.patches else 0.0
        self.fold, self._has_guess, self._has_lost_guess = math.nan, bool(start), False

    def follow(self, solved: Self, is_checked: bool, deadline: Deadline = NEVER) -> bool:
        """Only Newton's method takes the steps, since pseudo time could leave the branch."""
        self.response, self.system.shift = solved.response, solved.system.shift
        self.system.may_relax = False
        return super().follow(solved, is_checked, deadline)

    def step(self, deadline: Deadline = NEVER) -> None:
        self._step(1.0, deadline)
        if self.system.has_failed and self.follower:
            self.limit = UNSOLVED
        elif self.system.has_failed and not deadline.passed:
            self._search(deadline)
        self.energy = math.nan

    def warnings(self, deadline: Deadline = NEVER) -> Iterator[str]:
        """Of a state that is not the guess's, or trivial, or unstable."""
        if self._has_lost_guess:
            yield (
                "'initial' led to no steady state that could be followed, so this one may be far "
                "from it; for another, give a closer guess"
            )
        is_trivial, rate = not self.function().norm(), self._growth_rate(deadline)
        growing = f"a small disturbance of it grows at a rate of about {rate:.2g}"
        verdict = "is"
        if not all(term.symmetric for term in self.equation.terms):
            # The true mode is graded far too steeply along the drift for these elements.
            verdict, growing = "may be", f"{growing} at first, but the drift may wash it out"
        if is_trivial:
            state = f"u = 0, which {verdict} unstable: {growing}" if rate else "u = 0"
            yield f"the solution is the trivial state {state}; for another, give 'initial' a guess"
        elif rate:
            yield (
                f"the solution {verdict} an unstable state: {growing}; for a stable one, give "
                "another first guess as 'initial', or follow it in 'time'"
            )

    def state(self) -> dict[str, Any]:
        system = self.system
        own = {"floor": system.linear.floor, "shift": system.shift, "steepest": system.steepest}
        own["has_lost_guess"] = self._has_lost_guess
        return super().state() | own | {"response": [*self.response], "failure": self.failure}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.system.linear.floor, self.system.shift = state["floor"], state["shift"]
        self.response, self.failure = Response(*state["response"]), state["failure"]
        self.system.steepest, self._has_lost_guess = state["steepest"], state["has_lost_guess"]

    @property
    def sensitivity(self) -> float:
        return max(self.response.in_norm, 1.0)

    @property
    def aim(self) -> float:
        return max(super().aim, 2 * self._rounding)

    @property
    def _rounding(self) -> float:
        scales = self.equation.scales
        return scales.rounding_error * scales.softest * self.response.compliance

    def _prepare(self, deadline: Deadline) -> None:
        """Zero gives a train no frames, so it takes those of a linear solution.

        In many dimensions, arbitrary ones have peaks at which a source in u is far too stiff.
        """
        super()._prepare(deadline)
        if self._has_guess or self.format.is_direct:
            return
        system, budget = Damped(self.format.guide), Budget(ROUGHLY / 10, math.inf)
        self.format.sweep(system, budget, False, deadline, finish=True)
        self.format.mix(0 * system.metric)

    def _step(self, strength: float, deadline: Deadline) -> None:
        self.system.begin(strength)
        self.system.weakness = self.sensitivity
        super().step(deadline)
        # Rounding alone can balance a source that only tends to zero, such as exp(u).
        self.system.has_failed |= self._rounding > 1
        self.error = math.hypot(self.error, self._rounding)
        if self.system.has_failed:
            self.error = math.inf
        elif self._level and self.error <= self.aim:  # Data that do not balance move the mean.
            u, (one, level) = self.function(), self._level
            moved = one.unit.inner(self.right_hand_side.unknown(u)) - self.scale * level
            self.error = math.hypot(self.error, moved / (u.norm() or 1))

    def _reviewed(self, sweep: Sweep, deadline: Deadline) -> Sweep:
        linear, self.response = self.system.linear, self.system.review(self._growth, deadline)
        if self.sensitivity > UNFORESEEN * self.system.weakness:  # The indicator has missed that.
            self.convergence.discretisation = self.convergence.indicator = math.inf
            self.format.finer, sweep = self.format.mesh, sweep._replace(discretisation=math.nan)
        if self._has_guess and self.format.is_direct and self.steps > 1 and sweep.change > 1:
            self._has_lost_guess = True  # The coarser elements had a state that these have lost.
        # A part of norm ε that is dropped may move the softest eigenvalue by about (10 ε)².
        self.caution = min(self.caution, (self.sensitivity * self.aim) ** -0.5 / 10)
        # An unknown that has all but vanished is zero, unless the next sweep moves it again.
        known = VANISHING * self._known / self.scale
        if linear.floor > known and float(sweep.gram) < linear.floor**2:
            self.format.mix(0 * linear.metric)
            linear.floor, sweep = known, sweep._replace(is_converged=False, remaining=1.0)
        return sweep

    def _search(self, deadline: Deadline) -> None:
        """Raise the sources from nothing, at ever tighter tolerances while they end in a fold."""
        first, has_blown_up = self.system.departure, self.system.has_blown_up
        tolerance, steps, last = self.tolerance, self.steps, math.inf
        self.system.may_relax, caution = False, self.caution
        for self.tolerance in FOLD_TOLERANCES:
            end = self._followed(deadline)
            doubt = abs(end.strength - last) + 3 * self.equation.scales.fit_error
            if not end.is_fold or doubt < (1 - end.strength) / 2:
                break
            last = end.strength
        else:
            end = end._replace(is_fold=False)
        self.system.may_relax, self.tolerance, self.steps = True, tolerance, steps
        self.convergence, self.error = Convergence(least_remainder=REMAINDERS[1]), math.inf
        self.limit, self.format.finer, self.caution = None, self.format.mesh, caution
        self._has_lost_guess = self._has_guess
        if end.strength == 1 or deadline.passed:
            return
        self.limit, self.fold = UNSOLVED, end.strength if end.is_fold else math.nan
        self.failure = failure(end, self.system.departure or first, has_blown_up)

    def _followed(self, deadline: Deadline) -> BranchEnd:
        self.format.mix(0 * self.system.metric)
        saved = self.state()

        def solve(strength: float) -> float | None:
            nonlocal saved
            self.convergence, self.limit = Convergence(least_remainder=REMAINDERS[1]), None
            while not deadline.passed:
                self._step(strength, deadline)
                if self.system.has_failed:
                    self.restore(saved)
                    break
                if self.error <= self.aim or self.limit:
                    saved = self.state()
                    return self.response.at_the_peak
            return None

        return followed(solve)

    def _growth_rate(self, deadline: Deadline) -> float:
        """That of the most unstable mode, in the problem's own units; or 0."""
        if self.system.steepest <= 0 and not self.equation.growth:
            return 0.0
        saved, linear, unknown = self.state(), self.system.linear, self.format
        is_zero = unknown.function(linear.metric[0]).norm() <= linear.floor
        linear.floor, unknown.finer = linear.floor or VANISHING, unknown.mesh
        system = StabilitySearch(self.system, is_zero, self.random.fork("stability"))
        budget = Budget(ROUGHLY if is_zero else self._budget().truncation, math.inf)
        try:
            for _ in range(MODE_SWEEPS if is_zero and not unknown.is_direct else 1):
                unknown.sweep(system, budget, False, deadline)
        finally:
            self.restore(saved)
        return -system.lowest * self.equation.rate if system.share < -NEUTRAL else 0.0


def failure(end: BranchEnd, departure: Departure | None, has_blown_up: bool) -> str:
    """Why there is no solution, and what to do about it."""
    if end.is_fold:
        digits = max(2, 1 - math.floor(math.log10(1 - end.strength)))
        return (
            "no solution: as the terms that depend on u are raised from nothing, the steady state "
            f"ends in a fold at about {end.strength:.{digits}g} of their size, and none was found "
            "beyond it; weaken them, give another first guess as 'initial', or ask for 'time'"
        )
    cause = f"it found solutions only with up to {end.strength:.3g} of the terms that depend on u"
    cause = cause if end.strength else "the first guess, which is 0 by default, leads to none"
    if has_blown_up:
        cause = "from the first guess, u grows without bound"
    elif departure:
        point = describe_point(departure.point, 3)
        cause = f"{departure.source} has no finite value at u = {departure.u:.3g}, x = {point}"
    return (
        f"Newton's method did not converge, and there may be no steady solution: {cause}; "
        "give a better first guess as 'initial', or ask for 'time'"
    )


def _guide(
    equation: Equation,
    b: RightHandSide,
    start: Piecewise | None,
    tolerance: float,
    *,
    has_mesh: bool,
) -> RightHandSide:
    """What the first mesh resolves: b, or else a constant; and roughly the guess."""
    if not b.scale:
        one = constant_on_cells(equation.cells, b.function.device)
        one = equation.as_guide(one.times(start.norm() if start else 1), LOAD * tolerance)
        b = RightHandSide(one, LOAD * tolerance)
    if not (start and has_mesh):
        return b
    start = Piecewise([*map(_without_jumps, start.parts)])
    weight = min(tolerance / ROUGHLY, 1 / 2) * b.scale / (start.norm() or 1)
    terms = (1.0, b.outline.function), (weight, equation.as_guide(start, ROUGHLY))
    return RightHandSide(combined(terms, b.tolerance), b.tolerance)


def _without_jumps(guess: Separated) -> Separated:
    """The solution has none of them, so the mesh should not follow them."""
    axes = zip(guess.grid, sharp_places(guess, most=sys.maxsize), strict=True)
    return guess.on([Panels(own.edges[[0, -1]], BLURRED) if jumps else own for own, jumps in axes])
