"""The straight part of a shape: the union of the boxes, less the dark pixels of a mask."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.domain import SAME_COORDINATE, Domain

ROUNDING = 10 * SAME_COORDINATE  # Of an axis's extent. Places so near to each other are one.
LAST_DIGITS = 1e-14  # Of a coordinate: what a few operations may change it by.
ASKEW = (0.7548776662, 0.5698402910, 0.3247179572)  # No usual boundary runs in this direction.


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tiles between each axis's `edges` are `filled` or not.

    One more layer of tiles lies around them: empty, or the far end of a periodic axis.
    """

    edges: list[Tensor]
    filled: Tensor

    @classmethod
    def of(
        cls, domain: Domain, periodic: Sequence[int], mask: Tensor | None, device: torch.device
    ) -> "Tiling":
        pixels = np.ones((1,) * domain.dim, dtype=bool) if mask is None else mask.cpu().numpy()
        boxes, edges = np.array(domain.boxes), []
        for axis, (low, high) in enumerate(domain.bounds):
            count, ends = pixels.shape[axis], np.unique(boxes[:, axis])
            lines = np.linspace(low, high, count + 1)
            nearest = np.round((ends - low) / (high - low) * count).astype(int)
            is_same = abs(lines[nearest] - ends) <= ROUNDING * (high - low)
            edges.append(np.union1d(np.delete(lines, nearest[is_same]), ends))
            pixels = pixels.take(np.searchsorted(lines, _middles(edges[-1])) - 1, axis)
        filled = np.zeros_like(pixels)
        for box in boxes:
            filled[tuple(slice(*e.searchsorted(i)) for e, i in zip(edges, box, strict=True))] = True
        filled &= pixels
        for axis in range(domain.dim):
            widths = [(int(other == axis),) * 2 for other in range(domain.dim)]
            filled = np.pad(filled, widths, "wrap") if axis in periodic else np.pad(filled, widths)
        return cls([torch.tensor(e, device=device) for e in edges], torch.tensor(filled).to(device))

    @cached_property
    def nudge(self) -> Tensor:
        """(d,): a step that is longer than the error of a root, and leaves any boundary."""
        ends = torch.stack([own[[0, -1]] for own in self.edges])
        lengths = ROUNDING / 100 * ends.diff()[:, 0] + LAST_DIGITS * ends.abs().amax(1)
        return lengths * ends.new_tensor(ASKEW[: len(ends)])

    def covers(self, points: Tensor) -> Tensor:
        return self.filled[places(self.edges, points)]

    def split(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The filled parts of (N, d) boxes, each within one tile, and the box that each is of."""
        origins = torch.arange(len(low), device=low.device)
        for axis, edges in enumerate(self.edges):
            slack = ROUNDING * (edges[-1] - edges[0])
            first = torch.searchsorted(edges, low[:, axis] + slack)
            counts = torch.searchsorted(edges, high[:, axis] - slack) - first + 1
            rows = torch.repeat_interleave(counts)
            place = torch.arange(len(rows), device=low.device) - (counts.cumsum(0) - counts)[rows]
            low, high, origins, ends = low[rows], high[rows], origins[rows], first[rows] + place
            starts, stops = edges[ends - 1], edges[ends.clamp_max(len(edges) - 1)]
            low[:, axis] = torch.where(place > 0, starts, low[:, axis])
            high[:, axis] = torch.where(place < counts[rows] - 1, stops, high[:, axis])
        kept = self.covers((low + high) / 2)
        return low[kept], high[kept], origins[kept]

    def walls(self, low: Tensor, high: Tensor) -> Tensor:
        """(N, d, 2): which low and high faces of boxes, each within a tile, border an empty one."""
        found = []
        for axis, edges in enumerate(self.edges):
            slack, beyond = 2 * ROUNDING * (edges[-1] - edges[0]), (low + high) / 2
            for place in (low[:, axis] - slack, high[:, axis] + slack):
                beyond[:, axis] = place
                found.append(~self.covers(beyond))
        return torch.stack(found, 1).unflatten(1, (-1, 2))


def places(edges: Sequence[Tensor], points: Tensor) -> tuple[Tensor, ...]:
    """For each axis, how many of its edges lie below each of (N, d) points."""
    return tuple(
        torch.searchsorted(e, x) for e, x in zip(edges, points.T.contiguous(), strict=True)
    )


def touching(
    marked: Tensor, edges: Sequence[Tensor], others: Sequence[Tensor], reach: float = 0.0
) -> Tensor:
    """Which cells between the `others` come within `reach`, along every axis, of a marked cell."""
    for axis, (own, other) in enumerate(zip(edges, others, strict=True)):
        slack = reach + ROUNDING * (own[-1] - own[0])
        counts = marked.movedim(axis, -1).cumsum(-1, dtype=torch.int32)
        counts = torch.nn.functional.pad(counts, (1, 0))
        first = torch.searchsorted(own[1:], other[:-1] - slack)
        last = torch.searchsorted(own[:-1], other[1:] + slack)
        marked = (counts[..., last] > counts[..., first]).movedim(-1, axis)
    return marked


def corners(edges: Sequence[Tensor], marked: Tensor) -> tuple[Tensor, Tensor]:
    """The (N, d) low and high corners of the marked cells."""
    pairs = list(zip(edges, marked.nonzero().T, strict=True))
    low, high = (torch.stack([own[index + end] for own, index in pairs], 1) for end in (0, 1))
    return low, high


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2
