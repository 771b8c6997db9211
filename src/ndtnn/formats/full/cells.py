"""One full tensor on each cell, for a narrow kernel on a union of boxes.

A comb or a staircase has no low rank as a whole, while each of its cells is small. A vector holds
the cells' tensors, flattened, one after another, and a mesh lists the axes cell by cell.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget, digits_for
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation, couplings_of
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.full.base import FullTensors, Mesh
from ndtnn.formats.full.cell_operator import CellOperator
from ndtnn.formats.full.conversion import as_function, tested_tensor
from ndtnn.formats.full.nodes import copies_at_nodes, nodes_for
from ndtnn.linalg.pencil import Effort, Pencil, Subspace
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Elements, graded, size
from ndtnn.spaces.meshers import LayerMesher
from ndtnn.spaces.source_elements import halved_at_kinks, resolving_details
from ndtnn.systems.base import Correction, System
from ndtnn.tensors.algebra import axis_content, norm
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

COPIES = 40  # Of the unknowns, that a solve holds at once.
INDICATOR_REDUCTION = 0.05  # Of the residual at denser nodes.


def first_mesh(equation: Equation, tolerance: float) -> list[Elements]:
    return [
        graded(equation.layers.stretches(axis, [interval]), sigma, digits_for(tolerance))
        for cell in equation.cells
        for axis, (interval, sigma) in enumerate(zip(cell, equation.layers.sigmas, strict=True))
    ]


def unknowns(mesh: Sequence[Elements], dim: int) -> int:
    return sum(math.prod(map(size, mesh[i : i + dim])) for i in range(0, len(mesh), dim))


class CellTensors(FullTensors):
    """The bases are orthonormal Legendre polynomials, whose last coefficients show the error."""

    description = "one tensor on each cell's graded elements"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._elements = ElementBases(self.random.device, has_walls=self.equation.layers.has_walls)

    def functions(self, mixing: Tensor) -> list[Separated]:
        return list(map(as_function, self.bases(self.mesh), self._tensors(mixing @ self.block)))

    def bases(self, mesh: Sequence[Elements]) -> list[list[AxisFunctions]]:
        """For each cell, those of its axes."""
        bases, dim = [*map(self._elements.basis, mesh)], self.equation.dim
        return [bases[i : i + dim] for i in range(0, len(bases), dim)]

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        mesh = first_mesh(self.equation, self.tolerance)
        return resolving_details(self.equation, mesh, self._elements, self.tolerance)

    def _pencil_on(self, mesh: Mesh, needs_mass: bool) -> Pencil:
        equation, bases, cells = self.equation, self.bases(mesh), self.equation.cells
        operator = symmetric = CellOperator(equation.couplings(cells), bases)
        if not equation.is_symmetric:
            symmetric = CellOperator(equation.symmetric_part.couplings(cells), bases)
        mass = CellOperator(couplings_of([equation.mass], cells), bases) if needs_mass else None
        subspaces = symmetric.subspaces(mass)
        pencil = Pencil(sum(operator.sizes), operator, mass, subspaces, equation.is_symmetric)
        pencil = replace(pencil, nodes=nodes_for(equation, bases))
        if not (mass and equation.capacity.shape):
            return pencil

        @lru_cache(maxsize=2)
        def subspaces_for(shift: float) -> list[Subspace]:
            return [*symmetric.cells_for(mass, shift), subspaces[-1]]

        return replace(pencil, apply_plain=torch.clone, subspaces_for=subspaces_for)

    def _tested(self, load: RightHandSide, mesh: Mesh) -> Tensor:
        return self._projected(load.unit.parts, mesh)

    def _vector_of(self, function: Piecewise, mesh: Mesh) -> Tensor:
        return self._projected(function.parts, mesh)

    def _on(self, mesh: Mesh) -> Tensor:
        rows = self.block.new_ones(self.count).diag().split(1)
        return torch.stack([self._projected(self.functions(row), mesh) for row in rows])

    def _refine(
        self, system: System, done: Correction, budget: Budget, indicate: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        tensors, dim = self._tensors(system.weighed(done.block) / done.size), self.equation.dim
        allowed = LayerMesher.SHARE * budget.discretisation / math.sqrt(len(self.mesh))
        reviews = []
        for number, elements in enumerate(self.mesh):
            (cell, axis), (content, share) = divmod(number, dim), self._load_contents[number]
            rows = tensors[cell].movedim(1 + axis, 0).reshape(size(elements), -1)
            sizes, sigma = rows.norm(dim=1).tolist(), self.equation.layers.sigmas[axis]
            load = content, min(2, share * budget.load / done.size)
            reviews.append(self._elements.review(elements, sigma, sizes, load, allowed))
        error = math.hypot(*(review.error for review in reviews))
        finer = [review.elements for review in reviews]
        if self.equation.has_kinks and error <= budget.discretisation:
            if not indicate:
                return math.nan, None
            missed, shorter = self._across_kinks(system, budget, deadline)
            error, finer = math.hypot(error, missed), finer if shorter == self.mesh else shorter
        copies = COPIES + copies_at_nodes(self.equation)
        needed = 8 * copies * self.count * unknowns(finer, dim)
        if finer != self.mesh and needed > available_bytes(self.block.device):
            return error, "memory"
        self.finer = finer
        return error, None

    def _across_kinks(
        self, system: System, budget: Budget, deadline: Deadline
    ) -> tuple[float, list[Elements]]:
        """The quadrature error, from a solve at denser nodes, and the mesh that it asks for."""
        mesh, dim = tuple(self.mesh), self.equation.dim
        nodes = nodes_for(self.equation, self.bases(mesh), is_denser=True)
        effort = Effort(INDICATOR_REDUCTION, 0.0, 0, deadline, is_indicator=True)
        done = deadline.attempt(lambda: self._solve(system, mesh, self.block, effort, nodes))
        if not done or done.is_blind:
            return math.nan, self.mesh
        # The error spreads, but the load that causes it lies at the kinks.
        loads = self._tensors(self._pencil(mesh, system.needs_mass).operator(done.update))
        blames = []
        for number, elements in enumerate(mesh):
            along = loads[number // dim].movedim(1 + number % dim, 0)
            blames.append([float(own.norm()) for own in along.split([p + 1 for _, p in elements])])
        error = float(done.whole_error.norm())
        return error, halved_at_kinks(mesh, blames, error, budget.discretisation)

    @cached_property
    def _load_contents(self) -> list[tuple[AxisFunctions, float]]:
        parts = self.guide.unit.parts
        return [(content, norm(part)) for part in parts for content in axis_content(part)]

    def _projected(self, parts: Sequence[Separated], mesh: Mesh) -> Tensor:
        return torch.cat(list(map(tested_tensor, parts, self.bases(mesh))))

    def _tensors(self, block: Tensor) -> list[Tensor]:
        shapes = [[basis.values.shape[1] for basis in cell] for cell in self.bases(self.mesh)]
        parts = block.split([*map(math.prod, shapes)], dim=1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]
