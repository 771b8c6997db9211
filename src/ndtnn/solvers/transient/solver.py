"""The loop in time for M u′ + A u = b(t): propose a step, solve it, accept or reject it.

Times are fractions of the span. The format holds the Legendre coefficients of one step.
"""

import math
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import torch

from ndtnn.adaptivity.accumulation import AccumulatedError
from ndtnn.adaptivity.budget import DISCRETISATION, STORAGE
from ndtnn.adaptivity.steps import IDLE_STEPS, SHORTEST, StepController
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import physical_energy
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.breakdown import (
    NEAR,
    Breakdown,
    dies_out,
    singularity_ahead,
    time_left,
)
from ndtnn.solvers.transient.conservation import restore_mass
from ndtnn.solvers.transient.prediction import Trend
from ndtnn.solvers.transient.refitting import RefittedForcing
from ndtnn.solvers.transient.scaled_step import (
    ScaledStep,
    capped_rate,
    longest_under_growth,
    scaled_step,
)
from ndtnn.solvers.transient.scheme import InitialValueProblem, Scheme
from ndtnn.solvers.transient.stability import Stability
from ndtnn.solvers.transient.state import LARGEST, State, normalised
from ndtnn.solvers.transient.step_errors import add_solved_step, add_step_at_rest, reference_norms
from ndtnn.solvers.transient.step_forcing import FLOOR, ForcingIntegrator
from ndtnn.solvers.transient.step_solve import SolvedStep, StepSolver
from ndtnn.spaces.elements import Elements
from ndtnn.systems.nonlinear import Departure
from ndtnn.systems.time_step import shortened
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.trajectory import Step, Trajectory

SETTLED = 0.1  # Under constant data, a solution has settled if a step has fewer e-foldings.
# A first step's error is mostly that of the singularity at its start, which the second lacks.
PAST_THE_LAYER = 3  # So that one may be so many times as long.


class AcceptedStep(NamedTuple):
    """What was chosen for a step, so that a replay can choose the same."""

    stop: float
    layer_end: float
    layer_norm: float
    forcing_rate: float
    trend: Trend
    mesh: list[Elements] | None = None  # None at rest.
    stability: Stability = Stability()
    error_ratio: float = 0.0
    discretisation: float = 0.0  # It is 0 where it was not measured.


class TransientSolver:
    """`now`, `trajectory` and `errors` agree even if an `OutOfTimeError` breaks off a step."""

    spared_order = 0  # So many coefficients fewer than the tolerance usually asks for.

    def __init__(
        self, problem: InitialValueProblem, new_format: NewFormat, tolerance: float
    ) -> None:
        self.scheme = scheme = Scheme(problem, tolerance, self.spared_order)
        share = DISCRETISATION * scheme.tolerance
        self.format = new_format(scheme.shifted, scheme.guide, share, scheme.order)
        self.controller = StepController(scheme.order, problem.layer, problem.layer)
        self.now, self.trajectory = scheme.initial_state, Trajectory(problem.initial)
        self.errors = AccumulatedError({"data fit": problem.initial_error * bool(self.now.norm)})
        self.limit: str | None = None  # What has kept a step from its budget, if anything has.
        self.breakdown: Breakdown | None = None  # Why the solution ends early, if it does.
        self.accepted: list[AcceptedStep] = []  # Those of this process: a checkpoint has none.
        self._refitted, self._trend = RefittedForcing(scheme), Trend()
        self._accepted_format = self.format.state()

    def step(self, deadline: Deadline = NEVER) -> bool:
        """Take one step. False if the time ran out first."""
        if self.now.amplitude > LARGEST and min(self.now.slowest_rate, -self.now.growth) < 0:
            raise InputError(
                f"the solution grows past {LARGEST:.0e}, beyond the range of float64, after "
                f"{self.now.time:.0%} of the span; shorten time, or add a constant to reaction"
            )
        previous = self.scheme.mass_times(self.now.shape)
        step = self._propose(previous)
        self._guess(step, previous)
        # Only the first try starts so. After a failure, the linear solution is the safer start.
        if self.scheme.has_costly_sweeps:
            self._start_constant(step)
        for tries in count(1):
            layer = self.controller.layer_end, self.now.layer_norm
            chosen = AcceptedStep(step.stop, *layer, step.forcing.rate, self._trend)
            if step.is_at_rest:
                self._accept_at_rest(step)
                self.accepted.append(chosen)
                break
            solver = StepSolver(self.scheme, self.format, self.controller, self.now, self.steps)
            if (solved := solver.solve(step, deadline)) is None:
                self.format.restore(self._accepted_format)
                return False
            self.controller.end_layer(step.start, solved.stability.growth)
            if solved.has_failed and step.nonlinear:
                self.format.restore(self._accepted_format)
                if step.length < 2 * SHORTEST:
                    self._give_up(step.nonlinear.departure)
                    break
                self.controller.fail(step.start, step.stop, tries)
                if step.nonlinear.departure:  # The prediction itself may have left the domain.
                    self._trend = self._trend._replace(norms=())
                step = self._propose(previous)
                self._guess(step, previous)
                continue
            if solved.excess <= 1 or step.length < 2 * SHORTEST:
                self._accept(solved)
                chosen = chosen._replace(mesh=self.format.mesh, stability=solved.stability)
                self.accepted.append(
                    chosen._replace(
                        error_ratio=solved.error_ratio, discretisation=solved.discretisation
                    )
                )
                break
            self._reject(solved, tries)
            rejected, step = step, self._propose(previous)
            fraction = step.length / rejected.length
            self.format.mix(shortened(self.scheme.order, fraction, self.scheme.device))
        return True

    @property
    def steps(self) -> int:
        return len(self.trajectory.steps)

    @property
    def is_finished(self) -> bool:
        return self.now.time >= 1

    @property
    def ending(self) -> str | None:
        """Why no further step can be taken before the final time, if that is so."""
        if self.breakdown:
            return self.breakdown.kind
        return "stalled" if self.controller.has_stalled else None

    @property
    def description(self) -> str:
        return f"steps of order {self.scheme.order} in {self.format.description}"

    @property
    def forcing(self) -> Forcing:
        return self._refitted.forcing

    def function(self) -> Piecewise:
        """The solution at the last step's end."""
        return self.now.function()

    def energy(self) -> float:
        """½⟨u, Au⟩ − ⟨u, b⟩ at the last step's end, in the problem's own units. NaN before it."""
        scheme, now, shape = self.scheme, self.now, self.now.shape
        if scheme.equation.sources:  # That is not the energy of an equation whose b depends on u.
            return math.nan
        if not now.amplitude or not self.steps:
            return math.nan if now.amplitude else 0.0
        stored = now.decay_rate / scheme.speed * shape.inner(scheme.mass_times(shape).function) / 2
        loads = self.forcing.profiles_at(now.time * self.forcing.span)
        work = sum(weight * load(shape) for weight, load in loads) / now.amplitude
        return physical_energy(scheme.equation, now.amplitude, stored - work)

    def state(self) -> dict[str, Any]:
        return {
            "now": self.now.state(),
            "trajectory": self.trajectory.state(),
            "errors": self.errors.state(),
            "controller": self.controller.state(),
            "format": self._accepted_format,
            "refits": list(self._refitted.history),
            "limit": self.limit,
            "trend": list(self._trend),
            "breakdown": self.breakdown and list(self.breakdown),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Into a solver that has taken no step."""
        now, trajectory = State.from_state(state["now"]), Trajectory.from_state(state["trajectory"])
        now = replace(now, lift=self.forcing.lift(now.time))
        self.now, self.trajectory, self.limit = now, trajectory, state["limit"]
        self._trend = Trend(*state.get("trend", ()))
        self.breakdown = Breakdown(*state["breakdown"]) if state.get("breakdown") else None
        self.errors = AccumulatedError.from_state(state["errors"])
        self.controller = StepController.from_state(state["controller"])
        self._accepted_format = state["format"] or self._accepted_format
        self.format.restore(self._accepted_format)
        for arguments in state["refits"]:
            self._refitted.refit(*arguments)

    def _propose(self, previous: RightHandSide) -> ScaledStep:
        """The controller's step, cut short where the forcing needs it, with data that fit on it."""
        now, controller = self.now, self.controller
        proposed = controller.propose(now.time, self.scheme.kinks)
        if (longest := longest_under_growth(now, self.forcing)) < proposed - now.time:
            proposed = now.time + min(longest, (proposed - now.time) / 2)
        trend = capped_rate(now.observed_rate, now, proposed - now.time)
        while True:
            integrator = ForcingIntegrator(self.forcing, self.scheme, now, controller.layer_end)
            stop, rate = integrator.longest_step(proposed, trend)
            if stop < proposed and controller.detect_jump(now.time, stop - now.time):
                continue
            forcing = integrator.integrate(stop, rate)
            # Unforced, the solution may end the step far smaller than it began.
            e_foldings = 0.0 if forcing.loads else now.decay_rate * (stop - now.time)
            norm = integrator.norm * math.exp(-e_foldings)
            if not self._refitted.improve(forcing.fit_errors, now.time, norm):
                return scaled_step(
                    self.scheme, now, previous, forcing, controller.layer_end, self._trend
                )

    def _guess(self, step: ScaledStep, previous: RightHandSide) -> None:
        """The last step has left its end value in the format, with a norm of one under M.

        That serves a linear step. For Newton's method it has left its other coefficients as well.
        """
        scheme, norm = self.scheme, math.sqrt(abs(self.now.shape.inner(previous.function)))
        mixing = torch.ones_like(scheme.rule.end).diag()
        if step.nonlinear:
            mixing = self._trend.continued(scheme.order, step.length, step.rate, scheme.device)
        self.format.mix(self.now.amplitude / step.scale * norm * mixing)

    def _start_constant(self, step: ScaledStep) -> None:
        """A format that holds nothing yet starts from the present value."""
        if step.nonlinear and not self.format.mesh:
            start = self.now.shape.times(self.now.amplitude / step.scale)
            self.format.start_constant(start, is_forced=bool(step.forcing.loads))

    def _give_up(self, departure: Departure | None) -> None:
        """Not even the shortest step has a solution."""
        if not departure:
            self.limit, self.controller.idle_steps = "convergence", IDLE_STEPS
        elif self.steps:
            self.breakdown = Breakdown.outside(departure)
        else:
            raise InputError(
                f"{departure.source} is not finite at the start, where u is {departure.u:.3g}; "
                "change the formula, or give an `initial` at which it has a value"
            )

    def _look_ahead(self, step: ScaledStep, before: State) -> None:
        """Go at most halfway to a singularity, and end close to it unless the data change first."""
        now, problem = self.now, self.scheme.problem
        left = time_left(before.growth, now.growth, step.length)
        if not step.nonlinear or math.isinf(left):
            return
        reach = max(left, 1 / now.growth)  # A rate that is still slight may rise by chance.
        self.controller.length = min(self.controller.length, max(reach / 2, SHORTEST))
        if reach > NEAR * now.time:
            return
        integrator = ForcingIntegrator(self.forcing, self.scheme, before, self.controller.layer_end)
        if (past := now.time + 2 * left) < 1 and integrator.longest_step(past, 0.0)[0] >= past:
            time = problem.start + problem.forcing.span * (now.time + left)
            self.breakdown = singularity_ahead(step.nonlinear, time)

    def _reject(self, solved: SolvedStep, tries: int) -> None:
        step = solved.step
        if step.start < self.controller.layer_end and not (self.now.layer_norm or step.nonlinear):
            # A step that is too long still ends about right, since the method is L-stable.
            self.now = replace(self.now, layer_norm=step.end_scale * solved.end_norm)
        self.controller.reject(step.start, step.stop, solved.excess, tries)

    def _accept(self, solved: SolvedStep) -> None:
        """Whatever may run out of time comes first. `_record` is the last such, and is atomic."""
        step, sweep, end = solved.step, solved.sweep, self.scheme.rule.end
        if self.scheme.is_density:
            lost = restore_mass(self.format, step.system, self.scheme.mass_of_one)
            # What is lost in a step that outlasts all mixing has the density's own shape.
            lost /= max(step.system.length * self.scheme.equation.scales.gap, 1)
            solved = solved._replace(truncation=max(solved.truncation, lost))
        norm = math.sqrt(float(sweep.gram.trace())) or 1
        coefficients = self.format.functions(torch.ones_like(end).diag() / norm)
        before, after = self.now, self._state_after(solved)
        kept = torch.ones_like(end).diag() * bool(step.nonlinear)  # For `_guess`.
        kept[0] = end
        self.format.mix(kept / (math.sqrt(solved.end_mass) or 1))
        if self.scheme.equation.sources and after.amplitude:  # A front may have moved.
            self.format.coarsen(after.shape, is_timed=bool(self.forcing.edges))
        accepted_format = self.format.state()
        share = min(1, sweep.size / norm)
        dropped = self._record(step, step.scale * norm, coefficients, STORAGE * share) / share

        self.now, self._accepted_format = after, accepted_format
        self.limit = solved.limit or self.limit
        local = add_solved_step(self.errors, self.scheme, solved, before, after, dropped)
        self.errors.end_step(local, in_layer=self.controller.in_layer(step.stop))
        is_settled = not self.scheme.is_timed and after.observed_rate * step.length < SETTLED
        if step.nonlinear:  # A front keeps moving under constant data, and with a constant norm.
            self._trend = Trend.of(sweep.gram, step.length, step.rate)
            is_settled &= math.hypot(*self._trend.norms[1:]) < self.scheme.tolerance
        was_retried = step.nonlinear and not self.controller.last_step and step.start
        self.controller.accept(step.start, step.stop, solved.excess, is_settled=is_settled)
        is_past_the_layer = not (step.start or self.controller.in_layer(step.stop))
        if self.scheme.has_costly_sweeps and is_past_the_layer and self._trend.is_singular:
            self.controller.length = max(self.controller.length, PAST_THE_LAYER * step.length)
        if was_retried and after.stiffness > before.stiffness > 0:
            self.controller.follow(before.stiffness / after.stiffness)
        self._look_ahead(step, before)

    def _accept_at_rest(self, step: ScaledStep) -> None:
        after = self.now.moved_to(
            step.stop, self.now.shape, 0.0, step.end_offset, self.forcing.lift(step.stop)
        )
        ones = (Separated.one(part.grid) for part in self.now.shape.parts)
        trains = [replace(one, cores=as_train(one.cores)) for one in ones]
        self._record(step, 0.0, trains, 1.0)

        self.now = after
        local = add_step_at_rest(self.errors, self.scheme, step, after)
        self.errors.end_step(local, in_layer=False)
        self.controller.accept(step.start, step.stop, 0.0, is_settled=False)

    def _state_after(self, solved: SolvedStep) -> State:
        scheme, now, step = self.scheme, self.now, solved.step
        norm, shape = normalised(self.format.function(scheme.rule.end))
        # While A is semidefinite, a negative quotient is roundoff, which a long span would inflate.
        shifted_rate = max(scheme.speed * solved.end_quotient, 0.0)
        decay_rate = shifted_rate - scheme.growth
        slowest_rate = min(now.slowest_rate, decay_rate)
        if not scheme.equation.is_symmetric:
            # A drift changes the quotient either way, and may focus u so that its norm grows.
            slowest_rate = 0.0 if scheme.is_density else scheme.error_rate(decay_rate)
            unclamped = scheme.speed * solved.end_quotient - scheme.growth
            decay_rate = max(unclamped, min(decay_rate, now.observed_rate))
        # An error in the rate builds up, unless forcing renews a solution that would decay.
        remembers = not step.is_forced or now.slowest_rate < 0
        lift = self.forcing.lift(step.stop)
        amplitude, extinct = norm * step.end_scale, now.extinct
        if step.nonlinear and 0 < amplitude < FLOOR * now.peak_amplitude and not extinct:
            extinct = FLOOR * now.peak_amplitude * dies_out(step.nonlinear)
        amplitude *= amplitude >= scheme.tolerance * extinct
        after = replace(
            now.moved_to(step.stop, shape, amplitude, step.end_offset, lift),
            decay_rate=decay_rate,
            slowest_rate=slowest_rate,
            e_foldings=now.e_foldings + remembers * shifted_rate * step.length,
            floor=max(step.forcing.floor * math.exp(-step.e_foldings), extinct),
            extinct=extinct,
            growth=solved.stability.growth,
            stiffness=solved.stability.stiffness,
        )
        first, last = reference_norms(scheme, step, now, after)
        fall = math.log(first) - math.log(last) if first and last else 0.0
        return replace(after, observed_rate=fall / step.length)

    def _record(
        self, step: ScaledStep, scale: float, coefficients: list[Separated], share: float
    ) -> float:
        """Append the step, rounded to a `share` of the tolerance. Returns what that dropped."""
        span, offset = self.forcing.span, tuple(step.forcing.offset.tolist())
        fluxes = self._fluxes(step, scale, coefficients)
        stored = Step(step.stop * span, step.rate / span, scale, offset, fluxes)
        return self.trajectory.append(stored, coefficients, share * self.scheme.tolerance)

    def _fluxes(
        self, step: ScaledStep, scale: float, coefficients: list[Separated]
    ) -> list[list[float]]:
        """As in `Step`. There is an offset only where no rule pulls on u."""
        meter, system = self.scheme.problem.flux_meter, step.system
        if not meter or not scale:
            return [[0.0] * self.scheme.order] * (meter.rules if meter else 0)
        polynomials = [own.times(scale / step.scale) for own in coefficients]
        pairs = zip(system.loads, system.shares.T / system.length, strict=True)
        loads = [(load, shares / load.scale) for load, shares in pairs]
        sources = step.nonlinear.series(system.length) if step.nonlinear else ()
        fluxes = meter(polynomials, loads, system.inertia / system.length, sources)
        return list((step.scale * fluxes).tolist())
