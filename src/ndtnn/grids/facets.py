"""A boundary as flat facets (points, segments or triangles), and the nearest of them to a point."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time

PAIRS_AT_ONCE = 2**16  # Of points and facets. So many fit the cache, and outweigh Python's cost.
FINALISTS = 4  # Triangles whose true distances are compared. About as many meet at a vertex.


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

    def __init__(self, facets: Facets) -> None:
        self.facets, self.centres = facets, facets.vertices.mean(1)
        self.radii = (facets.vertices - self.centres[:, None]).norm(dim=2).amax(1)
        # A facet lies in the first of its planes, and behind the others, which stand on its rim.
        rims, anchors = _rims(facets)
        self.planes = torch.cat([facets.normals[:, None], rims], 1)
        self.offsets = (self.planes * torch.cat([self.centres[:, None], anchors], 1)).sum(2)

    def __call__(self, points: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
        """The rows of the points that may be within reach, their facets, and their feet on them."""
        rows, numbers = (torch.arange(len(x), device=x.device) for x in (points, self.centres))
        found = [*self._finalists(points, rows, numbers, reach)] if len(rows) else []
        if not found:
            return rows[:0], rows[:0], points[:0]
        rows, numbers = map(torch.cat, zip(*found, strict=True))
        points = points[rows, None]
        heights = (self.planes[numbers] * points[..., None, :]).sum(-1) - self.offsets[numbers]
        feet = points - heights[..., :1] * self.facets.normals[numbers]
        is_past = (heights[..., 1:] > 0).any(-1)
        vertices = self.facets.vertices[numbers[is_past]]
        feet[is_past] = _nearest_on_rims(feet[is_past], vertices)
        best = (feet - points).norm(dim=2).argmin(1, keepdim=True)
        return rows, numbers.gather(1, best)[:, 0], feet.take_along_dim(best[..., None], 1)[:, 0]

    def _finalists(
        self, points: Tensor, rows: Tensor, numbers: Tensor, reach: float
    ) -> Iterator[tuple[Tensor, Tensor]]:
        check_time()
        low, high = points.aminmax(dim=0)
        centres, middle = self.centres[numbers], (low + high) / 2
        offsets = (centres - middle).abs()
        least = (offsets - (high - middle)).clamp_min(0).norm(dim=1) - self.radii[numbers]
        most = (offsets + (high - middle)).norm(dim=1)
        numbers = numbers[least <= min(reach, float(most.min()) if len(most) else math.inf)]
        if len(points) * len(numbers) > PAIRS_AT_ONCE and len(points) > 1:
            for half in points[:, int((high - low).argmax())].argsort().chunk(2):
                yield from self._finalists(points[half], rows[half], numbers, reach)
        elif len(numbers):
            yield rows, numbers[self._ranked(points, numbers)]

    def _ranked(self, points: Tensor, numbers: Tensor) -> Tensor:
        """The best facets by a lower bound of the distance, which is exact but for triangles."""
        planes, offsets = self.planes[numbers].permute(1, 2, 0), self.offsets[numbers].T[:, None]
        heights = (points @ planes).sub_(offsets)
        squares = heights[0].square_()
        if points.shape[1] > 1:
            squares += heights[1:].amax(0).clamp_min_(0).square_()
        if points.shape[1] < 3:
            return squares.argmin(1, keepdim=True)
        middle = points[0]  # Or the products in `cdist` would lose digits far from the origin.
        beyond = torch.cdist(points - middle, self.centres[numbers] - middle) - self.radii[numbers]
        squares = squares.maximum(beyond.clamp_min_(0).square_())
        best = squares.topk(min(FINALISTS, len(numbers)), largest=False, sorted=False)[1]
        return best[:, torch.arange(FINALISTS) % best.shape[1]]


def _rims(facets: Facets) -> tuple[Tensor, Tensor]:
    """Outward unit normals of each facet's ends or sides, within its plane, and a point of each."""
    vertices = facets.vertices
    if vertices.shape[1] == 1:
        return vertices[:, :0], vertices[:, :0]
    rims = vertices - vertices.roll(1, 1)
    if vertices.shape[1] == 3:
        rims = torch.linalg.cross(rims, facets.normals[:, None])
        rims = rims * (rims * (vertices - vertices.roll(2, 1))).sum(2, keepdim=True).sign()
    return rims / rims.norm(dim=2, keepdim=True), vertices


def _nearest_on_rims(points: Tensor, vertices: Tensor) -> Tensor:
    sides = vertices.roll(1, 1) - vertices
    shares = ((points[:, None] - vertices) * sides).sum(2) / sides.square().sum(2)
    feet = vertices + shares.clamp(0, 1)[..., None] * sides
    best = (feet - points[:, None]).norm(dim=2).argmin(1)
    return feet.take_along_dim(best[:, None, None], 1)[:, 0]
