"""The forms and the adjoint solution on boxes.

The gradient's error is the product of the adjoint's and the sensitivity's. So the elements follow
the sensitivities, and need not resolve the adjoint, which has a pole at each point.
"""

import math
from bisect import bisect
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.equations.cells import constant_on_cells, holders
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.frozen import leaves_the_mean_free
from ndtnn.equations.norms import integral
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.formats.full.base import FullTensors
from ndtnn.formats.full.cells import unknowns
from ndtnn.formats.full.nodes import nodes_for
from ndtnn.planning.plan import Plan
from ndtnn.problem.domain import volume
from ndtnn.results.solution import Solution, function_of
from ndtnn.runs.choice import run_for
from ndtnn.runs.gradients.forms import Discretised, Forms, Functional, Pair, Values
from ndtnn.runs.nearby import Solved
from ndtnn.solvers.steady import SteadySolver
from ndtnn.spaces.elements import Element, Elements
from ndtnn.spaces.forms import transposed
from ndtnn.systems.adjoint import solve_adjoint, sources_at, transpose_of
from ndtnn.systems.linear import LinearSystem
from ndtnn.tensors import functional as measures
from ndtnn.tensors.cores import added, as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import SAME_EDGE, Interval
from ndtnn.tensors.separated import Separated

CLOSELY = 1e-8  # The fits' tolerance. A difference divides their noise by its relative step.
LEVELS = 3  # Each has a tolerance so many times tighter than the last,
TIGHTENING = 8
DEGREES = 2  # and its adjoint has so many more degrees.
ITERATION = 1e-9  # Of the adjoint's norm, nearly all of which may lie in its poles.
MOST_UNKNOWNS = 2_000_000  # Of a full tensor.
MOST_SWEEPS, MOST_RANK = 12, 100  # Of a train.


class ElementForms(Forms):
    def __init__(self, plan: Plan) -> None:
        self.plan, self.equation = plan, plan.equation

    @cached_property
    def b(self) -> RightHandSide:  # type: ignore[override]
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
        return not self.plan.extra_terms and _are_equal(*states)

    def solver(self, tolerance: float, near: Piecewise) -> SteadySolver:
        """On the branch that is `near`."""
        plan = replace(self.plan, found=near) if self.equation.sources else self.plan
        return plan.refiner(self.b, tolerance)


class OnElements(Discretised):
    def forms(self, values: Values) -> ElementForms:
        if (key := tuple(values.items())) not in self._known:
            self._known[key] = ElementForms(self._closely.plan_at(values, self.deadline))
        return self._known[key]

    @cached_property
    def base(self) -> ElementForms:
        return ElementForms(self._closely.run.plan)

    @cached_property
    def _known(self) -> dict[Hashable, ElementForms]:
        return {}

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
        if equation.sources and (
            equation.dim > MAX_CELL_DIM or leaves_the_mean_free(equation, u.norm(), u.device)
        ):
            return
        solvers = [base.solver(tolerance, u)]
        for level in range(LEVELS):
            if level == 1:
                solvers += self._explorer(displaced, tolerance, u)
            for solver in solvers:
                solver.reach(tolerance / TIGHTENING**level, self.deadline)
            if self.deadline.passed or not all(solver.error < 1 for solver in solvers):
                return
            unknown = base.b.unknown(solvers[0].function())
            meshes = [solver.mesh for solver in solvers]
            adjoint = _Adjoint(self, functional, unknown, meshes, DEGREES * level).solve()
            if not adjoint:
                return
            yield Pair(
                *(Piecewise([part.thinned() for part in f.parts]) for f in (unknown, adjoint))
            )

    def _explorer(self, displaced: Values, tolerance: float, u: Piecewise) -> list[SteadySolver]:
        """A solver at values that are as far displaced as they can be solved for."""
        for values in self.towards(displaced):
            try:
                forms = ElementForms(self.solved.plan_at(values, self.deadline))
                if forms.equation.cells != u.cells:
                    continue
                solver = forms.solver(tolerance, u)
                solver.reach(tolerance, self.deadline)
            except InputError:
                continue
            if solver.error < 1:
                return [solver]
        return []


@dataclass(eq=False)
class _Adjoint:
    """One solve, on elements that hold those of all the `meshes`, with more `degrees`."""

    problem: OnElements
    functional: Functional
    unknown: Piecewise
    meshes: Sequence[Sequence[Elements]]
    degrees: int

    def __post_init__(self) -> None:
        self.base, self.deadline = self.problem.base, self.problem.deadline
        self.equation, domain = transposed(self.base.equation), self.base.equation.domain
        self.points = domain.locate(domain.wrapped(self.functional.points, self.equation.periodic))[
            0
        ]
        self.one = constant_on_cells(self.equation.cells, self.unknown.device)

    def solve(self) -> Piecewise | None:
        """Up to three axes a full tensor serves, since the poles would need nearly full rank."""
        equation, dim = self.equation, self.equation.dim
        is_by_cell = equation.is_local and dim <= MAX_CELL_DIM
        mesh = self._mesh(equation.cells if is_by_cell else [equation.hull])
        if dim <= MAX_CELL_DIM and unknowns(mesh, dim) <= MOST_UNKNOWNS:
            return self._in_full(FormatChoice("cells" if is_by_cell else "masked"), mesh)
        return None if equation.sources else self._as_a_train(self._mesh([equation.hull]))

    def _mesh(self, boxes: Sequence[Sequence[Interval]]) -> list[Elements]:
        dim = self.equation.dim
        return [
            _holding(
                [own for mesh in self.meshes for own in self._along(mesh, box, axis)],
                ends,
                self.degrees,
            )
            for box in boxes
            for axis, ends in zip(range(dim), box, strict=True)
        ]

    def _along(
        self, mesh: Sequence[Elements], box: Sequence[Interval], axis: int
    ) -> Sequence[Elements]:
        """A mesh lists the axes once, or else cell by cell."""
        own, cells = mesh[axis :: self.equation.dim], self.equation.cells
        return [own[cells.index(tuple(box))]] if own[1:] and box in cells else own

    @cached_property
    def _density(self) -> Piecewise:
        """The functional's part that is an integral. It leaves out a level that is held fixed."""
        equation, (_, weights, factor) = self.equation, self.functional
        densities = [math.prod(equation.domain.extents, start=factor)] * len(equation.cells)
        owners = holders(equation.cells, equation.domain.unit_boxes)
        for group in equation.floating:
            parts = zip(self.one.parts, owners, strict=True)
            indicator = Piecewise([part.times(owner in group) for part, owner in parts])
            size = sum(volume(equation.domain.unit_boxes[box]) for box in group)
            mean = float(weights @ indicator(self.points)) / size if len(weights) else 0.0
            densities = [
                -mean if o in group else own for own, o in zip(densities, owners, strict=True)
            ]
        return Piecewise([*map(Separated.times, self.one.parts, densities)])

    def _in_full(self, choice: FormatChoice, mesh: list[Elements]) -> Piecewise | None:
        base, sources = self.base, self.equation.sources
        guide = RightHandSide(self.one, NOISE)
        tensors = choice.build(self.equation, guide, base.plan.target, 1, base.plan.random)
        assert isinstance(tensors, FullTensors)
        pencil, load = tensors.pencil_on(mesh, bool(sources)), tensors.block
        at_u = None
        if sources:
            assert pencil.nodes
            u = base.b.solution(self.unknown)
            at_u = sources_at(sources, pencil.nodes, u, load, base.plan.target)

        def read(block: Tensor) -> Tensor:
            tensors.block = block
            u = tensors.function(block.new_ones(1))
            parts = zip(self._density.parts, u.parts, strict=True)
            integrals = added(measures.Functional.of(own).of_each(part) for own, part in parts)
            return integrals + (self.functional.weights @ u(self.points) if len(self.points) else 0)

        # A masked function has no mass, and must have no load either.
        is_used = pencil.mass(base.plan.random.fork("mask").normal(*load.shape)) != 0
        load = transpose_of(read, load)(load.new_ones(1)) * is_used
        block = solve_adjoint(pencil, load, at_u, ITERATION, self.deadline, guide)
        if block is None:
            return None
        tensors.block = block
        return tensors.function(load.new_ones(1))

    def _as_a_train(self, mesh: list[Elements]) -> Piecewise | None:
        plan, pairs = (
            self.base.plan,
            zip(self.points.tolist(), self.functional.weights.tolist(), strict=True),
        )
        nothing = constant_on_cells([self.equation.hull], self.unknown.device).parts[0]
        nothing = replace(
            nothing, bases=[0 * own for own in nothing.bases], cores=as_train(nothing.cores)
        )
        masses = [own + 1 for own in nothing.bases]
        weak = tuple(
            measures.Functional(nothing.times(weight), [[x] for x in point], masses)
            for point, weight in pairs
        )
        load = RightHandSide(self._density, NOISE, weak=weak)
        train = plan.format(MOST_RANK).build(self.equation, load, plan.target, 1, plan.random)
        train.finer, system = mesh, LinearSystem(load)
        tolerance = TRAIN / TIGHTENING**self.degrees
        for _ in range(MOST_SWEEPS):
            sweep = train.sweep(system, Budget(tolerance, math.inf), False, self.deadline)
            if not sweep:
                return None
            train.finer = mesh
            if sweep.change < tolerance:
                break
        return train.function(system.metric[0]).times(load.scale)


TRAIN = 1e-6


def _holding(meshes: Sequence[Elements], within: Interval, degrees: int) -> Elements:
    """Elements on an interval whose space holds those of several others, with more degrees."""
    low, high = within
    edges = [low]
    for edge in sorted({end for own in meshes for ends, _ in own for end in ends}):
        if edges[-1] + SAME_EDGE < edge < high - SAME_EDGE:
            edges.append(edge)
    elements, starts = [], [[ends[0] for ends, _ in own] for own in meshes]
    for ends in pairwise([*edges, high]):
        middle = sum(ends) / 2
        around = (own[bisect(lows, middle) - 1] for own, lows in zip(meshes, starts, strict=True))
        if found := [degree for (a, b), degree in around if a < middle < b]:
            elements.append(Element(ends, max(found) + degrees))
    return tuple(elements)


def _coefficients(u: Separated) -> Tensor:
    """The flattened full tensor, in u's own bases."""
    tensor = u.cores[0].new_full((1, 1), u.scale)
    for core in as_train(u.cores):
        tensor = torch.tensordot(tensor, core, dims=1).flatten(0, 1)
    return tensor.flatten()


def _are_equal(first: Any, second: Any) -> bool:
    """Of two states: tensors and plain values, in any containers."""
    match first, second:
        case Tensor(), Tensor():
            return torch.equal(first, second)
        case dict(), dict():
            return _are_equal([*first.items()], [*second.items()])
        case list() | tuple(), list() | tuple():
            return len(first) == len(second) and all(map(_are_equal, first, second))
    return bool(first == second)
