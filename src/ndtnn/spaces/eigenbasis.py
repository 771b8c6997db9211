"""Each axis's own operator, and its eigenbasis, in which the whole is nearly diagonal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.problem.boundary import End, Ends
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator


def smoothest(basis: AxisFunctions, ends: Ends | None) -> Tensor:
    """The lowest mode of −v″ with these ends, at the nodes: a half or quarter sine, or one."""
    (low, high), x = basis.interval, basis.panels.nodes
    if not ends or End.ZERO not in ends:
        return torch.ones_like(x)
    start, stop = (math.pi / 2 * (end is not End.ZERO) for end in ends)
    return (start + (math.pi - start - stop) * (x - low) / (high - low)).sin()


def axis_operators(
    operators: Sequence[AxisOperator], profiles: Sequence[Tensor], weights: Sequence[Tensor]
) -> list[Tensor]:
    """For each axis, the operator on functions that follow the (m,) profiles along the others."""
    units = [
        (profile / (profile @ weight @ profile).sqrt())[:, None]
        for profile, weight in zip(profiles, weights, strict=True)
    ]
    after = [units[0].new_ones(1, 1, 1)]
    for operator, unit in zip(operators[:0:-1], units[:0:-1], strict=True):
        after.append(operator.flipped().extend(after[-1], unit))
    before, own = after[0], []
    for operator, unit in zip(operators, units, strict=True):
        shares = before[operator.sources] * after.pop()[operator.targets]
        own.append(torch.tensordot(shares.flatten(), operator.matrices, dims=1))
        before = operator.extend(before, unit)
    return own


def least_quotient(operators: Sequence[AxisOperator]) -> float:
    """About the least ⟨u, Au⟩ of a product of orthonormal functions, by alternating the axes."""
    identities = [torch.ones_like(axis.matrices[0, 0]).diag() for axis in operators]
    profiles = [identity[0] for identity in identities]
    for _ in range(2):
        own = axis_operators(operators, profiles, identities)
        profiles = [torch.linalg.eigh(matrix + matrix.T).eigenvectors[:, 0] for matrix in own]
    return float(profiles[0] @ axis_operators(operators, profiles, identities)[0] @ profiles[0])


def shifted_eigenvectors(matrix: Tensor, mass: Tensor, weight: Tensor, shift: float) -> Tensor:
    """The weight-orthonormal eigenvectors of the symmetric part of matrix + shift · mass."""
    shifted = (matrix + matrix.T) / 2 + max(shift, 0) * mass
    try:
        return eigenbasis_of(shifted, weight, is_continuous=True)[1]
    except torch.linalg.LinAlgError:  # A drift, or the rounding of rough functions, is to blame.
        return eigenbasis_of(shifted, weight, is_continuous=False)[1]


def eigenbasis_of(matrix: Tensor, weight: Tensor, is_continuous: bool) -> tuple[Tensor, Tensor]:
    """The rising λ and the weight-orthonormal v of matrix v = λ weight v.

    With continuous functions the λ span a dozen orders of magnitude. Then the largest singular
    values below belong to the smooth v, which so come out accurate.
    """
    check_time(20 * len(matrix) ** 3)
    root = torch.linalg.cholesky(weight)
    if not is_continuous:
        whitening = root.inverse().T
        values, vectors = torch.linalg.eigh(whitening.T @ matrix @ whitening)
        return values, whitening @ vectors
    solve, stiff = torch.linalg.solve_triangular, torch.linalg.cholesky(matrix + weight)
    left, sizes, _ = torch.linalg.svd(solve(stiff, root, upper=False))
    vectors = solve(stiff.T, left, upper=True) / sizes
    # Orthonormalise again, changing each v only by smoother ones.
    overlaps = torch.linalg.cholesky(vectors.T @ weight @ vectors)
    return (sizes**-2 - 1).clamp_min(0), solve(overlaps.T, vectors, upper=True, left=False)
