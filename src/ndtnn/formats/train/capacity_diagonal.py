"""The preconditioner of one core's equations, where a capacity varies."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.formats.train.preconditioners import JITTER, Diagonalised, WeightedDiagonal, not_zero
from ndtnn.linalg.pencil import Subspace
from ndtnn.spaces.eigenbasis import shifted_eigenvectors


class CapacityDiagonal(WeightedDiagonal):
    """The diagonal of A + shift · M, in its eigenbases on each of a core's three indices.

    A's own eigenfunctions reach across all materials, and M is far from diagonal in them. These
    keep to one material wherever M outweighs A.
    """

    def __init__(
        self, operators: Sequence[LocalOperator], shift: float, pieces: list[slice], core: Tensor
    ) -> None:
        bases = [_eigenbases(operators, shift, piece, core) for piece in pieces]
        self.forth = torch.block_diag(*(middle for _, middle, _ in bases))
        self.back, self.shape = self.forth.T, core.shape
        self.core, self.pieces = self.back @ core, []
        self._rotated = [
            own._replace(middle=self.back @ own.middle @ self.forth) for own in operators
        ]
        for piece, (left, _, right) in zip(pieces, bases, strict=True):
            own = Diagonalised(piece, left, right, core[:, piece])
            stiffness, mass = map(own.diagonal_of, self._rotated)
            diagonal = (stiffness + shift * mass).abs_().view(own.diagonal.shape)
            self.pieces.append(own._replace(diagonal=diagonal + JITTER * diagonal.max()))

    def subspaces(self, operators: Sequence[LocalOperator], is_symmetric: bool) -> list[Subspace]:
        return super().subspaces(self._rotated, is_symmetric)


def _eigenbases(
    operators: Sequence[LocalOperator], shift: float, piece: slice, core: Tensor
) -> list[Tensor]:
    """A is averaged over the core. M is averaged evenly, since the core may shun a material."""
    stiff, mass = (own.within(piece) for own in operators)
    means = torch.stack([stack.diagonal(dim1=1, dim2=2).mean(1) for stack in mass])
    others = means.roll(1, 0) * means.roll(2, 0)
    masses = (torch.tensordot(*pair, dims=1) for pair in zip(others, mass, strict=True))
    lines = zip(stiff.on_lines(not_zero(core[:, piece]))[0], masses, strict=True)
    return [shifted_eigenvectors(a, m, torch.ones_like(m[0]).diag(), shift) for a, m in lines]
