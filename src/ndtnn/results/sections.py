"""A curved shape on a slice: its outline there, and the way onto that from points nearby."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndtnn.grids.facets import FacetSearch
from ndtnn.grids.shape import Shape
from ndtnn.tensors.random import Random

SAMPLES = 4096  # Among which a slice that meets the shape is sought.
OUTLINE_CELLS = 96  # Along each axis of a slice, between which its outline is straight.
SLAB = 1e-4  # Of an axis: the shape is cut within so much of a slice.


@dataclass(frozen=True, eq=False)
class Section:
    shape: Shape
    axes: Sequence[int]
    anchor: np.ndarray  # It gives the other coordinates.

    @classmethod
    def through(
        cls, shape: Shape, axes: Sequence[int], anchor: np.ndarray, fixed: Mapping[int, float]
    ) -> "Section":
        """Through the anchor. If that misses the shape, the coordinates that are free move."""
        section = cls(shape, axes, anchor)
        free = [axis for axis in range(shape.dim) if axis not in axes and axis not in fixed]
        if not free or len(section.outline) or section.contains(anchor[None])[0]:
            return section
        points = shape.sample(SAMPLES, Random(0, shape.device)).cpu().numpy()
        gaps = abs(points[:, list(fixed)] - list(fixed.values())).sum(1)
        near = points[gaps <= np.quantile(gaps, 0.05)][:, free]
        # A sample in the middle of the largest group of them lies deep in the shape.
        counts, edges = np.histogramdd(near, 8)
        fullest = np.unravel_index(counts.argmax(), counts.shape)
        middle = [own[i : i + 2].mean() for own, i in zip(edges, fullest, strict=True)]
        anchor = anchor.copy()
        anchor[free] = near[abs(near - middle).sum(1).argmin()]
        return cls(shape, axes, anchor)

    @cached_property
    def outline(self) -> np.ndarray:
        """(F, k, k), for k axes: the points, segments or triangles that bound the section."""
        shape, edges, places = self.shape, [], {}
        if len(self.axes) == shape.dim:
            return np.asarray(shape.survey.facets.vertices.cpu().numpy()[..., list(self.axes)])
        for axis, (low, high) in enumerate(shape.domain.bounds):
            edges.append(np.linspace(low, high, OUTLINE_CELLS + 1))
            if axis not in self.axes:  # A slice along a face is taken just inside it.
                half = SLAB * (high - low)
                places[axis] = np.clip(self.anchor[axis], low + half, high - half)
                edges[-1] = places[axis] + np.array([-half, half])
        vertices = shape.clip([*map(self._tensor, edges)])[2].facets.vertices.cpu().numpy()
        for axis, place in places.items():
            vertices = _crossings(vertices, vertices[..., axis] - place)
        return np.asarray(vertices[..., list(self.axes)])

    def contains(self, points: np.ndarray) -> np.ndarray:
        return self.shape.contains(self._tensor(points)).cpu().numpy()

    def within(self, points: np.ndarray) -> np.ndarray:
        """(N, d) points, with those that are outside moved to the nearest of the boundary."""
        is_outside, points = ~self.contains(points), points.copy()
        points[is_outside] = self._on_boundary(points[is_outside])
        return points

    def on_outline(self, coordinates: np.ndarray) -> np.ndarray:
        """The nearest points of the outline to (N, k) points of the slice."""
        if len(self.axes) == self.shape.dim:
            return self._on_boundary(coordinates[:, np.argsort(self.axes)])[:, self.axes]
        vertices = self._tensor(self.outline)
        normals = torch.ones_like(vertices[:, 0])
        if len(self.axes) == 2:
            vertices = vertices[vertices.diff(dim=1).any(2)[:, 0]]
            sides = torch.nn.functional.normalize(vertices.diff(dim=1)[:, 0], eps=0)
            normals = sides.flip(1) * sides.new_tensor([1, -1])
        points = self._tensor(coordinates)
        rows, _, feet = FacetSearch(vertices, normals)(points, torch.inf)
        return points.index_copy(0, rows, feet).cpu().numpy()

    def _on_boundary(self, points: np.ndarray) -> np.ndarray:
        feet = self.shape.nearest(self._tensor(points)).points.cpu().numpy()
        return np.asarray(feet.clip(*np.array(self.shape.domain.bounds).T))  # Not to an image.

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=torch.float64, device=self.shape.device)


def _crossings(vertices: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Where (F, m, d) simplices, whose vertices have these heights, cross 0: (F′, m − 1, d)."""
    first, second = np.triu_indices(vertices.shape[1], 1)
    rows, edges = ((heights[:, first] > 0) != (heights[:, second] > 0)).nonzero()
    (a, b), (at_a, at_b) = (
        (x[rows, first[edges]], x[rows, second[edges]]) for x in (vertices, heights)
    )
    points = a + (at_a / (at_a - at_b))[:, None] * (b - a)
    return points.reshape(-1, vertices.shape[1] - 1, vertices.shape[2])
