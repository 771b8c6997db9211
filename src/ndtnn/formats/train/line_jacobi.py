"""A core's preconditioner for coefficients that span many orders of magnitude.

No one basis then nearly diagonalises the operator along the axis. Line Jacobi is exact along it,
and diagonal only on the bonds.
"""

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.formats.train.preconditioners import JITTER, on_bonds
from ndtnn.linalg.pencil import Map

MOST_ENTRIES = 2**25  # In all Cholesky factors: a quarter of a gigabyte.


def has_room_for_lines(core: Tensor) -> bool:
    return core.numel() * core.shape[1] <= MOST_ENTRIES


def line_jacobi(operator: LocalOperator, core: Tensor) -> Map:
    """About the inverse of the operator's symmetric part, on flattened cores near this one.

    Each bond gets the eigenvectors of the operator averaged over the core's other two indices.
    Those keep apart the places where a coefficient is large and where it is small.
    """
    core = core if core.any() else torch.ones_like(core)
    stacks, means = [(stack + stack.mT) / 2 for stack in operator], operator.means(core)
    left, on_left = _eigenvectors(stacks[0], means[1] * means[2])
    right, on_right = _eigenvectors(stacks[2], means[1] * means[0])
    factors = _cholesky(torch.tensordot(on_left[:, None] * on_right, stacks[1], dims=1))

    def solve(residual: Tensor) -> Tensor:
        columns = on_bonds(left.T, residual.view(core.shape), right).mT[..., None]
        half = torch.linalg.solve_triangular(factors, columns, upper=False)
        whole = torch.linalg.solve_triangular(factors.mT, half, upper=True)
        return on_bonds(left, whole[..., 0].mT, right.T).flatten()

    return solve


def _eigenvectors(stack: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Those of the weighted sum of (E, r, r) matrices, and the (r, E) diagonals in them."""
    basis = torch.linalg.eigh(torch.tensordot(weights, stack, dims=1)).eigenvectors
    return basis, ((stack @ basis) * basis).sum(1).T


def _cholesky(blocks: Tensor) -> Tensor:
    """A block that a union's voids or rounding leave singular gets the factor of its diagonal."""
    diagonals = blocks.diagonal(dim1=-2, dim2=-1)
    diagonals += 100 * JITTER * diagonals.amax(-1, keepdim=True)
    diagonals.clamp_min_(JITTER * float(diagonals.max()))
    factors, failed = torch.linalg.cholesky_ex(blocks)
    factors[failed > 0] = diagonals[failed > 0].sqrt().diag_embed()
    return factors
