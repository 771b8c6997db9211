"""Triangular forms of a matrix that is not symmetric. Torch has no Schur decomposition."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time

NEGLIGIBLE = 1e-7  # Of its row's diagonal entry: an entry that a preconditioner may leave out.


class Triangular(NamedTuple):
    """A matrix as back · form · into. `form` is upper triangular, or the (m,) eigenvalues."""

    into: Tensor
    form: Tensor
    back: Tensor


def triangular(matrix: Tensor, most_condition: float) -> Triangular:
    """The diagonal form if the eigenvectors are conditioned well enough, and else Schur's.

    Those of a drift are nearly parallel: their condition grows exponentially with the Péclet
    number. Then only the first few give Schur vectors, and the rest of the matrix is treated again.
    """
    if len(matrix) == _leading(matrix) == _leading(matrix.T):
        diagonal = matrix.diagonal().to(matrix.dtype.to_complex())
        return Triangular(identity := torch.ones_like(diagonal).diag(), diagonal, identity)
    vectors = _eigenvectors(matrix)
    form, (inverse, _) = matrix.to(vectors.dtype, copy=True), torch.linalg.inv_ex(vectors)
    if inverse.norm(dim=1).max() < most_condition:
        diagonal = inverse @ form @ vectors
        if _leading(diagonal) == len(matrix):
            return Triangular(inverse, diagonal.diagonal(), vectors)
    basis, done = torch.ones_like(form[0]).diag(), 0
    while done < len(matrix) - 1:
        rotation = torch.linalg.qr(_eigenvectors(form[done:, done:]) if done else vectors).Q
        basis[:, done:], form[:, done:] = basis[:, done:] @ rotation, form[:, done:] @ rotation
        form[done:] = rotation.mH @ form[done:]
        done += max(1, _leading(form[done:, done:]))
    return Triangular(basis.mH, form.triu(), basis)


def _eigenvectors(matrix: Tensor) -> Tensor:
    """Smoothest first. They are those of the inverse, which graded elements leave accurate."""
    check_time(100 * len(matrix) ** 3)
    shift = matrix.diagonal().abs().min() + matrix[0].abs().median() or 1
    inverse = torch.linalg.inv_ex(matrix + shift * torch.ones_like(matrix[0]).diag()).inverse
    values, vectors = torch.linalg.eig(inverse.nan_to_num(0, 0, 0))
    return vectors[:, values.abs().argsort(descending=True, stable=True)]


def _leading(form: Tensor) -> int:
    """The number of leading columns with nothing below the diagonal."""
    is_filled = (form.tril(-1).abs() > NEGLIGIBLE * form.diagonal().abs()[:, None]).any(0)
    return int((is_filled.cumsum(0) == 0).sum())
