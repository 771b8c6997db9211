"""Solving one step: its error budget, the sweeps that meet it, and the step's local error."""

import math
from typing import NamedTuple

from ndtnn.adaptivity.budget import DISCRETISATION, TIME_STEP, TRUNCATION, Budget
from ndtnn.adaptivity.steps import StepController, local_error
from ndtnn.adaptivity.stopping import REMAINDERS, SETTLED, Convergence, Sweep
from ndtnn.clock import Deadline
from ndtnn.equations.forcing_term import BRACKET
from ndtnn.formats.base import Format
from ndtnn.solvers.transient.scaled_step import LEAD, ScaledStep
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.stability import Stability, stability_of
from ndtnn.solvers.transient.state import State
from ndtnn.tensors.precision import EPSILON
from ndtnn.tensors.quadrature import legendre

USUAL_STEPS = 15  # The truncation's share is for all steps together, and their number is unknown.
COARSEST = 100  # In an initial layer, the elements may leave up to so many times their share.
COARSEST_UNDER_DRIFT = 10
LOOSEST_UNDER_DRIFT = 0.1  # That factor loosens no tolerance beyond this one.
# Beside an offset, u may be far smaller than the unknown, and the budget shrinks with it.
TIGHTENING = (1e-3, 0.1)  # The least factor, and the factor if u is zero.
# Error ratios that end the sweeps: after a train's first with a source in u, and after any other.
HOPELESS = (30, 2)
MAX_SWEEPS = 30
LEFT_BY_A_FIRST_SWEEP = 0.03  # About the most iteration error, in a long step of a linear problem.
CHECKED_EVERY = 6  # Where sweeps are costly, only one step in so many checks its first sweep.
JUMP = 4  # Of the tolerance: a larger jump of u at a step's start is no noise of the solves.
MOST_OUTRUN = 2 * LEAD  # The e-foldings by which a mode may outgrow a step's exponential.
GUIDE_RANGE = 1e30  # Of the guide's size against the unknown's, so that squares stay finite.


def _left_by(first: Sweep, second: Sweep) -> float:
    """A sweep's iteration error. The next one's change also has what the bonds had dropped."""
    return math.sqrt(max(second.change**2 - first.truncation**2, (second.change / 3) ** 2))


class SolvedStep(NamedTuple):
    """The errors are relative to `sweep.size`. The coefficients themselves are in the format."""

    step: ScaledStep
    sweep: Sweep  # The last one.
    error_ratio: float  # The local error over the one that is allowed.
    truncation: float  # By the ranks and the iteration.
    discretisation: float  # By the elements.
    limit: str | None  # What kept the sweeps from meeting the budget, if anything did.
    stability: Stability = Stability()

    @property
    def has_failed(self) -> bool:
        """Whether Newton's method found no solution."""
        return self.error_ratio == math.inf

    @property
    def excess(self) -> float:
        """The error ratio; or more, as if it were one, if the step damps an unstable mode."""
        step = self.step
        if not step.nonlinear or not self.stability.stiffness:
            return self.error_ratio
        outrun = max(self.stability.growth + step.rate, 0) * step.length / MOST_OUTRUN
        return max(self.error_ratio, min(outrun, GUIDE_RANGE) ** len(step.system.shares))

    @property
    def end_norm(self) -> float:
        """Of the polynomial at the step's end, as the errors are measured."""
        end = self.step.system.rule.end
        return math.sqrt(max(float(end @ self.sweep.gram @ end), 0))

    @property
    def end_mass(self) -> float:
        """⟨p, M p⟩ at the step's end."""
        system = self.step.system
        return max(float(system.rule.end @ system.masses @ system.rule.end), 0)

    @property
    def end_quotient(self) -> float:
        """⟨p, A p⟩ / ⟨p, M p⟩ at the step's end, to which only A's symmetric part contributes."""
        end = self.step.system.rule.end
        return float(end @ self.sweep.energies @ end) / (self.end_mass or 1)


class StepSolver(NamedTuple):
    """Solves steps from the state `now`, which follows `steps` accepted steps."""

    scheme: Scheme
    format: Format
    controller: StepController
    now: State
    steps: int

    def solve(self, step: ScaledStep, deadline: Deadline) -> SolvedStep | None:
        """Sweep until the budget is met, or the step is plainly too long. None if time runs out."""
        budget, convergence, tolerance = self.budget(step), Convergence(), self.scheme.tolerance
        allowed, blur = self.allowed(step, self.now.stiffness), 0.0
        # Early in a layer the elements' error does not last, so it is not worth an indicator.
        ignores_elements = budget.discretisation > COARSEST * DISCRETISATION * tolerance / 3
        system = step.nonlinear or step.system
        if self.starts_from_the_linear_step(step):
            self.format.sweep(step.system, budget, False, deadline)
        convergence.first_remainder, first = self._first_remainder(), None
        for sweeps in range(1, MAX_SWEEPS + 1):
            is_first = sweeps == 1 and not self.format.is_direct
            is_early = sweeps == 1 and not self._indicates_at_once(step, budget)
            indicate = not (ignores_elements or is_early) and convergence.needs_indicator(budget)
            if step.nonlinear:  # An earlier sweep's poor iterates say nothing of the solution.
                step.nonlinear.steepest = -math.inf
            if (sweep := self.format.sweep(system, budget, indicate, deadline)) is None:
                return None
            has_failed = not (sweep.is_converged or is_first) or not math.isfinite(sweep.size)
            if step.nonlinear and (has_failed or step.nonlinear.is_lost):
                return SolvedStep(step, sweep, math.inf, 1.0, 1.0, "convergence")
            # After a large change, a mesher waits for another sweep before it refines.
            if is_first and not (step.nonlinear or sweep.discretisation > budget.discretisation):
                convergence.discount_first_solve(sweep)
            self.format.review(convergence, sweep, budget)
            if (first := first or sweep).change and sweeps == len(convergence.changes) == 2:
                self.format.first_remainder = _left_by(first, sweep) / first.change
            if convergence.is_refining and 0 < self.format.first_remainder < REMAINDERS[0]:
                convergence.first_remainder = REMAINDERS[0]  # A finer mesh converges as this did.
            if ignores_elements and math.isinf(convergence.discretisation):
                convergence.discretisation = 0.0
            norms = sweep.gram.diagonal().clamp_min(0).sqrt().tolist()
            error = local_error(norms, step.forcing.tail_ratio) / sweep.size
            if sweep.limit:  # Truncation blurs the coefficients, however short the step is.
                blur = max(blur, sweep.truncation)
                allowed = max(allowed, blur)
            is_rough = is_first and step.nonlinear
            is_hopeless = sweep.is_converged and error > HOPELESS[0 if is_rough else 1] * allowed
            if convergence.meets(budget) or convergence.limit or is_hopeless:
                break
        assert sweep

        stability = Stability()
        if step.nonlinear:
            stability = stability_of(step.nonlinear, self.scheme, step.length)
            allowed = max(min(allowed, self.allowed(step, stability.stiffness)), blur)
        if error <= allowed and self._may_hide_a_transient(step, stability):
            error = max(error, self._jump_at_start(step, sweep, budget))
        discretisation = convergence.discretisation
        if math.isinf(discretisation):
            # No indicator can be trusted. At a limit, truncation drowns it and is the larger error.
            fallback = sweep.truncation if sweep.limit else 1.0
            blurred = convergence.indicator
            discretisation = max(sweep.change, blurred if math.isfinite(blurred) else fallback)
        truncation = math.hypot(sweep.truncation, convergence.iteration)
        error += (self._rise(step, sweep) - 1) * math.hypot(error, truncation, discretisation)
        errors = error / allowed, truncation, discretisation
        return SolvedStep(step, sweep, *errors, convergence.limit, stability)

    def starts_from_the_linear_step(self, step: ScaledStep) -> bool:
        """The format holds nothing yet, and zero may be far off or outside a source's domain."""
        is_first = not (self.steps or self.format.sweeps)
        return bool(step.nonlinear and is_first and step.system.shares.any())

    def _indicates_at_once(self, step: ScaledStep, budget: Budget) -> bool:
        """Whether a step's first sweep comes close enough for the elements' indicator."""
        if step.nonlinear:
            return self.format.is_direct or bool(self._first_remainder())
        is_close = self.format.is_direct or SETTLED * budget.truncation > LEFT_BY_A_FIRST_SWEEP
        return is_close and bool(self.format.sweeps)  # A run's first try often fails.

    def _first_remainder(self) -> float | None:
        """Over many axes, a second sweep doubles the cost and seldom finds anything."""
        is_trusted = self.steps % CHECKED_EVERY or not self.steps  # An earlier try has checked it.
        return self.format.first_remainder if self.scheme.has_costly_sweeps and is_trusted else None

    def allowed(self, step: ScaledStep, stiffness: float) -> float:
        damping = self.controller.damping(step.start, step.stop, stiffness)
        return TIME_STEP * self.scheme.tolerance * damping

    def _rise(self, step: ScaledStep, sweep: Sweep) -> float:
        """The size that errors are relative to, over the norm where the tolerance starts to hold.

        From rest, a solution may grow by many decades in a step that outlasts its age.
        """
        if not self.scheme.is_geometric or step.length <= self.controller.age(step.start):
            return 1.0
        share = max(self.controller.layer_end - step.start, 0) / step.length
        first = legendre(sweep.gram.new_tensor([2 * share - 1]), len(sweep.gram))[0]
        norm = math.sqrt(max(float(first @ sweep.gram @ first), 0))
        return max(sweep.size / max(norm, step.system.floor, EPSILON * sweep.size), 1.0)

    def _may_hide_a_transient(self, step: ScaledStep, stability: Stability) -> bool:
        """Data that change may start one. A stiff source may, or may give the step another root."""
        is_stiff = max(stability.stiffness, self.now.stiffness) * step.length > 1
        return is_stiff or (self.scheme.is_timed and step.start >= self.controller.layer_end)

    def budget(self, step: ScaledStep) -> Budget:
        scheme, now = self.scheme, self.now
        tightening = max(now.norm, now.layer_norm) / now.amplitude if now.amplitude else 1.0
        tightening = min(max(tightening, TIGHTENING[0]), 1.0) if tightening else TIGHTENING[1]
        tolerance = scheme.tolerance * tightening
        # Errors add in squares. Half of the sum is shared out by length, and half by number.
        share = math.sqrt((step.length + 1 / (USUAL_STEPS + self.steps)) / 2)
        surviving = scheme.surviving_detail(self.controller.layer_end - step.stop)
        surviving = max(surviving, self.controller.surviving(step.stop))
        if not scheme.equation.is_symmetric:  # Unwatched elements could misplace mass for good.
            least = min(scheme.tolerance / LOOSEST_UNDER_DRIFT, 1)
            surviving = max(surviving, 1 / COARSEST_UNDER_DRIFT, least)
        decayed = 1.0 if step.is_forced else now.amplitude / (now.peak_amplitude or 1)
        guide = scheme.guide.scale / step.scale * decayed
        return Budget(
            max(TRUNCATION * share * tolerance, scheme.rounding / 3),
            DISCRETISATION * tolerance / max(surviving, 1 / COARSEST),
            min(max(guide, 1 / GUIDE_RANGE), GUIDE_RANGE),
        )

    def _jump_at_start(self, step: ScaledStep, sweep: Sweep, budget: Budget) -> float:
        """A transient that is far shorter than the step shows in no coefficient, but as a jump.

        Each kink in the data starts one, so there the jump counts as far down as it can be told.
        """
        scheme, now, start = self.scheme, self.now, self.scheme.rule.start
        shift = (float(start @ step.forcing.offset) - now.offset) / step.scale
        after = self.format.function(start).plus(shift)
        lift = scheme.problem.forcing.lift(now.time + 2 * BRACKET)
        after = after.added(lift, 1 / step.scale).added(now.lift, -1 / step.scale)
        jump = after.distance(now.shape.times(now.amplitude / step.scale)) / sweep.size
        noise = budget.truncation if scheme.kinks else scheme.tolerance
        return jump if jump > JUMP * noise else 0.0
