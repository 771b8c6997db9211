"""One axis's linear system, Σ_e left_e ⊗ middle_e ⊗ right_e, and its solution."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.pencil import Subspace
from ndtnn.spaces.projection import contract_leading
from ndtnn.spaces.space import Tilt

JITTER = 1e-15


class LocalOperator(NamedTuple):
    """Acts on (r, m, r′) cores. A TNN's core is one with r = 1 and both sides in `right`."""

    left: Tensor  # (E, r, r)
    middle: Tensor  # (E, m, m)
    right: Tensor  # (E, r′, r′)

    def __call__(self, core: Tensor) -> Tensor:
        spread = contract_leading(contract_leading(core[None], self.left), self.middle)
        return (spread.flatten(0, 1).flatten(1).T @ self.right.flatten(0, 1)).view(core.shape)

    def solved(self, load: Tensor) -> Tensor:
        """The core whose image is the load, by a dense factorisation."""
        check_time(load.numel() ** 3)
        sides = torch.einsum("eab,ecd->eacbd", self.left, self.right)
        matrix = torch.einsum("eacbd,emn->bndamc", sides, self.middle).reshape(load.numel(), -1)
        # A nearly singular matrix may be indefinite by its rounding.
        matrix.diagonal().mul_(1 + JITTER)
        return torch.linalg.solve_ex(matrix, load.flatten()).result.view(load.shape)  # type: ignore[no-any-return]

    def folded(self, acting: Sequence[Sequence[int]]) -> Callable[[Tensor], Tensor]:
        """The same map, for fewer products.

        `acting` lists the terms that are I except on the left, except in the middle and except on
        the right, and then the others.
        """
        if not any(acting[:3]):
            return self.__call__
        left, middle, right = (stack[it].sum(0) for stack, it in zip(self, acting, strict=False))
        others = LocalOperator(*(stack[acting[3]] for stack in self))
        has_left, has_middle, has_right = map(bool, acting[:3])

        def apply(core: Tensor) -> Tensor:
            image = others(core)
            if has_left:
                image.flatten(1).addmm_(left.T, core.flatten(1))
            if has_middle:
                image.baddbmm_(middle.T.expand(len(core), -1, -1), core)
            if has_right:
                image.flatten(0, 1).addmm_(core.flatten(0, 1), right)
            return image

        return apply


class FastDiagonal:
    """The operator's diagonal, piece by piece, in bases that nearly diagonalise it.

    The middle is in its modes already. On each side, the operator as the smoothest mode sees it
    and as the roughest does are diagonalised together. With two terms, as on one box with
    Neumann faces, that inverts the operator exactly.
    """

    def __init__(
        self, operator: LocalOperator, pieces: list[slice], core: Tensor, shift: Tensor | None
    ) -> None:
        """`shift` is the (m,) diagonal of a further term, I ⊗ diag(shift) ⊗ I."""
        if shift is not None:
            extra = (_identity(operator.left), shift.diag(), _identity(operator.right))
            pairs = zip(operator, extra, strict=True)
            operator = LocalOperator(*(torch.cat([a, b[None]]) for a, b in pairs))
        self.pieces = pieces
        self.blocks = []
        for piece in pieces:
            middle = operator.middle.diagonal(dim1=1, dim2=2)[:, piece]
            part = core[:, piece]
            left, left_diagonal = _modes(operator.left, middle, operator.right, part.flatten(0, 1))
            right, right_diagonal = _modes(operator.right, middle, operator.left, part.flatten(1).T)
            diagonal = _diagonal(left_diagonal, middle, right_diagonal)
            inverse = diagonal.clamp_min_(JITTER * float(diagonal.max())).reciprocal_()
            self.blocks.append((left, inverse.view(part.shape), right))

    def __call__(self, residual: Tensor) -> Tensor:
        parts = []
        for piece, (left, inverse, right) in zip(self.pieces, self.blocks, strict=True):
            scaled = _transform(left.T, residual[:, piece], right).mul_(inverse)
            parts.append(_transform(left, scaled, right.T))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def patches(
        self, operator: LocalOperator, mass: LocalOperator, shape: Sequence[int]
    ) -> list[Subspace]:
        """The same bases, for a pencil on flattened cores of a shape."""

        def patch(piece: slice, left: Tensor, part: torch.Size, right: Tensor) -> Subspace:
            diagonals = (
                _diagonal(
                    ((it.left @ left) * left).sum(1),
                    it.middle.diagonal(dim1=1, dim2=2)[:, piece],
                    ((it.right @ right) * right).sum(1),
                ).flatten()
                for it in (operator, mass)
            )
            return Subspace(
                lambda x: _transform(left.T, x.view(shape)[:, piece], right).flatten(),
                lambda x, y: x.view(shape)[:, piece].add_(_transform(left, y.view(part), right.T)),
                *diagonals,
            )

        pairs = zip(self.pieces, self.blocks, strict=True)
        return [patch(piece, left, it.shape, right) for piece, (left, it, right) in pairs]

    def on_columns(self, columns: Tensor) -> Tensor:
        """The same for (r, m, k) columns, each as if its right side were the smoothest mode."""
        parts = []
        for piece, (left, inverse, _) in zip(self.pieces, self.blocks, strict=True):
            scaled = torch.tensordot(left.T, columns[:, piece], dims=1) * inverse[..., :1]
            parts.append(torch.tensordot(left, scaled, dims=1))
        return torch.cat(parts, dim=1)


class TiltedDiagonal(FastDiagonal):
    """The same for tilted functions: it acts in the modes, on the sides' symmetric parts."""

    def __init__(
        self, operator: LocalOperator, pieces: list[slice], core: Tensor, tilt: Tilt
    ) -> None:
        left, right = ((it + it.mT) / 2 for it in (operator.left, operator.right))
        super().__init__(LocalOperator(left, tilt.matrices, right), pieces, tilt.back @ core, None)
        self.tilt = tilt

    def __call__(self, residual: Tensor) -> Tensor:
        return self.tilt.forth @ super().__call__(self.tilt.back @ residual)

    def on_columns(self, columns: Tensor) -> Tensor:
        return self.tilt.forth @ super().on_columns(self.tilt.back @ columns)


class BandedModes:
    """A TNN's preconditioner: modes of about the same stiffness share one Cholesky factor.

    At the ranks that a TNN needs, a dozen factors cost far less than one eigendecomposition.
    """

    def __init__(self, operator: LocalOperator, bands: list[slice], shift: Tensor | None) -> None:
        middle = operator.middle.diagonal(dim1=1, dim2=2)
        shares = torch.stack([middle[:, band].mean(1) for band in bands])
        matrices = torch.tensordot(shares, operator.right, dims=1)
        diagonals = matrices.diagonal(dim1=1, dim2=2)
        diagonals += 100 * JITTER * diagonals.sum(1, keepdim=True)
        if shift is not None:
            diagonals += torch.stack([shift[band].mean() for band in bands])[:, None]
        self.bands, self.factors = bands, torch.linalg.cholesky(matrices)

    def __call__(self, residual: Tensor) -> Tensor:
        solve, parts = torch.linalg.solve_triangular, []
        for band, factor in zip(self.bands, self.factors, strict=True):
            parts.append(
                solve(factor.T, solve(factor, residual[0, band].T, upper=False), upper=True)
            )
        return torch.cat(parts, dim=1).T.contiguous()[None]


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
    factor, failed = torch.linalg.cholesky_ex(
        rough + 100 * JITTER * rough.trace() * _identity(side)
    )
    whitening = _identity(side)
    if not failed:
        whitening = torch.linalg.solve_triangular(factor, whitening, upper=False)
    modes = whitening.T @ torch.linalg.eigh(whitening @ smooth @ whitening.T).eigenvectors
    return modes, ((side @ modes) * modes).sum(1)


def _diagonal(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """Σ_e left_e ⊗ middle_e ⊗ right_e, for stacks of diagonals: (r·m, r′)."""
    return (left[:, :, None] * middle[:, None]).flatten(1).T @ right


def _transform(left: Tensor, core: Tensor, right: Tensor) -> Tensor:
    return (left @ core.flatten(1)).view(core.shape) @ right


def _identity(stack: Tensor) -> Tensor:
    return torch.eye(stack.shape[-1], dtype=stack.dtype, device=stack.device)
