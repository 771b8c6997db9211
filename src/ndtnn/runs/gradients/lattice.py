"""The forms and the adjoint solution on a grid, where both are vectors of nodal values."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

import torch
from torch import Tensor

from ndtnn.equations.balance import leaves_the_mean_free
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.formats.full.grid import Grid
from ndtnn.grids.function import Given
from ndtnn.grids.line import nodal_values
from ndtnn.linalg.pencil import Map, Pencil
from ndtnn.planning.grid_formulation import GridFormulation
from ndtnn.planning.plan import Plan
from ndtnn.results.grid_solution import GridSolution, Setting, reconstructed
from ndtnn.results.solution import Solution, function_of
from ndtnn.runs.gradients.forms import Discretised, Forms, Functional, Pair
from ndtnn.runs.grid.sources import linearised, nodal_imbalance
from ndtnn.runs.nearby import Solved, Values, solve_at
from ndtnn.systems.adjoint import solve_adjoint, transpose_of
from ndtnn.tensors.piecewise import Piecewise

ITERATION = 1e-8  # Of the adjoint, far below any lattice's error.
# Up to the plane, the problem is solved so many times more tightly, but no further than this.
TIGHTENING, ENOUGH = 10, 3e-5
FINER = 1.2  # Two solves of nearly the same problem may end on spacings with this ratio.


class LatticeForms(Forms):
    def __init__(self, plan: Plan, spacing: float) -> None:
        assert isinstance(plan.formulation, GridFormulation)
        self.plan, self.model = plan, plan.formulation.model_at(spacing)
        self.equation = plan.with_extra_terms(self.model.equation)
        self.data = self.model.grid.data(None)

    @cached_property
    def b(self) -> RightHandSide:
        return self.model.right_hand_side(
            self.data.load - self.model.excesses(self.data.load) * self.model.grid.masses
        )

    @property
    def layout(self) -> Hashable:
        grid = self.model.grid
        nodes = torch.cat([grid.points.flatten(), grid.weights]).cpu().numpy().tobytes()
        return type(grid), nodes, len(self.model.floating)

    def solution(self, unknown: Piecewise) -> Solution:
        model, u = self.model, nodal_values(unknown)
        u = u / (model.grid.weights @ u) if self.plan.case.is_density else u - model.means(u)
        return GridSolution(
            Setting.of(model, Given(self.data.given[None])), model.line.function(u), {}
        )

    def sources(self, pair: Pair) -> float:
        at_u = linearised(self.model, nodal_values(pair.unknown), 0.0, self.plan.target)
        return float(at_u.load[0] @ nodal_values(pair.adjoint))


class OnTheLattice(Discretised):
    """No second lattice checks the gradient. A finer one is taken if the sensitivities need it."""

    def forms(self, values: Values) -> LatticeForms:
        return LatticeForms(self.solved.plan_at(values, self.deadline), _spacing_of(self.solved))

    @cached_property
    def base(self) -> LatticeForms:
        return LatticeForms(self.solved.run.plan, _spacing_of(self.solved))

    def pairs(self, functional: Functional, displaced: Values) -> Iterator[Pair]:
        plan, metrics = self.solved.run.plan, self.solved.solution.metrics
        tolerance = max(plan.target / TIGHTENING, ENOUGH)
        is_rough = metrics["tolerance_met"] and metrics["error_estimate"] > tolerance
        if is_rough and plan.case.dim < MAX_CELL_DIM:
            self.solved = solve_at(plan, {}, tolerance, self.deadline, self.solved)
        if not (pair := self._pair(functional)):
            return
        yield pair
        there = self._solved_near(displaced)
        if there and FINER * _spacing_of(there) < _spacing_of(self.solved):
            self.solved = Solved(self.solved.run, there.moved(self.solved.values, self.deadline))
            del self.base
            if not (pair := self._pair(functional)):
                return
            yield pair
        yield pair

    def _solved_near(self, displaced: Values) -> Solved | None:
        for values in self.towards(displaced):
            with suppress(InputError):
                return solve_at(self.solved.run.plan, values, None, self.deadline, self.solved)
        return None

    def _pair(self, functional: Functional) -> Pair | None:
        model, u = self.base.model, function_of(self.solved.solution)
        if len(values := nodal_values(u)) != len(model.grid.weights):
            return None
        if leaves_the_mean_free(model.equation, lambda: nodal_imbalance(model, u.norm())):
            return None
        adjoint = self._adjoint(functional, values)
        return Pair(model.line.function(values), adjoint) if adjoint else None

    def _adjoint(self, functional: Functional, u: Tensor) -> Piecewise | None:
        base, (points, weights, factor) = self.base, functional
        model, grid, equation = base.model, base.model.grid, base.equation
        load = factor * grid.weights
        if len(points):
            inside = model.problem.case.domain.wrapped(points, model.problem.case.periodic)
            load = load + transpose_of(
                lambda v: grid.reconstruction(v, base.data.given, inside), u
            )(weights)
        load = load - grid.weights * model.means(load / grid.weights)
        tensors = Grid(equation, base.b, base.plan.target, 1, base.plan.random)
        pencil = tensors.pencil_on([], True)
        if not all(term.symmetric for term in equation.terms):
            pencil = _transposed(pencil, u)
        at_u = linearised(model, u, 0.0, base.plan.target) if equation.sources else None
        z = solve_adjoint(pencil, load[None], at_u, ITERATION, self.deadline, base.b)
        return None if z is None else model.line.function(z[0])


def _spacing_of(solved: Solved) -> float:
    return max(reconstructed(solved.solution).reconstruction.lattice.spacings)


def _transposed(pencil: Pencil, like: Tensor) -> Pencil:
    @cache
    def direct(shift: complex) -> Map | None:
        inverse = pencil.direct and pencil.direct(shift)
        return transpose_of(inverse, like) if inverse else None

    apply = transpose_of(pencil.apply_operator, like)
    return replace(pencil, apply_operator=apply, direct=direct, takes_blocks=False)
