"""The forms on boxes, and the solutions whose elements the adjoint takes."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import DATA
from ndtnn.equations.balance import leaves_the_mean_free
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.frozen import fitted_imbalance
from ndtnn.equations.norms import integral
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.formats.full.nodes import nodes_for
from ndtnn.planning.plan import Plan
from ndtnn.problem.sameness import is_same
from ndtnn.results.solution import Solution, function_of
from ndtnn.runs.choice import run_for
from ndtnn.runs.gradients.adjoint_solve import AdjointSolve, suits_a_train
from ndtnn.runs.gradients.forms import Discretised, Forms, Functional, Pair
from ndtnn.runs.gradients.linear_data import Derivative, LinearData
from ndtnn.runs.nearby import Solved, Values
from ndtnn.solvers.steady import SteadySolver
from ndtnn.systems.adjoint import sources_at
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

CLOSELY = 1e-8  # The fits' tolerance. A difference divides their noise by its relative step.
LEVELS = 3
TIGHTENING = 8  # Of the tolerance, from each level to the next.


class ElementForms(Forms):
    def __init__(self, plan: Plan) -> None:
        self.plan, self.equation = plan, plan.equation

    @cached_property
    def b(self) -> RightHandSide:
        return self.plan.right_hand_side(self.plan.loads)

    @property
    def layout(self) -> Hashable:
        equation = self.equation
        breaks = tuple(tuple(equation.breaks(axis)) for axis in range(equation.dim))
        walls = tuple((wall.axis, wall.side) for wall in equation.boundary.walls)
        return equation.cells, breaks, walls, equation.floating, equation.is_continuous

    def solution(self, unknown: Piecewise) -> Solution:
        u, equation = self.b.solution(unknown), self.equation
        if self.plan.case.is_density:
            return Solution(equation, u.times(1 / integral(equation.domain, u)), None, {})
        return Solution(equation, equation.levelled(u), None, {})

    def sources(self, pair: Pair) -> float:
        parts, u = pair.adjoint.parts, self.b.solution(pair.unknown)
        nodes = nodes_for(self.equation, [part.axis_functions for part in parts])
        block = torch.cat([*map(_coefficients, parts)])[None]
        at_u = sources_at(self.equation.sources, nodes, u, block, self.plan.target)
        return float((at_u.load * block).sum())

    def has_the_operator_of(self, other: Forms) -> bool:
        states = self.equation.model.state(), other.equation.model.state()
        return not self.plan.extra_terms and is_same(*states)

    def solver(self, tolerance: float, near: Piecewise) -> SteadySolver:
        """On the branch that is `near`."""
        plan = replace(self.plan, found=near) if self.equation.sources else self.plan
        return plan.refiner(self.b, tolerance)


@dataclass(eq=False)
class OnElements(Discretised):
    def __post_init__(self) -> None:
        self._variations = self.solved.run.plan.case.variations()
        self._derivatives: dict[str, Derivative | None] = {}
        self._known: dict[Hashable, ElementForms] = {}

    def forms(self, values: Values) -> ElementForms:
        if (key := tuple(values.items())) not in self._known:
            self._known[key] = ElementForms(self._closely.plan_at(values, self.deadline))
        return self._known[key]

    @cached_property
    def base(self) -> ElementForms:
        return ElementForms(self._closely.run.plan)

    def derivative(self, name: str) -> Derivative | None:
        if name in self._variations and name not in self._derivatives:
            with suppress(InputError):  # It is not finite everywhere.
                self._derivatives[name] = self._data.derivative(self._variations[name])
        return self._derivatives.get(name)

    @cached_property
    def _data(self) -> LinearData:
        return LinearData(self.base.plan, DATA * self.base.plan.target, self.deadline)

    @cached_property
    def _closely(self) -> Solved:
        """The same solution, with all its data fitted as closely as those that will change."""
        plan = self.solved.run.plan
        run = run_for(
            replace(plan, loads=(), tightening=max(plan.target / CLOSELY, plan.tightening))
        )
        run.separator.keep(self.solved.run.separator, self.solved.run.loads, as_they_are=False)
        run.fit_data()
        run.plan = run.plan.with_loads(run.loads)
        return Solved(run, self.solved.solution)

    def pairs(self, functional: Functional, displaced: Values) -> Iterator[Pair]:
        base, u = self.base, function_of(self.solved.solution)
        equation, tolerance = base.equation, self.solved.run.plan.target
        if equation.dim > MAX_CELL_DIM and not suits_a_train(base.plan, functional):
            return
        if leaves_the_mean_free(equation, lambda: fitted_imbalance(equation, u.norm(), u.device)):
            return
        solvers = [base.solver(tolerance, u)]
        for level in range(LEVELS):
            if level == 1:
                solvers += self._explorer(displaced, tolerance, u)
            for solver in solvers:
                solver.reach(tolerance / TIGHTENING**level, self.deadline)
            if self.deadline.passed or not all(solver.error < 1 for solver in solvers):
                return
            solve = AdjointSolve(base.plan, solvers[0].function(), functional, self.deadline)
            if not (adjoint := solve([solver.mesh for solver in solvers], level)):
                return
            yield Pair(_thinned(base.b.unknown(solve.u)), _thinned(adjoint))

    def _explorer(self, displaced: Values, tolerance: float, u: Piecewise) -> list[SteadySolver]:
        """A solver at values that are as far displaced as they can be solved for."""
        for values in self.towards(displaced):
            try:
                forms = ElementForms(self.solved.plan_at(values, self.deadline))
                if forms.equation.sources and forms.equation.cells != u.cells:  # u is its guess.
                    continue
                solver = forms.solver(tolerance, u)
                solver.reach(tolerance, self.deadline)
            except InputError:
                continue
            if solver.error < 1:
                return [solver]
        return []


def _thinned(u: Piecewise) -> Piecewise:
    return Piecewise([part.thinned() for part in u.parts])


def _coefficients(u: Separated) -> Tensor:
    """The flattened full tensor, in u's own bases."""
    tensor = u.cores[0].new_full((1, 1), u.scale)
    for core in as_train(u.cores):
        tensor = torch.tensordot(tensor, core, dims=1).flatten(0, 1)
    return tensor.flatten()
