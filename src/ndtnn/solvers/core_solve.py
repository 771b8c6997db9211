"""One axis's linear system, Σ_e left_e ⊗ middle_e ⊗ right_e, and its solution."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.system import contract_leading

JITTER = 1e-13


class LocalOperator(NamedTuple):
    """Acts on (r, m, r′) cores. A TNN's core is one with r = 1 and both sides in `right`."""

    left: Tensor  # (E, r, r)
    middle: Tensor  # (E, m, m)
    right: Tensor  # (E, r′, r′)

    def __call__(self, core: Tensor) -> Tensor:
        spread = contract_leading(contract_leading(core[None], self.left), self.middle)
        return (spread.flatten(0, 1).flatten(1).T @ self.right.flatten(0, 1)).view(core.shape)

    def plus_diagonal(self, diagonal: Tensor) -> "LocalOperator":
        """The operator plus I ⊗ diag(diagonal) ⊗ I."""
        extra = (_identity(self.left), diagonal.diag(), _identity(self.right))
        return LocalOperator(*(torch.cat([a, b[None]]) for a, b in zip(self, extra, strict=True)))


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    reduction: float,
    max_iterations: int,
) -> Tensor:
    """Solve operator(x) = residual from zero, until the error has fallen by about `reduction`."""
    solution = torch.zeros_like(residual)
    direction = precondition(residual)
    size = start = float((residual * direction).sum())
    for _ in range(max_iterations):
        image = operator(direction)
        curvature = float((direction * image).sum())
        if not curvature > 0:
            break
        solution.add_(direction, alpha=size / curvature)
        residual = residual.add(image, alpha=-size / curvature)
        corrected = precondition(residual)
        size, previous = float((residual * corrected).sum()), size
        if size <= reduction**2 * start:
            break
        direction = corrected.add(direction, alpha=size / previous)
    return solution


class FastDiagonal:
    """The operator's diagonal, piece by piece, in bases that nearly diagonalise it.

    The middle is in its modes already. On each side, the operator as the smoothest mode sees it
    and as the roughest does are diagonalised together. With two terms, as on one box with
    Neumann faces, that inverts the operator exactly.
    """

    def __init__(self, operator: LocalOperator, pieces: list[slice], core: Tensor) -> None:
        self.pieces = pieces
        self.blocks = []
        for piece in pieces:
            middle = operator.middle.diagonal(dim1=1, dim2=2)[:, piece]
            part = core[:, piece]
            left, left_diagonal = _modes(operator.left, middle, operator.right, part.flatten(0, 1))
            right, right_diagonal = _modes(operator.right, middle, operator.left, part.flatten(1).T)
            diagonal = (left_diagonal[:, :, None] * middle[:, None]).flatten(1).T @ right_diagonal
            floor = JITTER * float(diagonal.max())
            self.blocks.append((left, 1 / diagonal.clamp_min(floor).view(part.shape), right))

    def __call__(self, residual: Tensor) -> Tensor:
        parts = []
        for piece, (left, inverse, right) in zip(self.pieces, self.blocks, strict=True):
            scaled = _transform(left.T, residual[:, piece], right) * inverse
            parts.append(_transform(left, scaled, right.T))
        return torch.cat(parts, dim=1)


def _modes(side: Tensor, middle: Tensor, other: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """A basis for one side, and the diagonals of that side's matrices in it.

    The other side is averaged over the current core, whose (…, r) `rows` are mostly smooth.
    """
    if side.shape[1] == 1:
        return _identity(side), side[:, 0]
    density = rows.T @ rows
    density = density / density.trace().clamp_min(1e-300) + 1e-6 * _identity(other)
    weights = (other * density).sum((1, 2))
    smooth, rough = torch.tensordot(weights * middle[:, [0, -1]].T, side, dims=1)
    factor, failed = torch.linalg.cholesky_ex(rough + JITTER * rough.trace() * _identity(side))
    whitening = _identity(side)
    if not failed:
        whitening = torch.linalg.solve_triangular(factor, whitening, upper=False)
    modes = whitening.T @ torch.linalg.eigh(whitening @ smooth @ whitening.T).eigenvectors
    return modes, ((side @ modes) * modes).sum(1)


def _transform(left: Tensor, core: Tensor, right: Tensor) -> Tensor:
    return (left @ core.flatten(1)).view(core.shape) @ right


def _identity(stack: Tensor) -> Tensor:
    return torch.eye(stack.shape[-1], dtype=stack.dtype, device=stack.device)
