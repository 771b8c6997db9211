"""Quadratures over a shape and its boundary, cell by cell of a lattice.

They are of second order on curves, and exact for multilinear functions on flat faces.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.clipping import Boxes
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.grids.tiling import ROUNDING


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
    rules = _on_boxes(pieces.boxes), _on_simplices(pieces.simplices, pieces.simplex_origins)
    points, weights, origins = map(torch.cat, zip(*rules, strict=True))
    shares = weights.new_zeros(len(cells)).index_add_(0, origins, weights) / lattice.cell_volume
    is_full = shares > 1 - ROUNDING
    full.view(-1)[cells] = is_full
    kept = (~is_full & (shares > ROUNDING**2))[origins] & (weights > 0)
    volume = Quadrature(points[kept], weights[kept], cells[origins[kept]])

    facets, count = pieces.facets, lattice.dim
    of_facets = facets.areas / count, cells[pieces.facet_origins], facets.normals, facets.rules
    of_points = (own.repeat_interleave(count, 0) for own in of_facets)
    boundary = BoundaryQuadrature(_simplex_points(facets.vertices), *of_points)
    return CutCells(_hat_weights(lattice, full, volume), full, volume, boundary)


def _hat_weights(lattice: Lattice, full: Tensor, volume: Quadrature) -> Tensor:
    weights = full.to(torch.float64) * (lattice.cell_volume / 2**lattice.dim)
    for axis in range(lattice.dim):
        if axis not in lattice.periodic:
            weights = torch.cat([weights, torch.zeros_like(weights.narrow(axis, 0, 1))], axis)
        weights = weights + weights.roll(1, axis)
    nodes, hats = lattice.stencil(volume.points)
    shares = hats.clamp_min(0) * volume.weights[:, None]
    return weights.flatten().index_add_(0, nodes.flatten(), shares.flatten())


def _on_boxes(boxes: Boxes) -> Quadrature:
    """Gauss's rule of two points an axis."""
    dim, gauss = boxes.low.shape[1], (0.5 - 12**-0.5, 0.5 + 12**-0.5)
    nodes = boxes.low.new_tensor([*product(gauss, repeat=dim)])
    points = torch.lerp(boxes.low[:, None], boxes.high[:, None], nodes).flatten(0, 1)
    weights = (boxes.high - boxes.low).prod(1) / len(nodes)
    return Quadrature(points, *(x.repeat_interleave(len(nodes)) for x in (weights, boxes.origins)))


def _on_simplices(simplices: Tensor, origins: Tensor) -> Quadrature:
    count = simplices.shape[1]
    weights = torch.linalg.det(simplices[:, 1:] - simplices[:, :1]).abs() / math.factorial(count)
    return Quadrature(
        _simplex_points(simplices), *(x.repeat_interleave(count) for x in (weights, origins))
    )


def _simplex_points(vertices: Tensor) -> Tensor:
    """A point for each vertex: with equal weights, the rule that is exact for quadratics."""
    centres = vertices.mean(1, keepdim=True)
    return torch.lerp(centres, vertices, (vertices.shape[1] + 1) ** -0.5).flatten(0, 1)
