"""The lowest eigenpairs of a small pencil, and of a large one within the span of some vectors.

Both invert A + shift · M. That is definite even where M is not, and it leaves the lowest values
accurate however high the others are.
"""

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.pencil import Pencil

DEPENDENT = 1e-11  # Directions with a smaller share of the energy are rounding noise.
MASSLESS = 1e-14  # Of the largest inverse eigenvalue: a smaller one is rounding noise.


def with_images(pencil: Pencil, block: Tensor) -> Tensor:
    """A (3, k, n) *triple*: the vectors, and their images under A and M."""
    return torch.stack([block, pencil.operator(block), pencil.mass(block)])


def outside(triple: Tensor, known: Tensor) -> Tensor:
    """A triple, less its part in the span of an M-orthonormal one."""
    return triple - (triple[0] @ known[2].T) @ known


def ritz(triple: Tensor, count: int, shift: float) -> tuple[Tensor, Tensor]:
    """Up to `count` of the lowest Ritz values in a triple's span, and their vectors' weights."""
    stiff, mass = (triple[0] @ images.T for images in triple[1:])
    energy = stiff + shift * mass
    units = energy.diagonal().clamp_min(torch.finfo(energy.dtype).tiny).rsqrt()
    sizes, vectors = torch.linalg.eigh(energy * units.outer(units))
    kept = sizes > DEPENDENT * sizes[-1]
    whitening = units[:, None] * vectors[:, kept] * sizes[kept].rsqrt()
    inverses, vectors = torch.linalg.eigh(whitening.T @ mass @ whitening)
    count = min(count, int((inverses > DEPENDENT**2).sum()))
    mixing = (whitening @ vectors.flip(1)[:, :count] * inverses.flip(0)[:count].rsqrt()).T
    return ((mixing @ stiff) * mixing).sum(1), mixing


def dense_pairs(stiff: Tensor, mass: Tensor, shift: float) -> tuple[Tensor, Tensor]:
    """The rising finite λ of stiff v = λ mass v, and the mass-orthonormal v as rows."""
    check_time(10 * len(mass) ** 3)
    solve = torch.linalg.solve_triangular
    root, failed = torch.linalg.cholesky_ex(stiff + shift * mass)
    if failed:  # Rounding has outweighed the shift, so the dependent directions must go.
        identity = torch.ones_like(mass[0]).diag()
        return ritz(torch.stack([identity, stiff, mass]), len(mass), shift)
    inverted = solve(root, solve(root, mass, upper=False).T, upper=False)
    inverses, vectors = torch.linalg.eigh(inverted)
    kept = inverses > MASSLESS * inverses[-1]
    rows = (solve(root.T, vectors[:, kept], upper=True) * inverses[kept].rsqrt()).T.flip(0)
    return ((rows @ stiff) * rows).sum(1), rows
