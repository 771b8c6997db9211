"""Preconditioners for the equations of one core."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.linalg.kronecker_sum import KroneckerSum
from ndtnn.linalg.pencil import Subspace

JITTER = 1e-15


class Diagonalised(NamedTuple):
    """One piece of the axis: bases for the two bonds, and the (r, m, r′) diagonal in them."""

    piece: slice
    left: Tensor
    right: Tensor
    diagonal: Tensor

    def restrict(self, core: Tensor) -> Tensor:
        return on_bonds(self.left.T, core[..., self.piece, :], self.right)

    def prolong(self, weights: Tensor) -> Tensor:
        return on_bonds(self.left, weights, self.right.T)

    def diagonal_of(self, operator: LocalOperator) -> Tensor:
        left = ((operator.left @ self.left) * self.left).sum(1)
        right = ((operator.right @ self.right) * self.right).sum(1)
        return _diagonal(left, operator.middle.diagonal(dim1=1, dim2=2)[:, self.piece], right)

    def by_axes(self, operators: Sequence[LocalOperator], core: Tensor) -> KroneckerSum:
        """A, with any M, as a Kronecker sum in these bases that is exact near the core."""
        core = not_zero(core[:, self.piece])

        def on_lines(operator: LocalOperator) -> tuple[list[Tensor], float]:
            (left, middle, right), mean = operator.within(self.piece).on_lines(core)
            return [self.left.T @ left @ self.left, middle, self.right.T @ right @ self.right], mean

        (matrices, mean), *mass = map(on_lines, operators)
        plain = [self.left.T @ self.left, _identity(matrices[1]), self.right.T @ self.right]
        masses, mean_mass = mass[0] if mass else (plain, 1.0)
        return KroneckerSum.with_masses(matrices, mean, masses, mean_mass)


class FastDiagonal:
    """Fast diagonalisation: the operator's diagonal, in bases that nearly diagonalise it.

    The axis is in its eigenbasis already. On each bond, the operator as the smoothest eigenfunction
    sees it and as the roughest does are diagonalised together. With two terms, as on one box with
    Neumann faces, that inverts the operator exactly. Only its symmetric part counts.
    """

    def __init__(
        self,
        operator: LocalOperator,
        pieces: list[slice],
        core: Tensor,
        shift: Tensor | None = None,
    ) -> None:
        """`shift` is the (m,) diagonal of a further term, I ⊗ diag(shift) ⊗ I."""
        if shift is not None:
            extra = (_identity(operator.left), shift.diag(), _identity(operator.right))
            pairs = zip(operator, extra, strict=True)
            operator = LocalOperator(*(torch.cat([stack, more[None]]) for stack, more in pairs))
        self.core, self.shape, self.pieces = core, core.shape, []
        for piece in pieces:
            middle, own = operator.middle.diagonal(dim1=1, dim2=2)[:, piece], core[:, piece]
            left, on_left = _bond_basis(operator.left, middle, operator.right, own.flatten(0, 1))
            right, on_right = _bond_basis(operator.right, middle, operator.left, own.flatten(1).T)
            diagonal = _diagonal(on_left, middle, on_right).view(own.shape)
            diagonal.abs_().clamp_min_(JITTER * float(diagonal.max()))
            self.pieces.append(Diagonalised(piece, left, right, diagonal))

    def __call__(self, residual: Tensor) -> Tensor:
        parts = [own.prolong(own.restrict(residual).div_(own.diagonal)) for own in self.pieces]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def subspaces(self, operators: Sequence[LocalOperator], is_symmetric: bool) -> list[Subspace]:
        """The same bases, for flattened cores. `operators` are A and any M."""

        def subspace(own: Diagonalised) -> Subspace:
            diagonals = [*map(own.diagonal_of, operators)] if operators[1:] else [own.diagonal]

            def add_to(vectors: Tensor, weights: Tensor) -> None:
                added = own.prolong(weights.unflatten(-1, own.diagonal.shape))
                vectors.unflatten(-1, self.shape)[..., own.piece, :].add_(added)

            return Subspace(
                lambda x: own.restrict(x.unflatten(-1, self.shape)).flatten(-3),
                add_to,
                diagonals[0].flatten(),
                diagonals[1].flatten() if diagonals[1:] else None,
                None if is_symmetric else own.by_axes(operators, self.core),
            )

        return list(map(subspace, self.pieces))

    def on_columns(self, columns: Tensor) -> Tensor:
        """The inverse on (r, m, k) columns, each as if it were the smoothest on the right bond."""
        parts = []
        for piece, left, _, diagonal in self.pieces:
            own = columns[:, piece]
            scaled = (left.T @ own.flatten(1)).view(own.shape).div_(diagonal[..., :1])
            parts.append((left @ scaled.flatten(1)).view(own.shape))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


class WeightedDiagonal(FastDiagonal):
    """The same for a core in a weighted basis. `operator` has its middle in the eigenbasis."""

    def __init__(
        self,
        operator: LocalOperator,
        pieces: list[slice],
        core: Tensor,
        roots: tuple[Tensor, Tensor],
    ) -> None:
        self.forth, self.back = roots
        super().__init__(operator, pieces, self.back @ core)

    def subspaces(self, operators: Sequence[LocalOperator], is_symmetric: bool) -> list[Subspace]:
        def turned(matrix: Tensor, vectors: Tensor) -> Tensor:
            return (matrix @ vectors.unflatten(-1, self.shape)).flatten(-3)

        def weighted(plain: Subspace) -> Subspace:
            def add_to(vector: Tensor, weights: Tensor) -> None:
                plain.add_to(own := torch.zeros_like(vector), weights)
                vector += turned(self.forth, own)

            return plain._replace(
                restrict=lambda x: plain.restrict(turned(self.back, x)), add_to=add_to
            )

        return list(map(weighted, super().subspaces(operators, is_symmetric)))

    def on_columns(self, columns: Tensor) -> Tensor:
        return self.forth @ super().on_columns(self.back @ columns)


class BandedCholesky:
    """A TNN's preconditioner: eigenfunctions of about one stiffness share a Cholesky factor.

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


def _bond_basis(side: Tensor, middle: Tensor, other: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """A basis for one bond, and the diagonals of that side's matrices in it.

    The other side is averaged over the current core, whose (…, r) `rows` are mostly smooth.
    """
    identity = _identity(side)
    if side.shape[1] == 1:
        return identity, side[:, 0]
    density = rows.T @ rows
    density.div_(max(float(density.trace()), 1e-300)).diagonal().add_(1e-6)
    weights = torch.stack([middle[:, 0], middle[:, -1]]) * (other.flatten(1) @ density.flatten())
    pair = (weights @ side.flatten(1)).view(2, *identity.shape)
    smooth, rough = (pair + pair.mT).unbind()
    rough.diagonal().add_(100 * JITTER * float(rough.trace()))
    factor, failed = torch.linalg.cholesky_ex(rough)
    whitening = identity if failed else torch.linalg.solve_triangular(factor, identity, upper=False)
    basis = whitening.T @ torch.linalg.eigh(whitening @ smooth @ whitening.T).eigenvectors
    return basis, ((side @ basis) * basis).sum(1)


def _diagonal(left: Tensor, middle: Tensor, right: Tensor) -> Tensor:
    """Σ_e left_e ⊗ middle_e ⊗ right_e, for stacks of diagonals: (r·m, r′)."""
    return (left[:, :, None] * middle[:, None]).flatten(1).T @ right


def not_zero(core: Tensor) -> Tensor:
    """A core to average an operator over: this one or, if it is zero, its first function."""
    if not core.any():
        core = torch.zeros_like(core)
        core[0, 0, 0] = 1
    return core


def on_bonds(left: Tensor, core: Tensor, right: Tensor) -> Tensor:
    """The core with each of its bonds in another basis."""
    return (left @ core.flatten(-2)).view(core.shape) @ right


def _identity(stack: Tensor) -> Tensor:
    return torch.eye(stack.shape[-1], dtype=stack.dtype, device=stack.device)
