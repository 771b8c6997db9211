"""Nodal values of data on a region, for a quadrature whose weights are the hats' integrals there.

Where the data are smooth, a node takes their value. Beside the boundary, and where they are rough,
it takes their mean under its hat, carried from the centroid to the node by the neighbours' slope.
A node whose hat spans a jump is split, into one unknown for each side.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids import masks
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.sites import Sites
from ndtnn.linalg.pencil import Map

SAMPLES = (4096, 64, 64)  # In a cell where the data are rough, by dimension, unless those are many.
SAMPLES_PER_NODE = 8  # Then they take so many for each node of the lattice, or of a small one's:
FEWEST_NODES = 2048
GENERATORS = (1, 27, 13)  # Of a lattice rule, whose points differ along every axis.
# Data are rough where their second difference is so many times its mean, or this share of their
# mean deviation. Below ROUNDING of their size, it is none.
OUTLIER, STEEP, ROUNDING = 10.0, 0.5, 1e-10
FURTHEST = 4.0  # Mean deviations under a hat: a slope moves a value less, unless on a sliver.
RIDGE = 1e-6  # In squared cells. A slope along which the neighbours spread less is left out.


class Sides(NamedTuple):
    """The unknowns' (n,) nodes in order, and what tells apart those of one node.

    For each of G data that jump, `means` has its (n, G) values, and `jumps` the heights of its
    jumps under the hats, or zeros.
    """

    nodes: Tensor
    means: Tensor
    jumps: Tensor

    def unknowns(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """For (B, S) nodes: the (B, S, K) unknowns that they may have, and which they do have."""
        first = torch.searchsorted(self.nodes, nodes)
        steps = torch.arange(2 ** self.means.shape[1], device=nodes.device)
        unknowns = (first[..., None] + steps).clamp_max(len(self.nodes) - 1)
        return unknowns, (self.nodes[unknowns] == nodes[..., None]) & (
            unknowns - steps == first[..., None]
        )

    def are_beside(self, unknowns: Tensor, exist: Tensor, means: Tensor) -> Tensor:
        """Which of (B, S, K) unknowns no jump among them parts from where the data are (B, G)."""
        heights = (self.jumps[unknowns] * exist[..., None]).amax((1, 2), keepdim=True)
        is_parted = (self.means[unknowns] - means[:, None, None]).abs() > heights / 2
        return exist & ~(is_parted & (heights > 0)).any(-1)


class Hats:
    """`weights` are the hats' (N,) integrals over the region, and `full` the cells wholly in it.

    `partial` is a quadrature over the rest of it. The samples are laid to suit the `data`, and
    nodes are split at the jumps of the first `splitting` of those; `guides` lists which do jump.
    """

    def __init__(
        self,
        lattice: Lattice,
        weights: Tensor,
        full: Tensor,
        partial: tuple[Tensor, Tensor],
        data: Sequence[Map],
        splitting: int = 0,
    ) -> None:
        self.lattice, dim = lattice, lattice.dim
        is_inner = masks.cell_counts(lattice, full) == 2**dim
        inner_points = masks.positions(lattice, is_inner.nonzero())
        marks = [self._rough(is_inner, datum(inner_points)) for datum in data]
        is_marked = torch.stack([torch.zeros_like(is_inner), *marks]).any(0)
        is_rough = masks.corner_counts(lattice, is_marked) > dim  # Any that a jump cuts has more.
        self._is_beside_rough = masks.cell_counts(lattice, is_rough) > 0
        is_plain = is_inner & ~self._is_beside_rough
        is_sampled = full & (masks.corner_counts(lattice, ~is_plain) > 0)
        most = (
            SAMPLES_PER_NODE
            * max(len(weights), FEWEST_NODES)
            / max(int((is_rough & full).sum()), 1)
        )
        count = min(SAMPLES[dim - 1], 2 ** int(math.log2(most)))
        quadratures = [
            partial,
            samples_in(lattice, is_sampled & ~is_rough, _gauss_points(lattice)),
            samples_in(lattice, is_sampled & is_rough, spread_points(lattice, count)),
        ]
        self._samples, volumes = map(torch.cat, zip(*quadratures, strict=True))

        # One entry for each sample under each hat that takes a mean.
        rows, hats = lattice.stencil(self._samples)
        is_used = (hats > 0) & (~is_plain.flatten() & (weights > 0))[rows]
        self._columns = is_used.nonzero()[:, 0]
        rows, shares = rows[is_used], (hats * volumes[:, None])[is_used]
        self.guides, keys, heights = self._split(rows, data[:splitting], marks)
        plain = is_plain.flatten().nonzero()[:, 0]
        keys, places = torch.cat([keys, plain << len(self.guides)]).unique(return_inverse=True)
        self._rows, self._plain = places.split([len(rows), len(plain)])
        self.nodes = keys >> len(self.guides)
        self.points = masks.positions(lattice, masks.indices(lattice, self.nodes))
        sums = weights.new_zeros(len(keys)).index_add_(0, self._rows, shares)
        sums[self._plain] = 1.0
        self._shares = shares / sums[self._rows]
        self.weights = weights[self.nodes] * sums / self.spread(sums)[self.nodes]
        means = [self._means(data[guide])[0][:, None] for guide in self.guides]
        self.sides = Sides(
            self.nodes, torch.cat([self.points[:, :0], *means], 1), heights[self.nodes]
        )
        is_off_centre = ~is_inner.flatten()[self.nodes] | (self.sides.jumps > 0).any(1)
        self._moved = is_off_centre.nonzero()[:, 0]
        self._neighbours, self._slopes = self._extrapolation()

    def values(self, function: Map) -> Tensor:
        """(n,) values, which are linear in the function."""
        return self._at_nodes(self._means(function)[0])

    def coefficient(self, function: Map) -> Tensor:
        """The same, but near the means where the function is rough, and within its range."""
        means, samples = self._means(function)
        deviations = (samples[self._columns] - means[self._rows]).abs()
        room = FURTHEST * torch.zeros_like(means).index_add_(
            0, self._rows, self._shares * deviations
        )
        values = self._at_nodes(means).clamp(means - room, means + room)
        return values.clamp(*torch.cat([samples, means]).aminmax())

    def rough_sites(self) -> Sites:
        """The samples under the hats of those unknowns beside which the data are rough."""
        sites = Sites(self._samples[self._columns], self._rows, self._shares)
        is_rough = self._is_beside_rough.flatten()[self.nodes] | (self.sides.jumps > 0).any(1)
        return sites.where(is_rough[self._rows] & (self._shares > 0))

    def spread(self, values: Tensor) -> Tensor:
        """(n,) numbers -> their (N,) sums at the lattice's nodes."""
        return values.new_zeros(math.prod(self.lattice.sizes)).index_add_(0, self.nodes, values)

    def _at_nodes(self, means: Tensor) -> Tensor:
        changes = means[self._neighbours] - means[self._moved, None]
        return means.index_add(0, self._moved, (self._slopes * changes).sum(1))

    def _means(self, function: Map) -> tuple[Tensor, Tensor]:
        both = function(torch.cat([self._samples, self.points[self._plain]]))
        samples, pointwise = both.split([len(self._samples), len(self._plain)])
        means = samples.new_zeros(len(self.nodes)).index_copy_(0, self._plain, pointwise)
        return means.index_add_(0, self._rows, self._shares * samples[self._columns]), samples

    def _rough(self, is_inner: Tensor, inner_values: Tensor) -> Tensor:
        """The nodes where a datum is rough, and those at the boundary beside them."""
        lattice = self.lattice
        if not len(inner_values):
            return torch.zeros_like(is_inner)
        values = inner_values.new_full(lattice.sizes, math.nan).masked_scatter(
            is_inner, inner_values
        )
        bends = torch.zeros_like(values)
        for axis in range(lattice.dim):
            above, below = (masks.shifted(lattice, values, axis, s, math.nan) for s in (1, -1))
            bends = torch.fmax(bends, (above - 2 * values + below).abs())
        deviation = float((inner_values - inner_values.mean()).abs().mean())
        level = min(OUTLIER * float(bends[is_inner].mean()), STEEP * deviation)
        is_rough = bends > max(level, ROUNDING * float(inner_values.abs().max()))
        is_near = masks.dilated(lattice, masks.dilated(lattice, masks.dilated(lattice, is_rough)))
        return is_rough | (is_near & masks.dilated(lattice, ~is_inner))

    def _split(
        self, rows: Tensor, data: Sequence[Map], marks: Sequence[Tensor]
    ) -> tuple[list[int], Tensor, Tensor]:
        """The data that jump; each entry's node, with a bit for its side of each; the heights."""
        zeros = self._samples.new_zeros(math.prod(self.lattice.sizes))
        guides, keys, heights = [], rows, [zeros[:, None][:, :0]]
        for guide, (datum, is_rough) in enumerate(zip(data, marks, strict=False)):
            if not is_rough.any():
                continue
            values = datum(self._samples)[self._columns]
            low, high = (
                zeros.scatter_reduce(0, rows, values, end, include_self=False)
                for end in ("amin", "amax")
            )
            excess = values - ((low + high) / 2)[rows]
            clearance = zeros.scatter_reduce(0, rows, excess.abs(), "amin", include_self=False)
            # Two clusters, each narrower than a quarter of the range, are the sides of a jump.
            jumps = clearance > (high - low) / 4 + ROUNDING * values.abs().max()
            jumps &= masks.dilated(self.lattice, is_rough).flatten()
            if jumps.any():
                guides.append(guide)
                keys = 2 * keys + (jumps[rows] & (excess > 0))
                heights.append(((high - low) * jumps)[:, None])
        return guides, keys, torch.cat(heights, 1)

    def _centroids(self, axis: int) -> Tensor:
        """(n,): how many cells the centroids of the unknowns' samples lie from their nodes."""
        samples, nodes = (
            x[:, axis] / self.lattice.spacings[axis] for x in (self._samples, self.points)
        )
        offsets = samples[self._columns] - nodes[self._rows]
        if axis in self.lattice.periodic:
            offsets = (offsets + 1) % self.lattice.sizes[axis] - 1
        return torch.zeros_like(nodes).index_add_(0, self._rows, self._shares * offsets)

    def _extrapolation(self) -> tuple[Tensor, Tensor]:
        """The moved unknowns' neighbours on their own side, and their least-squares weights."""
        lattice, moved = self.lattice, self._moved
        centroids = torch.stack([*map(self._centroids, range(lattice.dim))], 1)
        steps = moved.new_tensor(list(itertools.product((-1, 0, 1), repeat=lattice.dim)))
        others, exist = self.sides.unknowns(masks.neighbours(lattice, self.nodes[moved], steps))
        are_used = self.sides.are_beside(others, exist, self.sides.means[moved])
        gaps = (steps[:, None] + centroids[others] - centroids[moved, None, None]).flatten(1, 2)
        weighted = (
            gaps * (are_used * self.weights[others]).flatten(1)[..., None] / lattice.cell_volume
        )
        ridge = RIDGE * torch.eye(lattice.dim, dtype=gaps.dtype, device=gaps.device)
        directions = torch.linalg.solve(weighted.mT @ gaps + ridge, -centroids[moved])
        return others.flatten(1), (weighted @ directions[..., None])[..., 0]


def spread_points(lattice: Lattice, count: int | None = None) -> Tensor:
    """(count, d) points of the unit cell. They place a jump along an axis to 1 / count of it."""
    count = count or SAMPLES[lattice.dim - 1]
    steps = torch.arange(count, device=lattice.device)[:, None]
    return ((steps * steps.new_tensor(GENERATORS[: lattice.dim]) % count).double() + 0.5) / count


def samples_in(lattice: Lattice, cells: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Points and equal weights in the cells of a mask, at (q, d) shares of each."""
    points = masks.positions(lattice, cells.nonzero()[:, None] + shares).flatten(0, 1)
    return points, points.new_full((len(points),), lattice.cell_volume / len(shares))


def _gauss_points(lattice: Lattice) -> Tensor:
    shares = [(1 + side / math.sqrt(3)) / 2 for side in (-1, 1)]
    points = list(itertools.product(shares, repeat=lattice.dim))
    return torch.tensor(points, dtype=torch.float64, device=lattice.device)
