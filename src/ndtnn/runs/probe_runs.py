"""Running in time again, for the probes that have missed their tolerance.

In few dimensions one tighter run serves all. In many, each group of probes has runs of its own,
under weights that follow the adjoint solution. Each stage of such a run fits the data again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity import budget
from ndtnn.clock import TimeLimit
from ndtnn.equations.equation import MAX_CELL_DIM, Equation
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.formats.base import Format
from ndtnn.formats.train.adjoint_weights import AdjointWeight, ProbeStage, adjoint_stages
from ndtnn.formats.train.train import Train
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.planning.plan import FOCUSED_MAX_RANK, Plan
from ndtnn.problem.data import Datum
from ndtnn.problem.roles import Role
from ndtnn.reporting.probe_solves import MARGIN, POINT_RATE, TIGHTENING, next_group
from ndtnn.reporting.probing import Approximation, ProbeReader, ProbeValues
from ndtnn.runs.loads import DATA_SHARE, LEAST_TOLERANCE
from ndtnn.solvers.transient.probe_solver import ProbeSolver, WeightedSolver
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.measure import Density, measured_under
from ndtnn.tensors.quadrature import Panels

ORIGINS = 32  # Points for each probe, at which the first run's data are checked.
MAX_ROUNDS = 3  # Of ever tighter runs for one group.
TIGHTEST = 1e-9  # Below this tolerance the elements meet rounding.
MOST_TIGHTENING = 100  # Without a weight, a probe that misses by more would cost too much.
# A weighted run that agrees with the main one is taken to err by so many times their distance,
APART = 3
CAUTION = 10  # but they may agree by chance, so its own estimate falls by at most this factor.

ProblemOf = Callable[[Plan, Sequence[Load], float, Sequence[PlacedDatum]], InitialValueProblem]


def approximation(solver: TransientSolver, dropped: float = math.inf) -> Approximation:
    """The solution at the last step's end, with its errors. Its bonds may have `dropped` less."""
    error = solver.errors.latest
    truncation = min(solver.errors.carried.get("rank", 0.0), error, dropped)
    other = math.sqrt(error**2 - truncation**2)
    is_regained = dropped < math.inf and not solver.limit
    return Approximation(solver.function(), truncation, other, is_regained)


def first_reading(reader: ProbeReader, main: TransientSolver) -> ProbeValues:
    """In many dimensions the norm may have missed what the data do where a value comes from."""
    plan, points, scheme = reader.plan, reader.points, main.scheme
    if not _is_weighted(plan):
        return reader.read(approximation(main))
    origins = points[:, None].repeat(1, ORIGINS, 1)
    waiting = torch.ones_like(points[:, 0], dtype=torch.bool)
    while waiting.any():
        group = next_group(points, waiting, True)
        stages = adjoint_stages(scheme.equation, scheme.speed, scheme.one, points[group])
        weights = [stages[number % len(stages)].weight for number in range(ORIGINS)]
        rows = [(weight.centre, weight.spreads) for weight in weights if weight]
        centres, spreads = points.new_tensor(rows).unbind(1)
        draws = plan.random.fork("origins").normal(*centres.shape)
        origins[group] += centres + spreads * draws - points[group].mean(0)
        waiting = waiting & ~group
    origins[..., list(scheme.equation.periodic)] %= 1
    # A feature with little of the norm may hold the elements' error too, and not only the ranks'.
    whole = Approximation(main.function(), main.errors.latest, 0.0)
    return replace(reader, origins=origins.clamp(0, 1)).read(whole)


def _is_weighted(plan: Plan) -> bool:
    return plan.case.dim > MAX_CELL_DIM and plan.format_name == "train"


def _weighted_format(
    plan: Plan,
    weight: AdjointWeight,
    equation: Equation,
    guide: RightHandSide,
    tolerance: float,
    count: int,
) -> Format:
    most, random = plan.settings.model.max_rank or FOCUSED_MAX_RANK, plan.random.fork("focused")
    train = Train(equation, guide, tolerance, count, random, max_rank=most, weight=weight)
    train.finer = weight.first_mesh(train.mesher, tolerance)
    return train


@dataclass(frozen=True)
class Round:
    """One run for a group of probes."""

    group: Tensor
    tolerance: float
    stages: list[ProbeStage]
    stage: int = 0
    number: int = 1
    last: tuple[float, Tensor] | None = None  # The tolerance and the values of the round before.

    @property
    def weight(self) -> AdjointWeight | None:
        return self.stages[self.stage].weight

    @property
    def density(self) -> Density | None:
        return self.weight.on if self.weight else None


@dataclass(eq=False)
class ProbeRuns:
    """`main` has reached the end, and `found` has the best values so far."""

    plan: Plan
    parts: Sequence[PlacedDatum]
    loads: Sequence[Load]
    main: TransientSolver
    problem_of: ProblemOf
    limit: TimeLimit
    found: ProbeValues
    waiting: Tensor = field(init=False)  # The probes whose runs have not begun.
    steps: int = 0
    round: Round | None = None
    solver: ProbeSolver | None = None
    _saved: dict[str, Any] | None = None  # The state of a solver that is not set up yet.

    def __post_init__(self) -> None:
        self.reader = ProbeReader(self.plan, self.loads)
        self.is_weighted = _is_weighted(self.plan)
        excess = self.found.errors / self.plan.probe_target
        self.waiting = ~(excess <= 1)
        if not self.is_weighted:
            self.waiting &= (excess <= MOST_TIGHTENING) & (self._tighter(excess) > TIGHTEST)
            self.waiting &= not self.main.limit

    @property
    def is_done(self) -> bool:
        return not (self.round or self.waiting.any())

    @property
    def share_done(self) -> float:
        """Of the span, in the present run."""
        return self.solver.now.time if self.solver else 0.0

    def advance(self) -> bool:
        """Take one step of a run. False if the time ran out first."""
        deadline = self.limit.training()
        if not self.round:
            group = next_group(self.reader.points, self.waiting, self.is_weighted)
            self.round, self.waiting = self._first_round(group), self.waiting & ~group
        if self.solver and self.solver.is_finished:
            self._begin_stage(replace(self.round, stage=self.round.stage + 1))
        elif not self.solver:
            self._begin_stage(self.round)
        assert self.solver
        with measured_under(self.round.density):
            if not self.solver.step(deadline):
                return False
            self.steps += 1
            if self.solver.ending:
                self.round = self.solver = None
            elif self.solver.now.time >= 1:
                self.round, self.solver = self._closed(self.round, self.solver), None
        return True

    def state(self) -> dict[str, Any]:
        state = {"found": list(self.found), "waiting": self.waiting, "steps": self.steps}
        if not self.round:
            return state
        solver = self.solver.state() if self.solver else self._saved
        return state | {"round": vars(self.round) | {"stages": None}, "solver": solver}

    def restore(self, state: dict[str, Any]) -> None:
        self.found, self.waiting = ProbeValues(*state["found"]), state["waiting"]
        self.steps, self._saved = state["steps"], state.get("solver")
        if saved := state.get("round"):
            stages = self._stages(saved["group"])
            self.round = Round(**saved | {"stages": stages})
            if self._saved:
                self._begin_stage(self.round)

    def _first_round(self, group: Tensor) -> Round:
        target, stages = self.plan.probe_target, self._stages(group)
        if self.is_weighted:  # The main run's values may have no digit, and tell nothing.
            return Round(group, target, stages)
        tolerance = float(self._tighter(self.found.errors[group].max() / target))
        last = self.main.scheme.tolerance, self.found.values[group]
        return Round(group, tolerance, stages, last=last if self.plan.case.nonlinear else None)

    def _tighter(self, excess: Tensor) -> Tensor:
        """The tolerance at which a run without a weight should meet the probes' own."""
        return min(self.main.scheme.tolerance, self.main.errors.latest) / excess / 2

    def _stages(self, group: Tensor) -> list[ProbeStage]:
        if not self.is_weighted:
            return [ProbeStage(1.0, None)]
        scheme = self.main.scheme
        return adjoint_stages(scheme.equation, scheme.speed, scheme.one, self.reader.points[group])

    def _begin_stage(self, run: Round) -> None:
        """Set up the run's present stage, from the solver of the stage before if it has one."""
        weight, plan = run.weight, self.plan
        solver: ProbeSolver
        if weight:
            with self.limit.clock.on("data"):
                parts, loads = self._fitted_under(weight, run)
            tightening = max(plan.tightening, plan.target / run.tolerance)
            with measured_under(weight.on):
                plan = replace(plan.with_loads(loads), tightening=tightening)
                lowest = self.main.scheme.problem.lowest_eigenvalue * self.plan.equation.rate
                problem = self.problem_of(plan, loads, lowest / plan.equation.rate, parts)
                new_format = partial(_weighted_format, plan, weight)
                solver = WeightedSolver(problem, new_format, run.tolerance, run.stages[run.stage])
                if self.solver:
                    solver.take_over(self.solver)
        else:
            loads = list(self.loads)
            solver = ProbeSolver(self.main.scheme.problem, plan.new_format, run.tolerance)
        if self._saved:
            with measured_under(run.density):
                solver.restore(self._saved)
        self.round, self.solver, self._saved = run, solver, None
        self.reader = ProbeReader(plan, loads)

    def _fitted_under(
        self, weight: AdjointWeight, run: Round
    ) -> tuple[list[PlacedDatum], list[Load]]:
        """Tables and constants keep their fits."""
        plan, parts, loads = self.plan, list(self.parts), list(self.loads)
        closely = max(budget.DATA**2 * run.tolerance, LEAST_TOLERANCE)

        def density(axis: int, panels: Panels) -> Tensor:
            is_space = axis < plan.case.dim
            return weight.on(
                axis, plan.case.domain.unit_panels(axis, panels) if is_space else panels
            )

        for number, part in enumerate(parts):
            # An exterior lies where the weight is not.
            is_used = not run.stage if part.role is Role.INITIAL else part.role is not Role.EXTERIOR
            if isinstance(datum := part.data, Datum) and not datum.is_constant and is_used:
                parts[number] = part = part._replace(region=replace(part.region, density=density))
                random = plan.random.fork((part.region, weight))
                deadline = self.limit.training().share(DATA_SHARE)
                fit = separate(datum, part.region, closely, random, deadline)
                loads[number] = loads[number]._replace(fit=plan.formulation.preferred(part, fit))
        return parts, loads

    def _closed(self, run: Round, solver: ProbeSolver) -> Round | None:
        """Read the probes of a finished run. Returns a tighter round, if one would help."""
        points, weight = self.reader.points[run.group], run.weight
        if run.last:  # The two runs show how far errors grow, so the bound on that can go.
            solver.errors.take_measured(0.0, 0.0)
        best = approximation(solver, solver.dropped)
        reading, errors = self.reader.measure(best, points, run.density)
        if run.last:  # The change is the looser run's error, of which this one keeps a share.
            share = (run.tolerance / run.last[0]) ** POINT_RATE
            errors = errors.maximum(share * (reading.values - run.last[1]).abs())
        elif weight:  # The main run has other fits, elements, steps and frames.
            apart = APART * (reading.values - self.found.values[run.group]).abs()
            if (apart < errors).any():
                errors = errors.minimum(apart.maximum(self._least_errors(run, solver)))
        closer = self.reader.relative_values(best.u, points, reading, errors)
        excess, before = float(closer.errors.max()) / self.plan.probe_target, self.found
        self.found = before.improved(run.group, closer)
        tolerance = run.tolerance / min(max(3 * excess, TIGHTENING[0]), TIGHTENING[1])
        has_gained = not run.last or (self.found.errors < before.errors / 2).any()
        may_gain = weight and has_gained and not solver.limit and tolerance > TIGHTEST
        if excess <= MARGIN or not may_gain or run.number == MAX_ROUNDS:
            return None
        last = run.tolerance, reading.values
        return Round(run.group, tolerance, run.stages, 0, run.number + 1, last)

    def _least_errors(self, run: Round, solver: ProbeSolver) -> Tensor:
        """Those of a weighted run that the main one confirms, which shows that none has grown."""
        points = self.reader.points[run.group]
        solver.errors.take_measured(0.0, 0.0)
        best = approximation(solver, solver.dropped)
        reading, errors = self.reader.measure(best, points, run.density)
        return (errors / CAUTION).maximum(self.reader.operator_error(reading, points))
