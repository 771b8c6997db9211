"""One full tensor on each cell: the unknown for unions of boxes in up to three dimensions.

A comb or a staircase has no low rank as a whole, while each of its cells is small.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.formats.full.cell_elements import CellElements, first_mesh
from ndtnn.formats.full.cell_operator import CellSystem
from ndtnn.formats.refiner import Refiner
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

MAX_ITERATIONS = 1000  # In one step.
ITERATION_SHARE = 0.01  # Of the tolerance, for what the iteration leaves.
GAINING = 0.1  # A step that does not converge is followed by another if it cut the residual so.
STORAGE_SHARE = 0.8  # Of the tolerance, for storing each tensor as a train.


class CellTensors(Refiner):
    """One step solves by conjugate gradients, and then chooses the elements of the next."""

    description = "one tensor on each cell's graded elements, by conjugate gradients"
    equation: PaperEquation
    _vector: Tensor | None = None
    _function: Piecewise | None = None
    _system: CellSystem | None = None

    def step(self, deadline: Deadline = NEVER) -> None:
        self._refine()
        self._system = system = self._system or CellSystem(
            self.equation.couplings(self.equation.cells), self.elements.bases_of(self.mesh)
        )
        load = self.elements.tested(self.right_hand_side.unit.parts, self.mesh)
        start = torch.zeros_like(load) if self._vector is None else self._vector
        residual = load - system(start)
        whole, left = (float(it @ system.precondition(it)) for it in (load, residual))
        # Dirichlet data hold an energy of order σ, and a smooth error one of order σ².
        reduction = (
            ITERATION_SHARE
            * self.own_aim
            * math.sqrt(
                min(1, *self.equation.sigmas) / self.equation.contrast / self.equation.weakness
            )
        )
        update, converged = conjugate_gradients(
            system,
            system.precondition,
            residual,
            reduction * math.sqrt(whole / left) if left > 0 else 1,
            MAX_ITERATIONS,
            deadline=deadline,
        )
        self._vector, self._function = start + update, None
        self.energy = float(self._vector @ (system(self._vector) / 2 - load))
        self.steps += 1
        self.weigh_offset()
        self.error = self._review() if converged else math.inf
        self.error *= self.exposure
        if not converged and not deadline.passed:
            residual = load - system(self._vector)
            if not float(residual @ system.precondition(residual)) < GAINING**2 * left:
                self.limit = "stalled"

    def unknown(self) -> Piecewise:
        if not self._function:
            self._function = Piecewise([rounded(it, self._storage) for it in self._unrounded()])
        return self._function

    def state(self) -> dict[str, Any]:
        return super().state() | {"vector": self._vector, "storage": self._storage}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._vector, self._storage = state["vector"], state["storage"]

    @cached_property
    def elements(self) -> CellElements:
        return CellElements(self.equation, self.right_hand_side)

    def _refine(self) -> None:
        self._storage = STORAGE_SHARE * self.own_aim
        if not self.mesh:
            self.mesh = self.finer = first_mesh(self.equation, self.own_aim)
        if self.finer != self.mesh:
            self._vector = self.elements.tested(self._unrounded(), self.finer)
            self.mesh, self._system = self.finer, None

    def _unrounded(self) -> list[Separated]:
        assert self._vector is not None
        return self.elements.functions(self.mesh, self._vector[None])

    def _review(self) -> float:
        """Choose the next elements, and return the error of `function` on the present ones."""
        assert self._vector is not None
        if not (whole := float(self._vector.norm())):
            return 0.0
        block = self._vector[None] / whole
        unresolved, finer = self.elements.reviewed(self.mesh, block, 1 / whole, self.own_aim)
        self.choose_elements(finer or self.mesh, unresolved)
        self.limit = None if finer else "memory"
        error = math.hypot(
            ITERATION_SHARE * self.own_aim,
            unresolved,
            self.unknown().distance(Piecewise(self._unrounded())) / whole,
        )
        if self.finer == self.mesh and error > self.own_aim:
            self.limit = self.limit or "width"
        return error
