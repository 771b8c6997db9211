"""The loop in time for M u′ + A u = b(t): propose a step, solve it, accept or reject it.

Times are fractions of the span. The format holds the Legendre coefficients of one step.
"""

import math
from dataclasses import replace
from itertools import count
from typing import Any

import torch

from ndtnn.adaptivity.accumulation import AccumulatedError
from ndtnn.adaptivity.budget import DISCRETISATION, STORAGE
from ndtnn.adaptivity.steps import SHORTEST, StepController
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import physical_energy
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.conservation import restore_mass
from ndtnn.solvers.transient.refitting import RefittedForcing
from ndtnn.solvers.transient.scaled_step import (
    ScaledStep,
    capped_rate,
    longest_under_growth,
    scaled_step,
)
from ndtnn.solvers.transient.scheme import InitialValueProblem, Scheme
from ndtnn.solvers.transient.state import LARGEST, State, normalised
from ndtnn.solvers.transient.step_errors import add_solved_step, add_step_at_rest, reference_norms
from ndtnn.solvers.transient.step_forcing import ForcingIntegrator
from ndtnn.solvers.transient.step_solve import SolvedStep, StepSolver
from ndtnn.systems.time_step import shortened
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.trajectory import Step, Trajectory

SETTLED = 0.1  # Under constant data, a solution has settled if a step has fewer e-foldings.


class TransientSolver:
    """`now`, `trajectory` and `errors` agree even if an `OutOfTimeError` breaks off a step."""

    def __init__(
        self, problem: InitialValueProblem, new_format: NewFormat, tolerance: float
    ) -> None:
        self.scheme = scheme = Scheme(problem, tolerance)
        share = DISCRETISATION * scheme.tolerance
        self.format = new_format(scheme.shifted, scheme.guide, share, scheme.order)
        self.controller = StepController(scheme.order)
        self.now, self.trajectory = scheme.initial_state, Trajectory(problem.initial)
        self.errors = AccumulatedError({"data fit": problem.initial_error * bool(self.now.norm)})
        self.limit: str | None = None  # What has kept a step from its budget, if anything has.
        self._refitted = RefittedForcing(scheme)
        self._accepted_format = self.format.state()

    def step(self, deadline: Deadline = NEVER) -> bool:
        """Take one step. False if the time ran out first."""
        if self.now.amplitude > LARGEST and self.now.slowest_rate < 0:
            raise InputError(
                f"the solution grows past {LARGEST:.0e}, beyond the range of float64, after "
                f"{self.now.time:.0%} of the span; shorten time, or add a constant to reaction"
            )
        previous = self.scheme.mass_times(self.now.shape)
        step = self._propose(previous)
        self._guess_constant(step, previous)
        for tries in count(1):
            if step.is_at_rest:
                self._accept_at_rest(step)
                break
            solver = StepSolver(self.scheme, self.format, self.controller, self.now, self.steps)
            if (solved := solver.solve(step, deadline)) is None:
                self.format.restore(self._accepted_format)
                return False
            if solved.error_ratio <= 1 or step.length < 2 * SHORTEST:
                self._accept(solved)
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
    def has_stalled(self) -> bool:
        return self.controller.has_stalled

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
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Into a solver that has taken no step."""
        now, trajectory = State.from_state(state["now"]), Trajectory.from_state(state["trajectory"])
        now = replace(now, lift=self.forcing.lift(now.time))
        self.now, self.trajectory, self.limit = now, trajectory, state["limit"]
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
                return scaled_step(self.scheme, now, previous, forcing, controller.layer_end)

    def _guess_constant(self, step: ScaledStep, previous: RightHandSide) -> None:
        """The last step has left its end value in the format, with a norm of one under M."""
        norm = math.sqrt(abs(self.now.shape.inner(previous.function)))
        identity = torch.ones_like(self.scheme.rule.end).diag()
        self.format.mix(self.now.amplitude / step.scale * norm * identity)

    def _reject(self, solved: SolvedStep, tries: int) -> None:
        step = solved.step
        if step.start < self.controller.layer_end and not self.now.layer_norm:
            # A step that is too long still ends about right, since the method is L-stable.
            self.now = replace(self.now, layer_norm=step.end_scale * solved.end_norm)
        self.controller.reject(step.start, step.stop, solved.error_ratio, tries)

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
        keep_end = torch.zeros_like(sweep.gram)
        keep_end[0] = end / (math.sqrt(solved.end_mass) or 1)
        self.format.mix(keep_end)
        if self.scheme.equation.sources and after.amplitude:  # A front may have moved.
            self.format.coarsen(after.shape)
        accepted_format = self.format.state()
        share = min(1, sweep.size / norm)
        dropped = self._record(step, step.scale * norm, coefficients, STORAGE * share) / share

        self.now, self._accepted_format = after, accepted_format
        self.limit = solved.limit or self.limit
        local = add_solved_step(self.errors, self.scheme, solved, before, after, dropped)
        self.errors.end_step(local, in_layer=self.controller.in_layer(step.stop))
        is_settled = not self.forcing.edges and after.observed_rate * step.length < SETTLED
        self.controller.accept(step.start, step.stop, solved.error_ratio, is_settled=is_settled)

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
        after = replace(
            now.moved_to(step.stop, shape, norm * step.end_scale, step.end_offset, lift),
            decay_rate=decay_rate,
            slowest_rate=slowest_rate,
            e_foldings=now.e_foldings + remembers * shifted_rate * step.length,
            floor=step.forcing.floor * math.exp(-step.e_foldings),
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
        return list(
            (step.scale * meter(polynomials, loads, system.inertia / system.length)).tolist()
        )
