"""One full tensor on each cell: the unknown for unions of boxes in up to three dimensions.

A comb or a staircase has no low rank as a whole, while each of its cells is small.
"""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.elements import Elements, digits_for, graded, size
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.system import tested
from ndtnn.solvers.cell_system import CellSystem
from ndtnn.solvers.conjugate_gradients import conjugate_gradients
from ndtnn.solvers.element_bases import ElementBases
from ndtnn.solvers.meshers import LayerMesher
from ndtnn.solvers.refiner import Refiner
from ndtnn.tensors.algebra import axis_content, norm, rounded
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

MAX_ITERATIONS = 1000  # In one step.
ITERATION_SHARE = 0.01  # Of the tolerance, for what the iteration leaves.
STORAGE_SHARE = 0.8  # Of the tolerance, for storing each tensor as a train.
COPIES = 40  # Of the unknowns, that a step holds at once.


def first_layout(equation: PaperEquation, tolerance: float) -> list[Elements]:
    """The elements of each axis of each cell, cell by cell."""
    digits = digits_for(tolerance)
    return [
        graded(equation.stretches(axis, [interval]), sigma, digits)
        for cell in equation.cells
        for axis, (interval, sigma) in enumerate(zip(cell, equation.sigmas, strict=True))
    ]


def unknowns(layout: list[Elements], dim: int) -> int:
    return sum(math.prod(map(size, layout[i : i + dim])) for i in range(0, len(layout), dim))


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
            self.equation.couplings(self.equation.cells), self._bases(self.layout)
        )
        parts = zip(self.right_hand_side.unit.parts, self._bases(self.layout), strict=True)
        load = torch.cat([tested_tensor(*pair) for pair in parts])
        start = torch.zeros_like(load) if self._vector is None else self._vector
        residual = load - system(start)
        whole, left = (float(it @ system.precondition(it)) for it in (load, residual))
        # Dirichlet data hold an energy of order σ, and a smooth error one of order σ².
        reduction = (
            ITERATION_SHARE
            * self.own_aim
            * math.sqrt(min(1, *self.equation.sigmas) / self.equation.contrast)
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
        self.error = self._review(system.tensors(self._vector)) if converged else math.inf
        self.error *= self.exposure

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
    def bases(self) -> ElementBases:
        return ElementBases(self.random.device)

    @cached_property
    def _contents(self) -> list[tuple[Lines, float]]:
        parts = self.right_hand_side.unit.parts
        return [(content, norm(part)) for part in parts for content in axis_content(part)]

    def _bases(self, layout: list[Elements]) -> list[list[Lines]]:
        bases, dim = [self.bases.basis(it) for it in layout], self.equation.dim
        return [bases[i : i + dim] for i in range(0, len(bases), dim)]

    def _refine(self) -> None:
        self._storage = STORAGE_SHARE * self.own_aim
        if not self.layout:
            self.layout = self.finer = first_layout(self.equation, self.own_aim)
        if self.finer != self.layout:
            parts = zip(self._unrounded(), self._bases(self.finer), strict=True)
            self._vector = torch.cat([tested_tensor(*pair) for pair in parts])
            self.layout, self._system = self.finer, None

    def _unrounded(self) -> list[Separated]:
        assert self._vector is not None
        bases = self._bases(self.layout)
        shapes = [[it.values.shape[1] for it in cell] for cell in bases]
        parts = zip(self._vector.split([math.prod(it) for it in shapes]), shapes, strict=True)
        return [
            Separated(
                [it.panels for it in cell], [it.values for it in cell], as_cores(x.view(shape))
            )
            for cell, (x, shape) in zip(bases, parts, strict=True)
        ]

    def _review(self, tensors: list[Tensor]) -> float:
        """Choose the next elements, and return the error of `function` on the present ones."""
        assert self._vector is not None
        whole, dim = float(self._vector.norm()), self.equation.dim
        if not whole:
            return 0.0
        allowed = LayerMesher.SHARE * self.own_aim / math.sqrt(len(self.layout))
        reviews = []
        for number, (elements, (content, load)) in enumerate(
            zip(self.layout, self._contents, strict=True)
        ):
            rows = tensors[number // dim].movedim(number % dim, 0).reshape(size(elements), -1)
            sizes, sigma = (rows.norm(dim=1) / whole).tolist(), self.equation.sigmas[number % dim]
            share = (content, min(2, load / whole))
            reviews.append(self.bases.review(elements, sigma, sizes, share, allowed))
        unresolved = math.hypot(*(it.error for it in reviews))
        self.finer = [it.elements for it in reviews]
        if 8 * COPIES * unknowns(self.finer, dim) > available_bytes(self._vector.device):
            self.finer, self.limit = self.layout, "memory"
        error = math.hypot(
            unresolved, self.unknown().distance(Piecewise(self._unrounded())) / whole
        )
        if self.finer == self.layout and error > self.own_aim:
            self.limit = self.limit or "width"
        return error


def as_cores(tensor: Tensor) -> list[Tensor]:
    """A tensor with up to three axes as a train."""
    if tensor.ndim == 1:
        return [tensor[None, :, None]]
    first, last = (
        torch.eye(tensor.shape[i], dtype=tensor.dtype, device=tensor.device) for i in (0, -1)
    )
    if tensor.ndim == 2:
        return [first[None], tensor[..., None]]
    return [first[None], tensor, last[..., None]]


def tested_tensor(u: Separated, bases: list[Lines]) -> Tensor:
    """The integrals of a train against all products of the bases, flattened."""
    tensor = u.cores[0].new_ones(1, 1)
    for load in tested(u, bases):
        core = change_basis(load.basis, load.core)
        tensor = torch.tensordot(tensor, core, dims=1).flatten(0, 1)
    return tensor.flatten()
