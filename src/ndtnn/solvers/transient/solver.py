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
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.breakdown import NEAR, Breakdown, singularity_ahead, time_left
from ndtnn.solvers.transient.conservation import restore_mass
from ndtnn.solvers.transient.measurements import energy_at, fluxes_over
from ndtnn.solvers.transient.next_state import state_after
from ndtnn.solvers.transient.prediction import Trend
from ndtnn.solvers.transient.proposal import proposed_forcing
from ndtnn.solvers.transient.refitting import RefittedForcing
from ndtnn.solvers.transient.scaled_step import ScaledStep, scaled_step
from ndtnn.solvers.transient.scheme import InitialValueProblem, Scheme
from ndtnn.solvers.transient.stability import Stability
from ndtnn.solvers.transient.state import LARGEST, State
from ndtnn.solvers.transient.step_errors import add_solved_step, add_step_at_rest
from ndtnn.solvers.transient.step_forcing import ForcingIntegrator
from ndtnn.solvers.transient.step_solve import SolvedStep, StepSolver
from ndtnn.spaces.elements import Elements
from ndtnn.systems.nonlinear import Departure
from ndtnn.systems.time_step import shortened
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import legendre
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.trajectory import Step, Trajectory

SETTLED = 0.1  # Under constant data, a solution has settled if a step has fewer e-foldings.
# A first step's error is mostly that of the singularity at its start, which the second lacks.
PAST_THE_LAYER = 3  # So that one may be so many times as long.


class AcceptedStep(NamedTuple):
    """What was chosen for a step, so that a replay can choose the same."""

    stop: float
    layer_end: float
    age: float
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
        self._new_format = new_format
        self._make_format()
        self.controller = scheme.new_controller()
        self.now, self.trajectory = scheme.initial_state, Trajectory(problem.initial)
        self.errors = AccumulatedError({"data fit": problem.initial_error * bool(self.now.norm)})
        self.limit: str | None = None  # What has kept a step from its budget, if anything has.
        self.breakdown: Breakdown | None = None  # Why the solution ends early, if it does.
        self.accepted: list[AcceptedStep] = []  # Those of this process: a checkpoint has none.
        self._refitted, self._trend = RefittedForcing(scheme), Trend()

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
            layer = self.controller.layer_end, self.controller.age(step.start), self.now.layer_norm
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
        if not self.steps and self.now.amplitude:
            return math.nan
        return energy_at(self.scheme, self.now, self.forcing)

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
        if self.controller.order != self.scheme.order:  # An earlier release has chosen another.
            self.scheme.order = self.controller.order
            self._make_format()
        self._accepted_format: dict[str, Any] = state["format"] or self._accepted_format
        self.format.restore(self._accepted_format)
        for arguments in state["refits"]:
            self._refitted.refit(*arguments)

    def _make_format(self) -> None:
        scheme, share = self.scheme, DISCRETISATION * self.scheme.tolerance
        self.format = self._new_format(scheme.shifted, scheme.guide, share, scheme.order)
        self._accepted_format = self.format.state()

    def _propose(self, previous: RightHandSide) -> ScaledStep:
        forcing = proposed_forcing(self.scheme, self.controller, self.now, self._refitted)
        layer_end, age = self.controller.layer_end, self.controller.age(self.now.time)
        return scaled_step(self.scheme, self.now, previous, forcing, layer_end, age, self._trend)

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
            late = self._value_in(step, min(step.stop, self.controller.layer_end)).norm()
            self.now = replace(self.now, layer_norm=min(late, step.end_scale * solved.end_norm))
        self.controller.reject(step.start, step.stop, solved.excess, tries)

    def _value_in(self, step: ScaledStep, time: float) -> Piecewise:
        """u at a time within the step that the format holds."""
        elapsed, offset = time - step.start, step.forcing.offset
        (values,) = legendre(offset.new_tensor([2 * elapsed / step.length - 1]), len(offset))
        unknown = self.format.function(values).times(step.scale * math.exp(-step.rate * elapsed))
        return unknown.plus(float(values @ offset)).added(self.forcing.lift(time))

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
        before = self.now
        after = state_after(self.scheme, before, solved, self.format.function(end), self.forcing)
        lasting = solved.discretisation * self.controller.surviving(step.stop)
        layer_error = max(before.layer_error, lasting) * self.controller.in_layer(step.stop)
        after = replace(after, layer_error=layer_error)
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
        self._choose_next_length(solved, before)
        self._look_ahead(step, before)

    def _choose_next_length(self, solved: SolvedStep, before: State) -> None:
        step, after = solved.step, self.now
        is_settled = not self.scheme.is_timed and after.observed_rate * step.length < SETTLED
        if step.nonlinear:  # A front keeps moving under constant data, and with a constant norm.
            self._trend = Trend.of(solved.sweep.gram, step.length, step.rate)
            is_settled &= math.hypot(*self._trend.norms[1:]) < self.scheme.tolerance
        was_retried = step.nonlinear and not self.controller.last_step and step.start
        self.controller.accept(step.start, step.stop, solved.excess, is_settled=is_settled)
        is_past_the_layer = not (step.start or self.controller.in_layer(step.stop))
        if self.scheme.has_costly_sweeps and is_past_the_layer and self._trend.is_singular:
            self.controller.length = max(self.controller.length, PAST_THE_LAYER * step.length)
        if was_retried and after.stiffness > before.stiffness > 0:
            self.controller.follow(before.stiffness / after.stiffness)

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

    def _record(
        self, step: ScaledStep, scale: float, coefficients: list[Separated], share: float
    ) -> float:
        """Append the step, rounded to a `share` of the tolerance. Returns what that dropped."""
        span, offset = self.forcing.span, tuple(step.forcing.offset.tolist())
        fluxes = fluxes_over(self.scheme, step, scale, coefficients)
        stored = Step(step.stop * span, step.rate / span, scale, offset, fluxes)
        return self.trajectory.append(stored, coefficients, share * self.scheme.tolerance)
