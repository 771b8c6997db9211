"""The adjoint solution on elements.

The gradient's error is the product of the adjoint's and the sensitivity's. So the elements follow
the sensitivities, and need not resolve the adjoint, which has a pole at each point.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import Deadline
from ndtnn.equations.cells import constant_on_cells, holders
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.catalogue import FormatChoice, FormatName
from ndtnn.formats.full.base import FullTensors
from ndtnn.formats.full.cells import unknowns
from ndtnn.planning.plan import Plan
from ndtnn.problem.domain import Box, volume
from ndtnn.runs.gradients.forms import Functional
from ndtnn.spaces.elements import Element, Elements
from ndtnn.spaces.forms import transposed
from ndtnn.systems.adjoint import solve_adjoint, sources_at, transpose_of
from ndtnn.systems.linear import LinearSystem
from ndtnn.tensors import functional as measures
from ndtnn.tensors.cores import added, as_train
from ndtnn.tensors.multiplier import whole_axis
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import SAME_EDGE, Interval
from ndtnn.tensors.separated import Separated

DEGREES = 2  # More on each element, at each level.
ITERATION = 1e-9  # Of the adjoint's norm, nearly all of which may lie in its poles.
MOST_UNKNOWNS = 2_000_000  # Of a full tensor.
# Of a train: what its bonds may drop at the first level, and the share of that left at each next.
TRUNCATION, TIGHTER = 1e-5, 0.03
MOST_SWEEPS, MOST_RANK = 12, 64
MOST_POINTS = 4  # Each needs a rank of its own, of about 15.

Meshes = Sequence[Sequence[Elements]]


def suits_a_train(plan: Plan, functional: Functional) -> bool:
    is_train = _of_low_rank(plan).name in ("train", "train_sum")
    return is_train and not plan.case.nonlinear and len(functional.points) <= MOST_POINTS


def _of_low_rank(plan: Plan) -> FormatChoice:
    """Poles need a bound on the rank, which a Tucker tensor does not have."""
    if plan.format_name == "tucker" and plan.case.dim == MAX_CELL_DIM and plan.patches:
        return FormatChoice("train_sum", MOST_RANK, plan.patches)
    return plan.format(MOST_RANK)


@dataclass(eq=False)
class AdjointSolve:
    """`u` is the whole solution, at which any sources are linearised."""

    plan: Plan
    u: Piecewise
    functional: Functional
    deadline: Deadline

    def __post_init__(self) -> None:
        self.equation, domain = transposed(self.plan.equation), self.plan.equation.domain
        wrapped = domain.wrapped(self.functional.points, self.equation.periodic)
        self.points = domain.locate(wrapped)[0]
        self.one = constant_on_cells(self.equation.cells, self.u.device)

    def __call__(self, meshes: Meshes, level: int) -> Piecewise | None:
        """On elements that hold those of all the meshes. None if it cannot be had.

        Up to three axes a full tensor serves, since the poles would need nearly full rank.
        """
        equation, dim = self.equation, self.equation.dim
        if dim <= MAX_CELL_DIM:
            name: FormatName = "cells" if equation.is_local else "masked"
            boxes = equation.cells if equation.is_local else [equation.hull]
            mesh = [own for box in boxes for own in self._mesh(meshes, box, level)]
            if unknowns(mesh, dim) <= MOST_UNKNOWNS:
                return self._in_full(FormatChoice(name), mesh)
        if not suits_a_train(self.plan, self.functional):
            return None
        return self._as_a_train(
            self._mesh(meshes, equation.hull, level), TRUNCATION * TIGHTER**level
        )

    def _mesh(self, meshes: Meshes, box: Box, level: int) -> list[Elements]:
        """Each of the meshes lists the axes once, or else cell by cell."""
        cells, dim = self.equation.cells, self.equation.dim

        def along(mesh: Sequence[Elements], axis: int) -> Sequence[Elements]:
            own = mesh[axis::dim]
            return [own[cells.index(box)]] if len(own) == len(cells) and box in cells else own

        return [
            _holding([own for mesh in meshes for own in along(mesh, axis)], ends, DEGREES * level)
            for axis, ends in enumerate(box)
        ]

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
        plan, sources, guide = self.plan, self.equation.sources, RightHandSide(self.one, NOISE)
        tensors = choice.build(self.equation, guide, plan.target, 1, plan.random)
        assert isinstance(tensors, FullTensors)
        pencil, zero = tensors.pencil_on(mesh, bool(sources)), tensors.block

        def function(block: Tensor) -> Piecewise:
            tensors.block = block
            return tensors.function(block.new_ones(1))

        def read(block: Tensor) -> Tensor:
            v = function(block)
            parts = zip(self._density.parts, v.parts, strict=True)
            integrals = added(measures.Functional.of(own).of_each(part) for own, part in parts)
            return integrals + (self.functional.weights @ v(self.points) if len(self.points) else 0)

        # A function that is masked has no mass, and must have no load either.
        is_used = pencil.mass(plan.random.fork("mask").normal(*zero.shape)) != 0
        load, at_u = transpose_of(read, zero)(zero.new_ones(1)) * is_used, None
        if sources and pencil.nodes:
            at_u = sources_at(sources, pencil.nodes, self.u, zero, plan.target)
        block = solve_adjoint(pencil, load, at_u, ITERATION, self.deadline, guide)
        return None if block is None else function(block)

    def _as_a_train(self, mesh: list[Elements], tolerance: float) -> Piecewise | None:
        plan, count = self.plan, len(self.points)
        load = RightHandSide(self._density, NOISE, weak=(self._masses(),) if count else ())
        train = _of_low_rank(plan).build(self.equation, load, plan.target, 1, plan.random)
        system, budget = LinearSystem(load), Budget(tolerance, math.inf)
        for _ in range(MOST_SWEEPS):
            train.finer = mesh
            if not (sweep := train.sweep(system, budget, False, self.deadline)):
                return None
            if sweep.change < max(tolerance, 2 * sweep.truncation):
                break
        return train.function(system.metric[0]).times(load.scale)

    def _masses(self) -> measures.Functional:
        """The points' part of the functional, as one product for each."""
        weights, dim = self.functional.weights, self.equation.dim
        each = torch.ones_like(weights).diag()
        cores = as_train([weights.diag(), *[each] * (dim - 1)])
        nothing = Separated([whole_axis(each.device)] * dim, [0 * each[:1]] * dim, cores)
        return measures.Functional(nothing, self.points.T.tolist(), [each] * dim)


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
