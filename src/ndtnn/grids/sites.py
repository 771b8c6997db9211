"""Where a source that depends on both u and x is read, for each unknown of a lattice."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.shape import Shape
from ndtnn.linalg.pencil import Map


class Sites(NamedTuple):
    """An unknown's source is the sum of the `shares` of its values at the points that it owns."""

    points: Tensor  # (Q, d), in the domain.
    owners: Tensor  # (Q,)
    shares: Tensor  # (Q,)

    def where(self, is_kept: Tensor) -> "Sites":
        return Sites(*(own[is_kept] for own in self))

    def overridden(self, others: "Sites") -> "Sites":
        kept = self.where(~torch.isin(self.owners, others.owners))
        return Sites(*map(torch.cat, zip(kept, others, strict=True)))

    def thinned(self, coefficients: Sequence[Map]) -> "Sites":
        """For each owner, the most typical point on each side of the coefficients' means."""
        values = torch.stack([own(self.points) for own in coefficients], 1)
        groups = self.owners.unique(return_inverse=True)[1]
        for column in range(values.shape[1]):
            is_above = self._deviations(values, groups)[:, column] > 0
            groups = (2 * groups + is_above).unique(return_inverse=True)[1]
        sizes = values.abs().amax(0).clamp_min(torch.finfo(values.dtype).tiny)
        order = self._deviations(values / sizes, groups).norm(dim=1).argsort()
        order, counts = order[groups[order].argsort(stable=True)], groups.bincount()
        typical = order[counts.cumsum(0) - counts]
        return Sites(self.points[typical], self.owners[typical], groups.bincount(self.shares))

    def _deviations(self, values: Tensor, groups: Tensor) -> Tensor:
        totals = groups.bincount(self.shares)
        sums = values.new_zeros(len(totals), values.shape[1])
        sums.index_add_(0, groups, self.shares[:, None] * values)
        return values - (sums / totals[:, None])[groups]


def mirrored(shape: Shape, nodes: Tensor, reach: float) -> Sites:
    """Each of the (n, d) nodes is its own site, unless it lies outside, within `reach`.

    It then mirrors the value at its image through the nearest point of the boundary.
    """
    outer = (~shape.covers(nodes)).nonzero()[:, 0]
    feet = shape.nearest(nodes[outer], reach).points
    images = 2 * feet - nodes[outer]
    images = torch.where(shape.contains(images)[:, None], images, feet)
    return Sites(
        torch.cat([nodes.index_put((outer,), feet), images]),
        torch.cat([torch.arange(len(nodes), device=outer.device), outer]),
        torch.cat(
            [nodes.new_ones(len(nodes)).index_fill_(0, outer, 2), -nodes.new_ones(len(outer))]
        ),
    )
