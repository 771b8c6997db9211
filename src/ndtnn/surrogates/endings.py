"""The endings (x_{k+1} … x_d) against which cross approximation samples each axis k."""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor

from ndtnn.surrogates.halves import Halves, Sampler
from ndtnn.surrogates.region import Sites
from ndtnn.tensors.random import Random

FIRST_SLOTS = 64
# How likely a slot is to take the next face: 0 stands for 4 in d, and −1 for the last face only.
# The faces next to an axis, and the last ones, which wrap around, differ most from the others.
NEXT_FACE = (1.0, 1.0, -1.0, 0.0, 0.5, 0.5, -1.0, 0.0)


class Endings:
    """Those of some fixed sites, and random ones in any number of slots.

    On faces, even slots have no face among their axes and odd slots have one, while any is left.
    """

    def __init__(self, sampler: Sampler, fixed: Sites, random: Random) -> None:
        self.sampler, self.region, self.random = sampler, sampler.region, random
        self.fixed, self.slots = len(fixed.points), 0
        self.blocks: list[Callable[[int], Halves]] = []
        self._add(fixed, FIRST_SLOTS)

    def after(self, axis: int, slots: int) -> Halves:
        """The fixed sites' endings, then those of at least so many slots."""
        while self.slots < slots:
            self._add(self.region.sample(0, self.random), self.slots)
        needed = 1 + (max(slots - 1, 0) // FIRST_SLOTS).bit_length()
        return reduce(Halves.joined, (block(axis) for block in self.blocks[:needed]))

    def _add(self, fixed: Sites, count: int) -> None:
        points = self.random.inside(fixed.points.new_tensor(self.region.box), count)
        axes = torch.arange(1, self.region.dim + 1, device=points.device)[:, None]
        normals = fixed.normals.new_zeros(self.region.dim, count)
        twins = torch.arange(len(fixed.points) + count, device=points.device)
        if not self.region.is_volume:
            points[1::2], normals[:, 1::2] = points[::2].clone(), self._faces(count // 2, axes)
            twins[len(fixed.points) + 1 :: 2] -= 1
        normals = torch.cat([fixed.normals * (fixed.normals.abs() > axes), normals], dim=1)
        self.blocks.append(self.sampler.endings(torch.cat([fixed.points, points]), normals, twins))
        self.slots += count

    def _faces(self, count: int, axes: Tensor) -> Tensor:
        """(d, count) normals of a face after each axis."""
        dim, slots = self.region.dim, torch.arange(count, device=axes.device)
        ends = [self.region.ends(axis) or [0] for axis in range(dim)]
        low, high = axes.new_tensor([(it[0], it[-1]) for it in ends]).split(1, dim=1)
        offered = torch.where((slots + slots // 4) % 2 == 0, low, high)
        draws = self.random.uniform(dim, count)
        chances = draws.new_tensor([it or 4 / dim for it in NEXT_FACE])[slots % len(NEXT_FACE)]
        last = max(abs(normal) for normal in self.region.normals)
        taken = (offered != 0) & ((draws < chances) | (axes == last))
        following = torch.where(taken, axes - 1, dim).flip(0).cummin(0).values.flip(0)
        none = torch.zeros_like(offered[:1])
        return torch.cat([torch.cat([offered, none]).gather(0, following)[1:], none])
