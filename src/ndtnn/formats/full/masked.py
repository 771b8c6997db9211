"""One full tensor on the bounding box of a union, for an operator that reaches everywhere.

Its error indicator is hierarchical: the system is solved again, roughly, on a richer mesh.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import LOW_SPEED, Deadline
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.full.base import FullTensors, Mesh
from ndtnn.formats.full.conversion import tested_tensor
from ndtnn.formats.full.masked_axes import masked_axes
from ndtnn.formats.full.masked_operator import MaskedOperator
from ndtnn.formats.full.nodes import copies_at_nodes, nodes_for
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.spaces.coarsening import ANY_ERROR
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.singular_elements import AxisSurplus, SingularElements
from ndtnn.systems.base import Correction, System
from ndtnn.tensors.algebra import axis_content, rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import available_bytes, weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

INDICATOR_REDUCTION = 0.3  # Of the residual on the richer mesh. It finds 95% of the error.
AT_CORNERS = 0.01  # The same if a material has corners, since its contrast hides their error.
# The same if faces have. The subdomains meet there, so the iteration finds that error last.
AT_FACE_CORNERS = 1e-3
ROUGHLY = 3e-3  # The rounding of what that mesh adds.
USUAL_ENDS = 3  # Of boxes on one axis, as in an L.
# The operations of a sweep, for each operator block of an axis with m functions: so many times
PRODUCTS = 10  # m times the unknowns, and m³,
PAIRS = 4000  # and so many times m².
LEAST_SECONDS = 0.5  # A sweep may always take so long.


class MaskedTensor(FullTensors):
    description = "one tensor on graded elements"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._elements = SingularElements(self.equation, [self.guide.outline.whole])
        self._operator = lru_cache(maxsize=2)(weakly(self._operator_on))

    def functions(self, mixing: Tensor) -> list[Separated]:
        whole = self._present.function(mixing @ self.block)
        return Piecewise.cut_from(whole, self.equation.cells).parts

    def mesh_for_a_small_solution(self, tolerance: float, norm: float) -> list[Elements]:
        mesh = self._elements.for_a_small_solution(self.mesh, tolerance, norm)
        return mesh if mesh == self.mesh or self._fits(mesh) else self.mesh

    @property
    def _present(self) -> MaskedOperator:
        """The operator that acts on the block."""
        return self._operator(tuple(self.mesh))

    @cached_property
    def _skeleton(self) -> list[Elements]:
        return self._elements.first(ANY_ERROR)

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        return self._affordable_mesh(self._first_tolerance, system, deadline)[0]

    def _affordable_mesh(
        self, tolerance: float, system: System, deadline: Deadline
    ) -> tuple[list[Elements], float]:
        """A first mesh, and how many times looser the memory and the time have made it."""
        # Every end of a box adds its error, and a second sweep costs more than a few degrees.
        ends = max(USUAL_ENDS, *(len(grading.ends) for grading in self._elements.gradings))
        tolerance = wanted = tolerance * (USUAL_ENDS / ends) ** 0.5
        mesh = self._elements.first(tolerance)
        while tolerance < 1 and not (self._fits(mesh) and self._is_in_time(mesh, system, deadline)):
            mesh = self._elements.first(tolerance := 3 * tolerance)
        return mesh, tolerance / wanted

    def _operator_on(self, mesh: Mesh) -> MaskedOperator:
        features = [*map(self._elements.bases.basis, mesh)]
        return MaskedOperator(self.equation, masked_axes(self.equation, features))

    def _pencil_on(self, mesh: Mesh, needs_mass: bool) -> Pencil:
        """The basis is not orthonormal, so even a norm needs the mass."""
        return self._operator(mesh).pencil

    def _tested(self, load: RightHandSide, mesh: Mesh) -> Tensor:
        operator = self._operator(mesh)
        return tested_tensor(load.whole, operator.bases, load.unit_weak) * operator.mask.flatten()

    def _vector_of(self, function: Piecewise, mesh: Mesh) -> Tensor:
        return self._operator(mesh).projected(function.joined(ROUGHLY * self.tolerance))

    def _on(self, mesh: Mesh) -> Tensor:
        old, new = self._present, self._operator(mesh)
        return torch.stack([new.projected(old.function(vector[None])) for vector in self.block])

    def _refine(
        self, system: System, done: Correction, budget: Budget, indicate: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        if not indicate or not (
            surplus := deadline.attempt(lambda: self._surplus(system, budget, deadline))
        ):
            return math.nan, None
        rounding = ROUGHLY * self.local_share(system)
        inside = Piecewise.cut_from(rounded(surplus, rounding), self.equation.cells)
        error = inside.norm() / self._elements.seen
        surpluses = [
            AxisSurplus(AxisFunctions(content.panels, error * content.values), error)
            for content in axis_content(inside.joined(rounding))
        ]
        finer = self._elements.refined(self.mesh, surpluses, error, budget.discretisation)
        if finer != self.mesh and not self._fits(finer):
            return error, "memory"
        if finer != self.mesh and not self._is_in_time(finer, system, deadline):
            return error, "time"
        self.finer = finer
        return error, None

    def _surplus(self, system: System, budget: Budget, deadline: Deadline) -> Separated | None:
        """What a richer mesh adds to the block, as one function, relative to the block's norm."""
        interfaces = self.equation.interfaces
        reduction = AT_CORNERS if interfaces.has_corners else INDICATOR_REDUCTION
        reduction = AT_FACE_CORNERS if interfaces.has_face_corners else reduction
        effort = Effort(reduction * self.local_share(system), 0.0, 0, deadline, is_indicator=True)
        operator, done = self._solved_on_richer(system, budget, effort)
        if deadline.passed or done.is_blind:
            return None
        update = done.whole_error
        if self.count > 1:  # The sum of the principal components has the norm of them all.
            gram = update @ operator.pencil.mass(update).T
            sizes, vectors = torch.linalg.eigh(gram)
            update = (vectors @ sizes.clamp_min(0).sign() @ update)[None]
        return operator.function(update)

    def _solved_on_richer(
        self, system: System, budget: Budget, effort: Effort
    ) -> tuple[MaskedOperator, Correction]:
        operator = self._operator(richer := tuple(self._elements.richer(self.mesh)))
        denser = nodes_for(self.equation, [operator.bases], operator.mask, is_denser=True)
        nodes = denser if self.equation.has_kinks else None
        return operator, self._solve(system, richer, self._on(richer), effort, nodes)

    @property
    def _costly_rows(self) -> float:
        """How many times a block's sweep costs that of one function."""
        return self.count

    def _entries(self, sizes: Sequence[int]) -> int:
        """The size of the largest tensor, on axes with so many functions."""
        return math.prod(sizes)

    def _is_in_time(self, mesh: list[Elements], system: System, deadline: Deadline) -> bool:
        """Little of a sweep can be cut short, so under a deadline the mesh must suit the time."""
        sizes = [*map(size, self._elements.richer(mesh))]
        work = sum(
            len(blocks) * m * (PRODUCTS * (self._entries(sizes) + m * m) + PAIRS * m)
            for m, blocks in zip(sizes, self.equation.hull_operator, strict=True)
        )
        seconds = self._costly_rows * system.usual_count * work / LOW_SPEED
        return seconds <= max(deadline.remaining, LEAST_SECONDS)

    def _fits(self, mesh: list[Elements]) -> bool:
        sizes = [*map(size, self._elements.richer(mesh))]
        copies = 2 * (max(map(len, self.equation.hull_operator)) + 8)
        copies += math.ceil(self.count * copies_at_nodes(self.equation))
        entries = copies * (self._entries(sizes) + sum(m**2 for m in sizes))
        return 8 * entries < available_bytes(self.block.device)
