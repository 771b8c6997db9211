"""Contractions that serve both separated formats.

A *product core* (m, p) holds one axis of a sum of p products, as a TNN has. A *train core*
(r, m, r′) holds one axis of a tensor train. In both, m counts that axis's basis functions.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate

import torch
from torch import Tensor

from ndtnn.clock import check_time

MANY_ENTRIES = 2**13  # A smaller matrix costs more in calls than in arithmetic.


def added(tensors: Iterable[Tensor]) -> Tensor:
    return reduce(torch.add, tensors)


def is_train(core: Tensor) -> bool:
    return core.ndim == 3


def flip(core: Tensor) -> Tensor:
    """The core as seen when the axes are visited from last to first."""
    return core.permute(2, 1, 0) if is_train(core) else core


def change_basis(matrix: Tensor, core: Tensor) -> Tensor:
    """Apply an (m′, m) matrix to the core's basis index."""
    check_time(2 * len(matrix) * core.numel())
    return matrix @ core


def advance(partial: Tensor, basis: Tensor, core: Tensor) -> Tensor:
    """Extend (N, r) partial products at N points by an axis with (N, m) basis values there."""
    if not is_train(core):
        return partial * (basis @ core)
    spread = (partial @ core.flatten(1)).unflatten(1, core.shape[1:])
    return (basis[:, None] @ spread)[:, 0]


def contract(bases: Iterable[Tensor], cores: Sequence[Tensor]) -> Tensor:
    """The (N,) values at N points, from each axis's (N, m) basis values there."""
    partial = cores[0].new_ones(1, 1)
    for basis, core in zip(bases, cores, strict=True):
        partial = advance(partial, basis, core)
    return partial.sum(1)


def transfer(overlap: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Extend the (r, s) inner products of two functions' left partial products by one axis.

    `second` must already be multiplied by the Gram matrix between the two bases. Start from a 1×1
    matrix of one; the sum of the last result is the inner product.
    """
    if not is_train(second):
        return (
            transfer(overlap.T, second, first).T
            if is_train(first)
            else overlap * (first.T @ second)
        )
    spread = (overlap @ second.flatten(1)).unflatten(1, second.shape[1:])
    if is_train(first):
        return first.flatten(0, 1).T @ spread.flatten(0, 1)
    return (first.T[:, None] @ spread)[:, 0]


def kronecker(first: Tensor, second: Tensor) -> Tensor:
    """The train core in which each of the three indices pairs those of two others."""
    return torch.einsum("amb,cnd->acmnbd", first, second).flatten(4).flatten(2, 3).flatten(0, 1)


def as_train(cores: list[Tensor]) -> list[Tensor]:
    """The same function as a tensor train: a sum of products has diagonal cores."""
    if is_train(cores[0]):
        return list(cores)
    train = [torch.diag_embed(core).transpose(0, 1) for core in cores]
    train[0] = train[0].sum(0, keepdim=True)
    train[-1] = train[-1].sum(2, keepdim=True)
    return train


def shift_centre(core: Tensor, following: Tensor) -> tuple[Tensor, Tensor]:
    """Move the orthogonality centre from a core to the following one.

    A train core becomes left-orthonormal, by QR. A product core gets columns of unit norm.
    """
    check_time()
    if is_train(core):
        frame, rest = torch.linalg.qr(core.flatten(0, 1))
        return frame.unflatten(0, core.shape[:2]), torch.tensordot(rest, following, dims=1)
    norms = core.norm(dim=0).clamp_min(torch.finfo(core.dtype).tiny)
    return core / norms, following * norms


def shift_centre_back(previous: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """Move the orthogonality centre from a core to the previous one."""
    core, previous = shift_centre(flip(core), flip(previous))
    return flip(previous).contiguous(), flip(core).contiguous()


def right_orthogonalised(cores: list[Tensor]) -> list[Tensor]:
    """The same function with its orthogonality centre at the first core."""
    cores = list(cores)
    for axis in range(len(cores) - 1, 0, -1):
        cores[axis - 1 : axis + 1] = shift_centre_back(*cores[axis - 1 : axis + 1])
    return cores


def kept_rank(singular_values: Tensor, tolerance: float) -> int:
    """How many singular values leave a tail of at most `tolerance` times their norm."""
    tails = list(accumulate(value * value for value in reversed(singular_values.tolist())))
    allowed = tolerance**2 * tails[-1]
    return max(1, sum(tail > allowed for tail in tails))


class Householder:
    """A matrix's QR decomposition. Q is only applied, which costs less than forming it."""

    def __init__(self, matrix: Tensor) -> None:
        self._reflectors, self._scales = torch.geqrf(matrix)

    @property
    def triangle(self) -> Tensor:
        return self._reflectors[: len(self._scales)].triu()

    def times(self, weights: Tensor) -> Tensor:
        """The first k columns of Q, times (k, j) weights."""
        padded = torch.constant_pad_nd(weights, (0, 0, 0, len(self._reflectors) - len(weights)))
        return torch.ormqr(self._reflectors, self._scales, padded)


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and singular values. A tall or wide matrix is first reduced by QR."""
    rows, columns = matrix.shape
    check_time(10 * rows * columns * min(rows, columns))
    if rows > 2 * columns and rows * columns > MANY_ENTRIES:
        factors = Householder(matrix)
        vectors, values, _ = torch.linalg.svd(factors.triangle)
        return factors.times(vectors), values
    if columns > 2 * rows:
        matrix = torch.linalg.qr(matrix.T, mode="r").R.T
    vectors, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return vectors, values


def shares(squares: Tensor) -> list[float]:
    """sqrt(s_i / Σ s) for squared norms s: each norm relative to that of the whole."""
    return (squares / squares.sum().clamp_min(torch.finfo(squares.dtype).tiny)).sqrt().tolist()
