"""The beginnings (x_1 … x_k) at which cross approximation interpolates, chosen by pivoting."""

import math

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.axis_bases import Nodes, pivot_rows
from ndtnn.surrogates.halves import Halves, Places, Sampler
from ndtnn.surrogates.region import Region, Sites
from ndtnn.tensors.random import Random

# The best pivots are extreme ones, and over many axes they would stray far from where nearly all
# the volume lies. r orthonormal functions have a length of about √r at a typical point: candidates
# that are EXTREME times longer lose weight, by the power PENALTY.
EXTREME, PENALTY = 1.5, 0.3
FAINT = 0.03  # Of a pivot's largest extension. Smaller ones are not scaled up: they may be noise.
MAX_SWAPS, WORTH_A_SWAP = 30, 1.1


class Beginnings:
    """One batch of left halves: some fixed sites', then the pivots'.

    `frame` is (r, r): the train's orthonormal left functions at the r pivots. Each pivot extends
    an earlier one, or the errors of interpolation would multiply from axis to axis.
    """

    def __init__(self, sampler: Sampler, fixed: Sites, random: Random) -> None:
        self.sampler, self.fixed, self.random = sampler, fixed, random
        self.first_pivot = len(fixed.points)
        self.halves = sampler.blank(fixed.points.new_zeros(self.first_pivot + 1))
        self.frame = fixed.points.new_ones(1, 1)

    @property
    def pivots(self) -> Halves:
        return self.halves.take(slice(self.first_pivot, None))

    def advance(self, axis: int, nodes: Nodes, core: Tensor) -> None:
        """Take in an axis, whose core is orthonormal."""
        places, count = nodes.places, len(nodes.values)
        rows = nodes.values @ (self.frame @ core.flatten(1)).view(core.shape)
        chosen = _dominant((rows * _weights(rows)).flatten(0, 1))
        self.frame = rows.flatten(0, 1)[chosen]
        kept = torch.arange(self.first_pivot, device=chosen.device)
        parents = self.halves.take(torch.cat([kept, self.first_pivot + chosen // count]))
        normals = self.fixed.normals * (self.fixed.normals.abs() == axis + 1)
        pairs = zip((self.fixed.points[:, axis], normals), places, strict=True)
        steps = Places(*(torch.cat([own, offered[chosen % count]]) for own, offered in pairs))
        self.halves = self.sampler.extend(axis, parents, steps)


def _weights(rows: Tensor) -> Tensor:
    """(r, m, 1) factors that give (r, m, r') candidates unit size, and extreme ones less."""
    peaks = rows.abs().amax(2, keepdim=True)
    sizes = (rows / peaks.clamp_min(UNDERFLOW)).norm(dim=2, keepdim=True) * peaks
    sizes = sizes.maximum(FAINT * sizes.amax(1, keepdim=True)).clamp_min(1)
    return (EXTREME * rows.shape[2] ** 0.5 / sizes).clamp_max(1) ** PENALTY / sizes


def _dominant(matrix: Tensor) -> Tensor:
    """Rows that give every other row with small coefficients, by the maxvol swaps."""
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
    """Faces that crowd towards both ends, so that at any axis some come before and some after."""
    normals = torch.tensor(sorted(region.normals, key=abs), device=random.device)
    index = ((len(normals) + 1) ** random.uniform(count)).long().clamp_max(len(normals)) - 1
    index[1::2] = len(normals) - 1 - index[1::2]
    return normals[index]
