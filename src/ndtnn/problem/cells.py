"""A datum that is constant on each cell of an even grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Box, Domain
from ndtnn.tensors.quadrature import Interval

ON_AN_EDGE = 1e-9  # Of a cell: a box's end that is so near to an edge is on it, up to rounding.


@dataclass(frozen=True, eq=False)
class Cells(Datum):
    """`array[i, j, …]` on cell i along x, j along y, and so on, of an even grid over `bounds`.

    A face takes the values of the cells on its inner side.
    """

    array: np.ndarray
    bounds: Box

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        (low, high), counts = points.new_tensor(self.bounds).T, points.new_tensor(self.array.shape)
        axes = torch.arange(1, len(counts) + 1, device=points.device)
        outwards = (normals.abs()[:, None] == axes) * normals.sign()[:, None]
        places = (points - low) / (high - low) * counts - ON_AN_EDGE * outwards
        numbers = places.clamp_min(0).minimum(counts - 1).long()
        return points.new_tensor(self.array[tuple(numbers.cpu().numpy().T)])

    def edges(self, axis: int) -> np.ndarray:
        return np.linspace(*self.bounds[axis], self.array.shape[axis] + 1)

    def covering(self, box: Box, normal: int = 0) -> tuple[slice, ...]:
        """The cells that meet a box, or its face with this normal."""
        spans = [self._span(axis, interval) for axis, interval in enumerate(box)]
        if normal:
            across = spans[abs(normal) - 1]
            number = across.stop - 1 if normal > 0 else across.start
            spans[abs(normal) - 1] = slice(number, number + 1)
        return tuple(spans)

    def centre(self, index: np.ndarray) -> Tensor:
        low, high = np.array(self.bounds).T
        return torch.from_numpy(low + (high - low) * (index + 0.5) / self.array.shape)

    def extremes(self, box: Box, normals: tuple[int, ...]) -> tuple[float, Tensor, float]:
        """In a box or on its faces: the least value, its cell's centre, and the largest value."""
        is_used = self._mask([self.covering(box, normal) for normal in normals])
        used = self.array[is_used]
        point = self.centre(np.argwhere(is_used)[used.argmin()])
        return float(used.min()), point, float(used.max())

    def on(self, domain: Domain) -> "Cells":
        """The same in the domain, where it must be finite. Cells outside take a value from inside.

        A point on the boundary may then round to either side of it.
        """
        is_used = self._mask([self.covering(box) for box in domain.boxes])
        if len(wrong := np.argwhere(is_used & ~np.isfinite(self.array))):
            raise self.not_finite(self.centre(wrong[0]))
        return replace(self, array=np.where(is_used, self.array, self.array[is_used][0]))

    def within(self, contains: Callable[[Tensor], Tensor]) -> "Cells":
        """The same in a shape, where it must be finite at the cells' centres.

        The boundary cuts further cells, so those without a value take a neighbour's.
        """
        if not len(unknown := np.argwhere(~np.isfinite(self.array))):
            return self
        if (is_used := contains(centres := self.centre(unknown))).any():
            raise self.not_finite(centres[is_used][0])
        array = self.array.copy()
        for axis in range(array.ndim):
            along = np.moveaxis(array, axis, 0)
            for own, other in ((along[1:], along[:-1]), (along[:-1], along[1:])):
                own[...] = np.where(np.isfinite(own), own, other)
        return replace(self, array=array)

    def _mask(self, blocks: list[tuple[slice, ...]]) -> np.ndarray:
        mask = np.zeros(self.array.shape, dtype=bool)
        for block in blocks:
            mask[block] = True
        return mask

    def _span(self, axis: int, interval: Interval) -> slice:
        (low, high), count = self.bounds[axis], self.array.shape[axis]
        start, stop = ((end - low) / (high - low) * count for end in interval)
        first = min(max(math.floor(start + ON_AN_EDGE), 0), count - 1)
        return slice(first, min(max(math.ceil(stop - ON_AN_EDGE), first + 1), count))
