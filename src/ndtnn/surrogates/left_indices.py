"""The left index sets of cross approximation: the points (x_1 … x_k) at which it interpolates."""

import math

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.axis_bases import NodalBasis, pivot_rows
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.samplers import AxisPoints, MultiIndices, Sampler
from ndtnn.tensors.random import Random

# The best pivots are extreme ones, and over many axes they would stray far from where nearly all
# the volume lies. r orthonormal functions have a length of about √r at a typical point: candidates
# that are EXTREME times longer lose weight, by the power PENALTY.
EXTREME, PENALTY = 1.5, 0.3
# Candidates are scaled to one size before pivoting, but not those below this share of the largest
# one that extends the same pivot, which may be noise.
FAINT = 0.03
MAX_SWAPS, WORTH_A_SWAP = 30, 1.1  # A swap must multiply the determinant by at least 1.1.


class LeftIndexSet:
    """The left multi-indices of some fixed sites, followed by those of the r pivots.

    `at_pivots` is (r, r): the train's orthonormal left functions at the pivots. The sets are
    nested, each pivot extending one of the previous axis, since the interpolation errors would
    otherwise multiply from axis to axis.
    """

    def __init__(self, sampler: Sampler, fixed: Sites, random: Random) -> None:
        self.sampler, self.fixed, self.random = sampler, fixed, random
        self.first_pivot = len(fixed.points)
        self.indices = sampler.empty(fixed.points.new_zeros(self.first_pivot + 1))
        self.at_pivots = fixed.points.new_ones(1, 1)

    @property
    def pivots(self) -> MultiIndices:
        return self.indices.take(slice(self.first_pivot, None))

    def advance(self, axis: int, nodal: NodalBasis, core: Tensor) -> None:
        """Extend the set by an axis, given that axis's left-orthonormal (r, m, r′) core."""
        places, count = nodal.places, len(nodal.values)
        rows = nodal.values @ (self.at_pivots @ core.flatten(1)).view(core.shape)
        chosen = maxvol((rows * _weights(rows)).flatten(0, 1))
        self.at_pivots = rows.flatten(0, 1)[chosen]
        kept = torch.arange(self.first_pivot, device=chosen.device)
        parents = self.indices.take(torch.cat([kept, self.first_pivot + chosen // count]))
        normals = self.fixed.normals * (self.fixed.normals.abs() == axis + 1)
        pairs = zip((self.fixed.points[:, axis], normals), places, strict=True)
        steps = AxisPoints(*(torch.cat([own, offered[chosen % count]]) for own, offered in pairs))
        self.indices = self.sampler.extend(axis, parents, steps)


def _weights(rows: Tensor) -> Tensor:
    """(r, m, 1) factors that scale (r, m, r′) candidate rows to unit norm, extreme ones to less."""
    peaks = rows.abs().amax(2, keepdim=True)
    sizes = (rows / peaks.clamp_min(UNDERFLOW)).norm(dim=2, keepdim=True) * peaks
    sizes = sizes.maximum(FAINT * sizes.amax(1, keepdim=True)).clamp_min(1)
    return (EXTREME * rows.shape[2] ** 0.5 / sizes).clamp_max(1) ** PENALTY / sizes


def maxvol(matrix: Tensor) -> Tensor:
    """The r rows of an (n, r) matrix whose determinant is about the largest."""
    chosen = pivot_rows(matrix)
    coefficients = torch.linalg.solve_ex(matrix[chosen], matrix, left=False).result.contiguous()
    for _ in range(MAX_SWAPS):
        i, j = divmod(int(coefficients.abs().argmax()), len(chosen))
        if not WORTH_A_SWAP < abs(gain := float(coefficients[i, j])) < math.inf:
            break
        row = coefficients[i].clone()
        row[j] -= 1
        coefficients, chosen[j] = coefficients.addr(coefficients[:, j], row, alpha=-1 / gain), i
    return chosen


def spread_normals(region: Region, count: int, random: Random) -> Tensor:
    """Normals of random faces, crowded towards the first and the last axes.

    So every axis has some of these faces before it and some after it.
    """
    normals = torch.tensor(sorted(region.normals, key=abs), device=random.device)
    index = ((len(normals) + 1) ** random.uniform(count)).long().clamp_max(len(normals)) - 1
    index[1::2] = len(normals) - 1 - index[1::2]
    return normals[index]
