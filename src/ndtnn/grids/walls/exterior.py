"""An exterior that varies in space, as a fractional part and the wall potential feel it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ndtnn.adaptivity.budget import DATA
from ndtnn.equations.jumps.exterior_samples import ExteriorSamples
from ndtnn.equations.jumps.far_field import FarField
from ndtnn.equations.jumps.subordination import Subordination
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.walls.far_field import WINDOW, FarInflow, window
from ndtnn.grids.walls.layers import SMOOTH
from ndtnn.grids.walls.placement import INSET, Placement, cell_means, in_batches
from ndtnn.grids.walls.symbols import band_limited, symbol
from ndtnn.linalg.pencil import Map
from ndtnn.problem.data import Datum
from ndtnn.problem.kernel import REACH
from ndtnn.problem.operators import Fractional
from ndtnn.tensors.random import Random


class VaryingExterior:
    """Up to a window around the lattice, g acts through the band-limited symbol, as u does."""

    def __init__(
        self, problem: GridProblem, parts: Sequence[Fractional], placement: Placement
    ) -> None:
        self.placement, lattice = placement, placement.lattice
        margins = [WINDOW * (axis not in lattice.periodic) for axis in range(lattice.dim)]
        pairs = list(zip(margins, lattice.sizes, strict=True))
        self._padded = replace(
            lattice,
            origin=tuple(
                x - m * h for x, m, h in zip(lattice.origin, margins, lattice.spacings, strict=True)
            ),
            sizes=tuple(size + 2 * margin for margin, size in pairs),
        )
        self._inner = tuple(slice(margin, margin + size) for margin, size in pairs)
        self._widths = [margin for margin in reversed(margins) for _ in range(2)]
        self._convolution = band_limited(parts, self._padded)
        self._far = FarInflow(lattice, _far_field(problem, parts)) if any(margins) else None

    def __call__(self, exterior: Map, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """(N,) values of g, and what the jumps bring in from all but the `nodes`.

        Near the wall, g is carried on into the domain.
        """
        placement, lattice, padded = self.placement, self.placement.lattice, self._padded

        def outside(points: Tensor) -> Tensor:
            return exterior(placement.wrapped(points))

        depths = pad(placement.depths.view(lattice.sizes), self._widths, value=-math.inf).flatten()
        values, is_outside = torch.zeros_like(depths), depths <= -INSET
        values[is_outside] = in_batches(outside, padded.points()[is_outside])
        values = cell_means(outside, padded, values, depths < -2).view(padded.sizes)
        given = values[self._inner].flatten().clone()
        layer = placement.layer[placement.depths[placement.layer] > -INSET]
        given[layer] = self._continued(exterior, layer)
        values[self._inner] = given.index_fill(0, nodes, 0).view(lattice.sizes)
        inflow = -self._convolution(values * window(lattice, padded.axes))[self._inner].flatten()
        return given, inflow + self._far(outside) if self._far else inflow

    def _continued(self, exterior: Map, nodes: Tensor) -> Tensor:
        """By the parabola through three points outside, or level if the domain is there again."""
        placement = self.placement
        points = torch.stack([placement.beside_wall(nodes, -depth) for depth in (INSET, 0.5, 1.0)])
        is_blocked = placement.shape.contains(points[1:].flatten(0, 1)).view(2, -1).any(0)
        points = points.where(~is_blocked[:, None], points[:1])
        first, second, third = in_batches(exterior, points.flatten(0, 1)).view(3, -1)
        slopes, bends = 3 * first - 4 * second + third, 2 * (first - 2 * second + third)
        depths = placement.depths[nodes].clamp_max(SMOOTH)
        return first + depths * (slopes + depths * bends)


def _far_field(problem: GridProblem, parts: Sequence[Fractional]) -> FarField:
    case, tolerance = problem.case, DATA * problem.tolerance
    assert isinstance(case.exterior, Datum)
    random, extent = Random(0, problem.device), max(case.domain.extents)
    samples = ExteriorSamples(case.exterior, case.domain, case.periodic, case.interval, random)
    stiffness = float(symbol(parts, [torch.tensor(math.pi / extent, device="cpu").double()]))
    return FarField(samples, Subordination(parts, extent / REACH, tolerance), stiffness, tolerance)
