"""A boundary as flat facets (points, segments or triangles), and the nearest of them to a point."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.tiling import ROUNDING

PAIRS_AT_ONCE = 2**16  # Of points and facets. So many fit the cache, and outweigh Python's cost.


class Facets(NamedTuple):
    vertices: Tensor  # (F, d, d)
    normals: Tensor  # (F, d): outward.
    areas: Tensor
    sizes: Tensor  # The diagonal of the box that each was cut from.
    levels: Tensor  # The number of the level function that vanishes on each; −1 on a flat wall.
    rules: Tensor  # The number of its boundary rule, or −1.

    def take(self, rows: Tensor) -> "Facets":
        return Facets(*(own[rows] for own in self))


def face_normals(simplices: Tensor, opposite: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of one face of each positively oriented simplex: its vertices, outward normal and area.

    The orientation tells the outer side even of a simplex that is flat.
    """
    dim = simplices.shape[2]
    steps = torch.arange(dim, device=simplices.device)
    vertices = simplices.take_along_dim((steps + (steps >= opposite[:, None]))[..., None], 1)
    sides = vertices[:, 1:] - vertices[:, :1]
    if dim == 3:
        normals = torch.linalg.cross(sides[:, 0], sides[:, 1]) / 2
    else:
        normals = (
            sides[:, 0].flip(1) * sides.new_tensor([1, -1]) if dim == 2 else vertices[:, 0] ** 0
        )
    areas = normals.norm(dim=1)
    return vertices, normals * ((1 - 2 * (opposite % 2)) / areas)[:, None], areas


class FacetSearch:
    """Halves a set of points until few facets can be the nearest to any of them."""

    def __init__(self, vertices: Tensor, normals: Tensor) -> None:
        self.vertices, self.normals = vertices, normals
        self.centres = vertices.mean(1)
        self.radii = (vertices - self.centres[:, None]).norm(dim=2).amax(1)
        # Each facet's own coordinates: along its normal, along each side, and outwards across it.
        count = (0, 1, 3)[vertices.shape[1] - 1]
        sides = (vertices.roll(1, 1) - vertices)[:, :count]
        middles, self.halves = vertices[:, :count] + sides / 2, sides.norm(dim=2) / 2
        self.axes = torch.cat([normals[:, None], sides / (2 * self.halves[..., None])], 1)
        origins = torch.cat([self.centres[:, None], middles], 1)
        if count == 3:
            across = torch.linalg.cross(self.axes[:, 1:], normals[:, None])
            across *= (across * (middles - self.centres[:, None])).sum(2, keepdim=True).sign()
            self.axes, origins = torch.cat([self.axes, across], 1), torch.cat([origins, middles], 1)
        self.offsets = (self.axes * origins).sum(2)

    def __call__(self, points: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of the points that may be within reach, their facets, and their feet on them."""
        rows, numbers = (torch.arange(len(x), device=x.device) for x in (points, self.centres))
        found = [*self._search(points, rows, numbers, reach)] if len(rows) and len(numbers) else []
        if not found:
            return rows[:0], rows[:0], points[:0]
        rows, numbers = map(torch.cat, zip(*found, strict=True))
        own = (self.axes[numbers] * points[rows, None]).sum(2) - self.offsets[numbers]
        feet = points[rows] - own[:, :1] * self.normals[numbers]
        is_past = (own[:, 4:] > 0 if points.shape[1] == 3 else own[:, 1:].isfinite()).any(1)
        feet[is_past] = _nearest_on_sides(feet[is_past], self.vertices[numbers[is_past]])
        return rows, numbers, feet

    def _search(
        self, points: Tensor, rows: Tensor, numbers: Tensor, reach: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        check_time()
        low, high = points.aminmax(dim=0)
        offsets, half = self.centres[numbers] - (low + high) / 2, (high - low) / 2
        radii, (distance, best) = self.radii[numbers], offsets.norm(dim=1).min(0)
        farthest = distance + half.norm()
        least = (offsets.abs() - half).clamp_min_(0).norm(dim=1) - radii
        # How much a centre's squared distance must exceed the best one's is linear in the point.
        excess = offsets.square().sum(1) - distance**2 - 2 * (offsets - offsets[best]).abs() @ half
        numbers = numbers[
            (least <= reach) & (excess <= radii * (radii + 2 * farthest) + ROUNDING * distance**2)
        ]
        if len(points) * len(numbers) > PAIRS_AT_ONCE and len(points) > 1:
            for part in points[:, int(half.argmax())].argsort().chunk(2):
                yield from self._search(points[part], rows[part], numbers, reach)
        elif len(numbers):
            yield rows, numbers[self._squared_distances(points, numbers).argmin(1)]

    def _squared_distances(self, points: Tensor, numbers: Tensor) -> Tensor:
        """(P, F)."""
        axes, offsets = self.axes[numbers].permute(1, 2, 0), self.offsets[numbers].T[:, None]
        own, halves = (points @ axes).sub_(offsets), self.halves[numbers].T[:, None]
        past_ends = own[1:4].abs_().sub_(halves).clamp_min_(0).square_()
        if points.shape[1] < 3:
            return own[0].square_().add_(past_ends.sum(0))
        is_past = own[4:].amax(0) > 0
        return own[0].square_().addcmul_(past_ends.addcmul_(own[4:], own[4:]).amin(0), is_past)


def _nearest_on_sides(points: Tensor, vertices: Tensor) -> Tensor:
    sides = vertices.roll(1, 1) - vertices
    shares = ((points[:, None] - vertices) * sides).sum(2) / sides.square().sum(2)
    feet = vertices + shares.clamp(0, 1)[..., None] * sides
    best = (feet - points[:, None]).norm(dim=2).argmin(1)
    return feet.take_along_dim(best[:, None, None], 1)[:, 0]
