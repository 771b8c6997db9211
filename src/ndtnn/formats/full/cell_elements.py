"""The elements of one full tensor on each cell, and the functions on them."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import digits_for
from ndtnn.equations.paper.model import PaperEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.full.conversion import as_function, tested_tensor
from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Elements, graded, size
from ndtnn.spaces.meshers import LayerMesher
from ndtnn.tensors.algebra import axis_content, norm
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.separated import Separated

COPIES = 40  # Of the unknowns, that a solve holds at once.


def first_mesh(equation: PaperEquation, tolerance: float) -> list[Elements]:
    """The elements of each axis of each cell, cell by cell."""
    digits = digits_for(tolerance)
    return [
        graded(equation.stretches(axis, [interval]), sigma, digits)
        for cell in equation.cells
        for axis, (interval, sigma) in enumerate(zip(cell, equation.sigmas, strict=True))
    ]


def unknowns(mesh: Sequence[Elements], dim: int) -> int:
    return sum(math.prod(map(size, mesh[i : i + dim])) for i in range(0, len(mesh), dim))


class CellElements:
    """A vector holds each cell's tensor, flattened, one after another. A block stacks vectors."""

    def __init__(self, equation: PaperEquation, right_hand_side: RightHandSide) -> None:
        self.equation, self.right_hand_side = equation, right_hand_side
        self.bases = ElementBases(right_hand_side.function.device)

    def bases_of(self, mesh: Sequence[Elements]) -> list[list[AxisFunctions]]:
        bases, dim = [self.bases.basis(it) for it in mesh], self.equation.dim
        return [bases[i : i + dim] for i in range(0, len(bases), dim)]

    def tested(self, parts: Sequence[Separated], mesh: Sequence[Elements]) -> Tensor:
        """The vector of a function's integrals against the bases, which are orthonormal."""
        return torch.cat(list(map(tested_tensor, parts, self.bases_of(mesh))))

    def functions(self, mesh: Sequence[Elements], block: Tensor) -> list[Separated]:
        return list(map(as_function, self.bases_of(mesh), self._tensors(mesh, block)))

    def reviewed(
        self, mesh: list[Elements], block: Tensor, load: float, aim: float
    ) -> tuple[float, list[Elements] | None]:
        """The error that the elements leave, and better ones, unless those would not fit.

        The block, the right-hand side's norm `load` and the errors are over the solution's norm.
        """
        tensors, dim = self._tensors(mesh, block), self.equation.dim
        allowed, reviews = LayerMesher.SHARE * aim / math.sqrt(len(mesh)), []
        for number, (elements, (content, share)) in enumerate(
            zip(mesh, self._contents, strict=True)
        ):
            rows = tensors[number // dim].movedim(1 + number % dim, 0).reshape(size(elements), -1)
            sizes, sigma = rows.norm(dim=1).tolist(), self.equation.sigmas[number % dim]
            own = content, min(2, share * load)
            reviews.append(self.bases.review(elements, sigma, sizes, own, allowed))
        finer = [it.elements for it in reviews]
        needed = 8 * COPIES * len(block) * unknowns(finer, dim)
        fits = finer == mesh or needed < available_bytes(block.device)
        return math.hypot(*(it.error for it in reviews)), finer if fits else None

    @cached_property
    def _contents(self) -> list[tuple[AxisFunctions, float]]:
        parts = self.right_hand_side.unit.parts
        return [(content, norm(part)) for part in parts for content in axis_content(part)]

    def _tensors(self, mesh: Sequence[Elements], block: Tensor) -> list[Tensor]:
        shapes = [[it.values.shape[1] for it in cell] for cell in self.bases_of(mesh)]
        parts = block.split([math.prod(it) for it in shapes], dim=1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]
