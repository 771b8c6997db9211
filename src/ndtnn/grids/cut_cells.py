"""Quadratures over a shape and its boundary, cell by cell of a lattice.

They are of second order on curves, and exact for multilinear functions on flat faces.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.clipping import Boxes, simplex_volumes
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.masks import shifted
from ndtnn.grids.shape import Shape
from ndtnn.grids.tiling import ROUNDING

AT_ONCE = 2**14  # Points whose stencils fit the cache.


class Quadrature(NamedTuple):
    points: Tensor  # (P, d)
    weights: Tensor
    cells: Tensor  # The number of each point's cell, with the last axis running fastest.


class BoundaryQuadrature(NamedTuple):
    points: Tensor
    weights: Tensor
    cells: Tensor  # A face that lies between two cells belongs to the one inside.
    normals: Tensor  # (P, d): outward.
    rules: Tensor  # The number of each point's rule in `Case.conditions`, or −1.


@dataclass(frozen=True)
class CutCells:
    """Cell j of an axis lies between its nodes j and j + 1, or 0 at a periodic axis's end."""

    weights: Tensor  # (N,): the integral of each node's hat function over the shape.
    full: Tensor  # With an axis for each of the lattice's: the cells that are wholly inside.
    volume: Quadrature  # Over the shape's part of all other cells.
    boundary: BoundaryQuadrature


def cut_cells(shape: Shape, lattice: Lattice) -> CutCells:
    """The lattice must cover the shape. The cost is that of the cells beside the boundary."""
    edges = [
        torch.cat([x, x[-1:] + spacing]) if axis in lattice.periodic else x
        for axis, (x, spacing) in enumerate(zip(lattice.axes, lattice.spacings, strict=True))
    ]
    full, cells, pieces = shape.clip(edges)
    boxes, simplices, origins = pieces.boxes, pieces.simplices, pieces.simplex_origins
    volumes = simplex_volumes(simplices)
    shares = volumes.new_zeros(len(cells)).index_add_(0, origins, volumes)
    shares.index_add_(0, boxes.origins, (boxes.high - boxes.low).prod(1))
    full.view(-1)[cells] = is_full = shares > (1 - ROUNDING) * lattice.cell_volume
    kept = ~is_full[origins] & (volumes > 0)
    in_boxes = _on_boxes(boxes.take(~is_full[boxes.origins]))
    in_simplices = _on_simplices(simplices[kept], volumes[kept], origins[kept])
    points, weights, origins = map(torch.cat, zip(in_boxes, in_simplices, strict=True))
    volume = Quadrature(points, weights, cells[origins])

    facets, count = pieces.facets, lattice.dim
    of_facets = facets.areas / count, cells[pieces.facet_origins], facets.normals, facets.rules
    of_points = (own.repeat_interleave(count, 0) for own in of_facets)
    boundary = BoundaryQuadrature(_simplex_points(facets.vertices), *of_points)
    return CutCells(_hat_weights(lattice, full, volume), full, volume, boundary)


def end_corrected(lattice: Lattice, weights: Tensor) -> Tensor:
    """The hats' (N,) integrals over a region -> the weights of a rule of third order.

    The hats integrate g with the error h²/12 ∮ ∂g/∂n. So, as in Gregory's rule, each node passes a
    twelfth of the weight's rise on to the next one. It keeps at least half of its own.
    """
    table = weights.view(lattice.sizes)
    corrected = table.clone()
    for axis, step in product(range(lattice.dim), (1, -1)):
        before, after = (shifted(lattice, table, axis, own) for own in (-step, step))
        passed = (table - before).minimum(after).clamp_min(0) / 12
        corrected += shifted(lattice, passed, axis, -step) - passed
    return corrected.flatten()


def _hat_weights(lattice: Lattice, full: Tensor, volume: Quadrature) -> Tensor:
    weights = full.to(torch.float64) * (lattice.cell_volume / 2**lattice.dim)
    for axis in range(lattice.dim):
        if axis not in lattice.periodic:
            weights = torch.cat([weights, torch.zeros_like(weights.narrow(axis, 0, 1))], axis)
        weights = weights + weights.roll(1, axis)
    weights = weights.flatten()
    for points, own in zip(
        volume.points.split(AT_ONCE), volume.weights.split(AT_ONCE), strict=True
    ):
        nodes, hats = lattice.stencil(points)
        weights.index_add_(0, nodes.flatten(), (hats.clamp_min(0) * own[:, None]).flatten())
    return weights


def _on_boxes(boxes: Boxes) -> Quadrature:
    """Gauss's rule of two points an axis."""
    dim, gauss = boxes.low.shape[1], (0.5 - 12**-0.5, 0.5 + 12**-0.5)
    nodes = boxes.low.new_tensor([*product(gauss, repeat=dim)])
    points = torch.lerp(boxes.low[:, None], boxes.high[:, None], nodes).flatten(0, 1)
    weights = (boxes.high - boxes.low).prod(1) / len(nodes)
    return Quadrature(points, *(x.repeat_interleave(len(nodes)) for x in (weights, boxes.origins)))


def _on_simplices(simplices: Tensor, volumes: Tensor, origins: Tensor) -> Quadrature:
    count = simplices.shape[1]
    of_points = (own.repeat_interleave(count) for own in (volumes / count, origins))
    return Quadrature(_simplex_points(simplices), *of_points)


def _simplex_points(vertices: Tensor) -> Tensor:
    """A point for each vertex: with equal weights, the rule that is exact for quadratics."""
    centres = vertices.mean(1, keepdim=True)
    return torch.lerp(centres, vertices, (vertices.shape[1] + 1) ** -0.5).flatten(0, 1)
