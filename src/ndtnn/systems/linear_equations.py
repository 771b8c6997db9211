"""Linear equations, in the parts that Newton's method needs to solve them with a source in u."""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.systems.base import Correction, System

FEW_UNKNOWNS = 600  # Their dense Jacobian costs no more than a long run of GMRES.


class Tangent(NamedTuple):
    """A load's derivative in the block. The Jacobian is the equations' operator less this."""

    apply: Map  # (k, n) -> (k, n)
    shift: float  # On a typical function, that is like adding shift · M to A.
    # As `Pencil.direct`, for A less the pointwise slopes, if there are few unknowns.
    direct: Callable[[complex], Map] | None = None
    # Builds a preconditioner for A less those slopes, which may vary too widely for a shift.
    stronger: Callable[[], Map] | None = None


class LinearEquations(System):
    floor = 0.0  # Errors are relative to the block's norm, or to this if that is less.

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        found = self.update(pencil, self.residual(pencil, loads, block), block, effort)
        return self.correction(pencil, block, found, effort)

    @abstractmethod
    def residual(self, pencil: Pencil, loads: Tensor, block: Tensor) -> Tensor:
        """(k, n): the right-hand side less the left."""

    @abstractmethod
    def update(
        self,
        pencil: Pencil,
        residual: Tensor,
        block: Tensor,
        effort: Effort,
        tangent: Tangent | None = None,
    ) -> Iterated:
        """The (k, n) change of the block that removes a residual."""

    @abstractmethod
    def correction(
        self, pencil: Pencil, block: Tensor, found: Iterated, effort: Effort
    ) -> Correction:
        """The block with an update, which this may overwrite."""

    @abstractmethod
    def scaling(self, pencil: Pencil, shift: float) -> Map:
        """Takes a residual to the vector whose length `update` minimises, given that shift."""


def dense_inverse(operator: Map, like: Tensor) -> Map:
    """That of an operator on tensors of this shape."""
    units = like.new_ones(like.numel()).diag()
    return factorised(torch.stack([operator(unit.view(like.shape)).flatten() for unit in units], 1))


def factorised(matrix: Tensor) -> Map:
    """Its inverse by LU factors, on tensors of any shape. This overwrites its diagonal."""
    check_time(len(matrix) ** 3)
    # A masked unknown has no equation, and a nearly singular matrix may be singular by rounding.
    diagonal = matrix.diagonal().mul_(1 + 4 * torch.finfo(matrix.dtype).eps)
    diagonal += diagonal == 0
    factors = torch.linalg.lu_factor_ex(matrix)[:2]
    return lambda x: torch.linalg.lu_solve(*factors, x.reshape(-1, 1)).view(x.shape)
