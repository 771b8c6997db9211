"""Data at a lattice's nodes: their values where they are smooth, and cell means at their jumps."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Nearest, Shape
from ndtnn.linalg.pencil import Map
from ndtnn.tensors.memory import ENTRIES_AT_ONCE, ENTRIES_BETWEEN_CHECKS
from ndtnn.tensors.precision import NOISE

# Beside a jump, the fourth difference is three times the sum of the first differences' sizes.
ROUGH = 1.1
FEWEST, MOST = 8, 256  # Samples in a cell.
GENERATORS = (0.0, 0.382, 0.245)  # Of the lattice rule in a cell, as shares of its size.
NEAR, FAR, SHARED = 6, 40, 4  # The last counts the nodes of an axis that share a nearest point.
INSET = 1e-6  # Of a cell: data are read so far to their own side of the wall.


def cell_means(
    function: Map, lattice: Lattice, values: Tensor, is_clear: Tensor, span: int = 2
) -> Tensor:
    """The function's (N,) `values` at the nodes, with means over the cells in which it jumps.

    A jump stands out from the variation within `span` cells. Only the cells that are clear of
    where the function may not be asked are averaged.
    """
    table = values.view(lattice.sizes)
    is_rough = torch.zeros_like(table, dtype=torch.bool)
    least = NOISE * float(values.abs().max())
    for axis, size in enumerate(lattice.sizes):
        places = torch.arange(-span, size + span, device=lattice.device)
        places = places % size if axis in lattice.periodic else places.clamp(0, size - 1)
        steps = table.index_select(axis, places).diff(dim=axis)
        variations = steps.abs().unfold(axis, 2 * span, 1).sum(-1)
        is_rough |= (
            steps.diff(3, axis).narrow(axis, span - 2, size).abs() > ROUGH * variations + least
        )
    rough = (is_rough.flatten() & is_clear).nonzero()[:, 0]
    if not len(rough):
        return values
    count = 2 ** int(math.log2(min(max(ENTRIES_AT_ONCE / len(rough), FEWEST), MOST)))
    generators = values.new_tensor([int(g * count) | 1 for g in GENERATORS[: lattice.dim]])
    shares = (
        torch.arange(count, device=lattice.device)[:, None] * generators % count + 0.5
    ) / count
    spacings = values.new_tensor(lattice.spacings)
    places = torch.stack(torch.unravel_index(rough, lattice.sizes), 1)
    centres = values.new_tensor(lattice.origin) + places * spacings
    points = (centres[:, None] + (shares - 0.5) * spacings).flatten(0, 1)
    return values.index_put((rough,), in_batches(function, points).view(-1, count).mean(1))


def in_batches(function: Map, points: Tensor) -> Tensor:
    values = []
    for batch in points.split(ENTRIES_BETWEEN_CHECKS // 4):
        check_time()
        values.append(function(batch))
    return torch.cat(values)


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a lattice's nodes lie. Lengths are in cells, and a cell is the widest spacing.

    Within `NEAR` of the wall each node has its own nearest point. From there to `FAR` a few nodes
    share one, which saves most of the search.
    """

    shape: Shape
    lattice: Lattice

    @cached_property
    def cell(self) -> float:
        return max(self.lattice.spacings)

    @cached_property
    def points(self) -> Tensor:
        return self.lattice.points()

    @cached_property
    def depths(self) -> Tensor:
        """(N,) signed distances, which are positive inside."""
        return self._nearest.distances / self.cell

    @cached_property
    def layer(self) -> Tensor:
        """The nodes from `NEAR` outside the wall to `FAR` inside it."""
        return (self._nearest.normals.any(1) & (self.depths > -NEAR)).nonzero()[:, 0]

    def normals(self, nodes: Tensor) -> Tensor:
        """Outward, at the nearest points of the wall."""
        return self._nearest.normals[nodes]

    def beside_wall(self, nodes: Tensor, depth: Tensor | float) -> Tensor:
        """Points so far inside the wall, or outside it, across from some nodes of the layer."""
        return self.wrapped(self._nearest.points[nodes] - depth * self.cell * self.normals(nodes))

    def inner(self, function: Map) -> Tensor:
        """(N,) values of a function of the domain, which keeps its wall's values past the wall."""
        nodes, points = self._inner_points
        values = self.points.new_zeros(len(self.points))
        values[nodes] = in_batches(function, points)
        return cell_means(
            lambda x: function(self.wrapped(x)), self.lattice, values, self.depths > 2
        )

    def wrapped(self, points: Tensor) -> Tensor:
        return self.shape.domain.wrapped(points, self.shape.periodic)

    @cached_property
    def _inner_points(self) -> tuple[Tensor, Tensor]:
        nodes = (self.depths > INSET - NEAR).nonzero()[:, 0]
        points, is_outer = self.points[nodes], self.depths[nodes] < INSET
        points[is_outer] = self.beside_wall(nodes[is_outer], INSET)
        return nodes, points

    @cached_property
    def _nearest(self) -> Nearest:
        found, sizes = self.shape.nearest(self.points, NEAR * self.cell), self.lattice.sizes
        deep = ((found.distances > 0) & ~found.normals.any(1)).nonzero()[:, 0]
        blocks = torch.zeros_like(deep)
        for place, size in zip(torch.unravel_index(deep, sizes), sizes, strict=True):
            blocks = blocks * size + place // SHARED
        distinct, blocks = blocks.unique(return_inverse=True)
        leaders = self.points[torch.zeros_like(distinct).scatter_reduce_(0, blocks, deep, "amax")]
        shared = Nearest(*(own[blocks] for own in self.shape.nearest(leaders, FAR * self.cell)))
        rises = ((leaders[blocks] - self.points[deep]) * shared.normals).sum(1)
        distances = (shared.distances + rises).clamp_min(NEAR * self.cell)
        for whole, part in zip(found, shared._replace(distances=distances), strict=True):
            whole[deep] = part
        return found
