"""The right index sets of cross approximation: random points (x_{k+1} … x_d) for each axis k."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ndtnn.surrogates.region import Sites
from ndtnn.surrogates.samplers import MultiIndices, Sampler
from ndtnn.tensors.random import Random

FIRST_DRAWS = 64
# The probability that a draw takes each face that it meets, going right from an axis. The draws
# cycle through these: 0 stands for 4/d, and −1 for the last face only. The faces next to an axis,
# and the last ones, on which cyclic formulas wrap around, differ most from the others.
NEXT_FACE = (1.0, 1.0, -1.0, 0.0, 0.5, 0.5, -1.0, 0.0)


class RightIndexSet:
    """The right multi-indices of some fixed sites, followed by any number of random draws.

    On faces the draws come in pairs with the same coordinates. The even one has no face among its
    axes, and the odd one has one, unless no later axis has a face.
    """

    def __init__(self, sampler: Sampler, fixed: Sites, random: Random) -> None:
        self.sampler, self.region, self.random = sampler, sampler.region, random
        self.fixed, self.draws = len(fixed.points), 0
        self.batches: list[Callable[[int], MultiIndices]] = []
        self._add(fixed, FIRST_DRAWS)

    def after(self, axis: int, draws: int) -> MultiIndices:
        """The fixed sites' multi-indices to the right of an axis, then at least `draws` more."""
        while self.draws < draws:
            self._add(self.region.sample(0, self.random), self.draws)
        needed = 1 + (max(draws - 1, 0) // FIRST_DRAWS).bit_length()
        return reduce(MultiIndices.joined, (batch(axis) for batch in self.batches[:needed]))

    def _add(self, fixed: Sites, count: int) -> None:
        points = self.region.draw(fixed.points.new_tensor(self.region.box), count, self.random)
        axes = torch.arange(1, self.region.dim + 1, device=points.device)[:, None]
        normals = fixed.normals.new_zeros(self.region.dim, count)
        twins = torch.arange(len(fixed.points) + count, device=points.device)
        if not self.region.is_volume:
            points[1::2], normals[:, 1::2] = points[::2].clone(), self._faces(count // 2, axes)
            twins[len(fixed.points) + 1 :: 2] -= 1
        normals = torch.cat([fixed.normals * (fixed.normals.abs() > axes), normals], dim=1)
        points = torch.cat([fixed.points, points])
        self.batches.append(self.sampler.right_indices(points, normals, twins))
        self.draws += count

    def _faces(self, count: int, axes: Tensor) -> Tensor:
        """(d, count) normals of a face after each axis."""
        dim, draws = self.region.dim, torch.arange(count, device=axes.device)
        ends = [self.region.ends(axis) or [0] for axis in range(dim)]
        low, high = axes.new_tensor([(normals[0], normals[-1]) for normals in ends]).split(1, dim=1)
        offered = torch.where((draws + draws // 4) % 2 == 0, low, high)
        uniform = self.random.uniform(dim, count)
        chances = uniform.new_tensor([p or 4 / dim for p in NEXT_FACE])[draws % len(NEXT_FACE)]
        last = max(abs(normal) for normal in self.region.normals)
        taken = (offered != 0) & ((uniform < chances) | (axes == last))
        following = torch.where(taken, axes - 1, dim).flip(0).cummin(0).values.flip(0)
        none = torch.zeros_like(offered[:1])
        return torch.cat([torch.cat([offered, none]).gather(0, following)[1:], none])
