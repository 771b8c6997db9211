"""A problem in time on one lattice, from the start to the end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from torch import Tensor

from ndtnn.adaptivity.steps import INITIAL_LAYER
from ndtnn.clock import Deadline
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.grids.forcing import NodalForcing
from ndtnn.grids.line import nodal_values
from ndtnn.grids.model import GridModel
from ndtnn.grids.separation import Separator
from ndtnn.planning.initial_layer import initial_layer
from ndtnn.planning.plan import Plan
from ndtnn.planning.timed_coefficients import timed_coefficients
from ndtnn.problem.parameters import is_far
from ndtnn.results.families import TimeFamily
from ndtnn.results.grid_solution import GridSolution, Setting, keep_residuals, reconstructed
from ndtnn.results.solution import Metrics
from ndtnn.runs.comparisons import (
    BEFORE_THE_END,
    ENDED_BY_NOISE,
    GAPS,
    LOOSEST,
    SCATTER,
    TIGHTEST,
    Comparison,
    are_alike,
    gap_for,
    tightest,
)
from ndtnn.runs.grid.question import Answer, Question
from ndtnn.runs.grid.sources import loads_at
from ndtnn.runs.transient import ATTEMPTS, BUILDS_UP, clock_set_back, cut_short
from ndtnn.solvers.eigen import slowest_decay
from ndtnn.solvers.steady import SteadySolver
from ndtnn.solvers.transient.replay import Replay
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.solvers.transient.step_forcing import FLOOR
from ndtnn.solvers.transient.step_sources import SLACK
from ndtnn.systems.eigenproblem import ROUGHLY
from ndtnn.systems.time_step import NEAR_ZERO
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.trajectory import Trajectory

# Of the span. Two lattices are compared at these times, which are not round since a jump's may be,
SHARES = (1.01 * INITIAL_LAYER, 0.031, 0.107, 0.317, 0.613, 1.0)
STEP_ENDS = 6  # and at the ends of up to so many steps, which crowd where the data change.
INVERSE_ITERATIONS = 3
CLOSER = 4  # As a halved spacing lowers the error of a lattice.


class Transient(Question):
    """From lattice to lattice it carries the steps' tolerance, the slowest rate and the courses."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        plan, model, carried = self.plan, self.model, self.carried
        assert plan.case.interval and plan.initial
        self.interval, initial = plan.case.interval, plan.initial
        self.separator = Separator(model.problem, plan.random.fork("courses"))
        if "separator" in carried:
            self.separator.restore(carried["separator"])
        self.forcing = NodalForcing(model, self.separator)
        equation = plan.with_extra_terms(model.equation)
        values = model.grid.nodal(lambda x: model.problem.values(initial, x, self.interval[0]))
        self.problem = InitialValueProblem(
            equation,
            model.line.function(values),
            0.0,
            self.forcing.forcing,
            model.right_hand_side(0 * values),  # No mesh is shaped by it.
            carried["slowest_rate"] / equation.rate if carried else self._lowest_eigenvalue(),
            lambda *_: None,
            self.forcing if plan.case.conditions else None,
            self.interval[0],
            [*timed_coefficients(plan.case, plan.random)],
            initial_layer(plan.case),
        )
        self.solver = TransientSolver(self.problem, plan.new_format, self._step_tolerance())
        # The step that was first accepted on the last lattice saves a failed try on this one.
        controller = self.solver.controller
        controller.length = min(controller.length, carried.get("first_step", math.inf))

    def _step_tolerance(self) -> float:
        """Errors that grow show in the difference of two lattices only if their steps differ.

        The first lattice is never the answer, so under a source in u its steps are far looser.
        """
        carried, target = self.carried, self.plan.target
        if not carried and self.plan.case.nonlinear:
            return max(min(GAPS[1] * self.tolerance, LOOSEST), self.tolerance)
        tolerance: float = carried.get("tolerance", self.tolerance)
        if self.coarser and self._comparison_before:
            gap = gap_for(self.coarser.metrics["error_estimate"] / target)
            return max(min(tolerance, carried["last_tolerance"] / gap), TIGHTEST)
        return tolerance

    def step(self, deadline: Deadline) -> bool:
        solver = self.solver
        is_taken, self.share_done = solver.step(deadline), solver.now.time
        return is_taken and (solver.is_finished or bool(solver.ending))

    def answer(self) -> Answer | None:
        plan, solver, errors = self.plan, self.solver, self.solver.errors
        if not solver.steps:
            return None
        solution, family = self._solution(), self._family
        solution.metrics = self._figures(solution)
        keep_residuals(solution, {family.default: self._residual()})
        solution.metrics["energy"] = solver.energy() if plan.case.is_symmetric else math.nan
        names = [datum.name for datum in self.separator.timed]
        warnings = [*self.separator.lost_pulses, *clock_set_back(plan, names)]
        if not solver.is_finished:
            reason = solver.ending or "time"
            warnings.append(cut_short(family, reason, solver))
            if not solver.breakdown:
                return Answer(solution, math.nan, reason.replace("stalled", "steps"), warnings)
            warnings[-1] += f". The error estimate holds up to t = {self._trusted(solution):.6g}"
            error = max(solver.scheme.tolerance, self._disagreement(solution))
            warnings += [ENDED_BY_NOISE] * (errors.noise >= 1)
            is_noise = errors.noise >= 1 and self.coarser and not self._disagreement(solution)
            limit = "growth" if is_noise or (self._is_tightest and self.coarser) else None
            return Answer(solution, error, limit, warnings, self._carried(self._closer, 1), reason)

        # If the errors have built up, the next lattice is stepped more closely.
        tolerance, attempt = solver.scheme.tolerance, self.carried.get("attempt", 1)
        error, cause = errors.before_growth, errors.cause_before_growth
        has_room = not (self._is_tightest or solver.limit)
        may_gain = has_room and (cause == "growth" or (cause in BUILDS_UP and attempt < ATTEMPTS))
        if may_gain and error > 2 * max(self.tolerance, tolerance):
            tolerance, attempt = max(tolerance * self.tolerance / error, TIGHTEST), attempt + 1
        limit = None
        if self.coarser and error > plan.target and not may_gain:
            limit = "build-up" if cause in BUILDS_UP else cause
        if self._may_grow:
            tolerance = min(tolerance, self._closer)
            limit = limit or ("growth" if self._is_tightest and self.coarser else None)
        error = max(error if self._is_compared else errors.worst, self._disagreement(solution))
        return Answer(solution, error, limit, warnings, self._carried(tolerance, attempt))

    def replay(
        self, plan: Plan, model: GridModel, answer: Answer, noise: float, deadline: Deadline
    ) -> GridSolution | None:
        question = Transient(plan, model, None, {"slowest_rate": answer.carried["slowest_rate"]})
        is_new = is_far(self.plan.case.parameters, plan.case.parameters)
        question.solver = replay = Replay(
            question.problem, plan.new_format, self.solver, noise, is_new
        )
        if not replay.follow(deadline):
            return None
        solution = question._solution()
        solution.metrics = question._figures(solution) | {"error_estimate": replay.noise}
        return solution

    def comparison(self, difference: float) -> Comparison | None:
        if not self._is_compared:
            return None
        measured = Comparison(self._gap, difference)
        share = measured.share_kept(self.solver.errors.noise, self._comparison_before)
        return measured._replace(worst=share * difference)

    @property
    def _comparison_before(self) -> Comparison | None:
        """That of the last two lattices, if it has shown that the steps miss the tolerance."""
        fields = self.carried.get("comparison")
        return Comparison(**fields) if fields else None

    def _carried(self, tolerance: float, attempt: int) -> dict[str, Any]:
        start, end = self.interval
        return {
            "tolerance": min(tolerance, max(self.tolerance, self.solver.scheme.rounding)),
            "last_tolerance": self.solver.scheme.tolerance,
            "attempt": attempt,
            "first_step": self.solver.trajectory.steps[0].stop / (end - start),
            "slowest_rate": self.problem.lowest_eigenvalue * self.problem.equation.rate,
            "separator": self.separator.state(),
        }

    @property
    def _may_grow(self) -> bool:
        """Whether the bound on the errors' growth is of no use."""
        errors = self.solver.errors
        return errors.worst > max(2 * self.tolerance, errors.before_growth)

    @property
    def _is_compared(self) -> bool:
        """Whether the difference from the last lattice takes that bound's place."""
        return self._may_grow and self._gap > SCATTER

    @property
    def _gap(self) -> float:
        """How many times closer than on the last lattice the steps are."""
        return float(self.carried.get("last_tolerance", 0.0)) / self.solver.scheme.tolerance

    @property
    def _is_tightest(self) -> bool:
        """Whether the next lattice's steps could not be closer by enough to show anything."""
        return self.solver.scheme.tolerance <= SCATTER * tightest(self.solver)

    @property
    def _closer(self) -> float:
        return max(self.solver.scheme.tolerance / CLOSER, TIGHTEST)

    def _disagreement(self, solution: GridSolution) -> float:
        """How far from the last lattice's this one's solution ends, relative to its duration."""
        own, other = (
            float(u.times[-1]) - self.interval[0] for u in (solution, self.coarser or solution)
        )
        return 0.0 if are_alike(own, other) else abs(own - other) / max(own, other)

    def _trusted(self, solution: GridSolution) -> float:
        """The last time at which it is compared. Next to a breakdown no two lattices agree."""
        start, stop = self.interval
        end = min(u.times[-1] for u in (solution, self.coarser or solution))
        is_cut_short = not math.isclose(end - start, stop - start)
        return float(start + BEFORE_THE_END * (end - start) if is_cut_short else end)

    def state(self) -> dict[str, Any]:
        return self.solver.state()

    def restore(self, state: dict[str, Any]) -> None:
        """On a copy of the line's panels, inner products would round differently."""
        solver, grid = self.solver, [self.model.line.panels]
        solver.restore(state)
        shape = Piecewise([replace(part, grid=grid) for part in solver.now.shape.parts])
        solver.now = replace(solver.now, shape=shape)

    @classmethod
    def placeholder(
        cls, plan: Plan, setting: Setting, zero: Piecewise, metrics: Metrics
    ) -> GridSolution:
        evolving = plan.case.evolving
        assert evolving
        family = TimeFamily(Trajectory(zero), Forcing(evolving.span, []), evolving.interval)
        return GridSolution(setting, family, metrics | {"t": family.default})

    def figures(self) -> Metrics:
        return self._figures(self._solution())

    def members(self, solution: GridSolution) -> Sequence[float | None]:
        """Steps that are far shorter than the initial layer follow a jump, and are left out."""
        times = solution.times
        start, span = times[0], self.interval[1] - times[0]
        is_kept = (times[1:] - times[:-1] > INITIAL_LAYER * span / 3) & (
            times[1:] > start + SHARES[0] * span
        )
        ends = times[1:][is_kept].tolist()
        fixed, last = [float(start + share * span) for share in SHARES], self._trusted(solution)
        fixed += [self.plan.case.first_observed] * (self.problem.layer < INITIAL_LAYER)
        return sorted({min(time, last) for time in (*fixed, *ends[:: 1 + len(ends) // STEP_ENDS])})

    def least_norm(self, solution: GridSolution, member: float | None) -> float:
        """Data that change may take the solution through zero, or up from their own rounding."""
        extinct = math.sqrt(self.model.line.volume) * self.solver.now.extinct
        if not self.separator.timed or member is None:
            return extinct
        number = max(int(solution.times.searchsorted(member)), 1)
        times, norms = solution.times, self._norms
        in_step = max(norms[number - 1 : number + 1]) if len(times) > 1 else 0.0
        return max(NEAR_ZERO * in_step, FLOOR * max(norms[number:]), extinct)

    @cached_property
    def _norms(self) -> list[float]:
        """At the start, and at each step's end."""
        family, root = self._family, math.sqrt(self.model.line.volume)
        return [root * family.function(time).norm() for time in family.times]

    @property
    def _family(self) -> TimeFamily:
        forcing = replace(self.solver.forcing, terms=[], offset=None)  # Only a residual needs them.
        return TimeFamily(self.solver.trajectory, forcing, self.interval)

    def _solution(self) -> GridSolution:
        return GridSolution(Setting.of(self.model, self.forcing.given), self._family, {})

    def _figures(self, solution: GridSolution) -> Metrics:
        trajectory, times = self.solver.trajectory, [self.interval[0], *self._family.times[-2:]]
        row = {
            "t": times[-1],
            "integral": solution.integral(),
            "norm": math.sqrt(self.model.line.volume) * self.solver.now.norm,
            "step_size": times[-1] - times[-2],
        }
        if probes := self.plan.case.probes:
            values = reconstructed(solution)(self.model.grid.points.new_tensor(probes))
            row |= {f"probe_{k}": value for k, value in enumerate(values.tolist(), 1)}
        fluxes = trajectory.fluxes(trajectory.end)
        return row | {f"flux_{k}": flux for k, flux in enumerate(fluxes, 1)}

    def _residual(self) -> Tensor:
        grid, trajectory = self.model.grid, self.solver.trajectory
        u, rate = (
            nodal_values(own(trajectory.end)) for own in (trajectory.at, trajectory.derivative)
        )
        residual = grid.masses * rate + grid.apply(u) - self.forcing.load(trajectory.end)
        time, slack = self._family.default, SLACK * self.solver.scheme.tolerance
        return residual - sum(loads_at(self.model, u, time, slack).values())

    def _lowest_eigenvalue(self) -> float:
        """Under a drift, a few steps of inverse iteration show how fast a constant drains."""
        plan, model, equation = self.plan, self.model, self.model.equation
        if plan.case.is_symmetric:
            return slowest_decay(equation, plan.new_format, model.one, plan.random)
        shift, u = equation.growth + model.pace / equation.stiffness, model.one
        for _ in range(INVERSE_ITERATIONS):
            load = RightHandSide(equation.weighted(u.times(1 / u.norm()), ROUGHLY), ROUGHLY)
            solver = SteadySolver(
                plan.format(None), equation.shifted_by(shift), load, ROUGHLY, plan.random
            )
            solver.reach(ROUGHLY)
            u = solver.function()
        return max(1 / u.norm() - shift, -equation.growth)
