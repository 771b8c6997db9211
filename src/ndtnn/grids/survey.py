"""A shape on a lattice of its own, from which every other lattice and every search starts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ndtnn.grids.clipping import Clipper, simplex_volumes
from ndtnn.grids.facets import Facets, FacetSearch
from ndtnn.grids.tiling import corners, places, touching


@dataclass(frozen=True, eq=False)
class Survey:
    edges: list[Tensor]
    periodic: Sequence[int]
    sides: Tensor  # Of each cell: 1 inside, −1 outside, and 0 if the boundary may touch it.
    facets: Facets
    volume: float
    cut_boxes: (
        Tensor  # (N, 2, d): the corners of boxes that cover the shape in the cells of side 0.
    )
    unresolved: Tensor  # Likewise, boxes that may hide a part of the boundary.

    @classmethod
    def of(cls, clipper: Clipper, periodic: Sequence[int], cells: int) -> "Survey":
        """With so many cells along each axis."""
        edges = [
            torch.linspace(own[0], own[-1], cells + 1, dtype=own.dtype, device=own.device)
            for own in clipper.tiling.edges
        ]
        sides = edges[0].new_full((cells,) * len(edges), -1, dtype=torch.int8)
        pieces = clipper(*corners(edges, sides < 0))
        volume = simplex_volumes(pieces.simplices).sum()
        volume += (pieces.boxes.high - pieces.boxes.low).prod(1).sum()
        sides.view(-1)[pieces.boxes.origins] = 1
        sides.view(-1)[torch.cat([pieces.simplex_origins, pieces.facet_origins])] = 0
        whole = pieces.boxes.take(sides.view(-1)[pieces.boxes.origins] == 0)
        cut = torch.cat([whole.corners(), pieces.cut_boxes.corners()])
        return cls(
            edges, periodic, sides, pieces.facets, float(volume), cut, pieces.unresolved.corners()
        )

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Survey":
        return cls(**{**state, "facets": Facets(*state["facets"])})

    def state(self) -> dict[str, Any]:
        keys = ("edges", "periodic", "sides", "volume", "cut_boxes", "unresolved")
        return {key: getattr(self, key) for key in keys} | {"facets": list(self.facets)}

    @cached_property
    def search(self) -> FacetSearch:
        return FacetSearch(self.images.vertices, self.images.normals)

    @cached_property
    def images(self) -> Facets:
        """The facets, and then their periodic images in the same order."""
        periods = (float(own[-1] - own[0]) for own in self.edges)
        shifts = (
            (0, -size, size) if i in self.periodic else (0,) for i, size in enumerate(periods)
        )
        vertices = self.facets.vertices
        images = (
            self.facets._replace(vertices=vertices + vertices.new_tensor(shift))
            for shift in product(*shifts)
        )
        return Facets(*map(torch.cat, zip(*images, strict=True)))

    def cover(self) -> tuple[Tensor, Tensor]:
        """The (N, d) low and high corners of disjoint boxes that cover the shape closely."""
        inner = torch.stack(corners(self.edges, self.sides > 0), 1)
        low, high = torch.cat([inner, self.cut_boxes]).unbind(1)
        return low, high

    def side(self, points: Tensor) -> Tensor:
        return self._lookup(self.sides, points)

    def is_near(self, points: Tensor, reach: float) -> Tensor:
        """Which points may be within reach of the boundary, or of its periodic images."""
        edges, is_near = list(self.edges), self.sides == 0
        for axis in self.periodic:
            own, period = edges[axis], edges[axis][-1] - edges[axis][0]
            edges[axis] = torch.cat([own[:-1] - period, own, own[1:] + period])
            is_near = torch.cat([is_near] * 3, axis)
        is_near = touching(is_near, edges, self.edges, reach)
        return self._lookup(is_near, points) & points.isfinite().all(1)

    def _lookup(self, table: Tensor, points: Tensor) -> Tensor:
        """The entries of the cells that are nearest to the points."""
        return table[places([edges[1:-1] for edges in self.edges], points)]
