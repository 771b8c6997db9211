"""The pairs of nodes that a stencil joins across a gap as wide as the kernel's horizon, or wider.

A hat is two cells wide, and a node may lie outside the domain. So the stencil reaches up to three
cells' diagonals further than the kernel, and these pairs must be taken out of it.
"""

import math

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids import masks
from ndtnn.grids.convolution import Convolution, crossed
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

ROUNDING = 1e-6  # A gap that is narrower than the horizon by this share counts as just as wide.


def bridges(
    shape: Shape, lattice: Lattice, nodes: Tensor, stencil: Tensor, horizon: float
) -> tuple[Tensor, Tensor]:
    """The (2, E) numbers of such pairs among the (N,) mask of `nodes`, and the stencil's entries."""
    pairs = [torch.zeros(2, 0, dtype=torch.int64, device=nodes.device)]
    rates = [stencil.new_zeros(0)]
    if horizon > math.hypot(*shape.domain.extents) or nodes.all():
        return pairs[0], rates[0]
    diagonal, gap = math.hypot(*lattice.spacings), horizon * (1 - ROUNDING)
    depth = horizon / 2 + 3 * diagonal  # No middle of a bridged gap is further from the domain.
    is_near = nodes & masks.dilated(lattice, ~nodes.view(lattice.sizes)).flatten()
    for _ in range(math.ceil(3 * math.sqrt(lattice.dim))):
        is_near = nodes & masks.dilated(lattice, is_near.view(lattice.sizes)).flatten()
    points, to_domain = lattice.points(), torch.zeros_like(lattice.points())
    asked = (is_near | ~nodes).nonzero()[:, 0]
    nearest = shape.nearest(points[asked], depth)
    to_domain[asked] = nearest.normals * nearest.distances.clamp_max(0)[:, None]
    is_known = nodes.clone()
    is_known[asked] = nearest.distances > -depth
    middles = _middles(lattice, to_domain, is_known, gap)
    if not middles.any():
        return pairs[0], rates[0]
    is_near &= _within(lattice, middles, depth + diagonal)

    steps = stencil.nonzero() - nodes.new_tensor(stencil.shape, dtype=torch.int64) // 2
    jumps = steps * points.new_tensor(lattice.spacings)
    is_long = jumps.norm(dim=1) >= gap - 2 * diagonal
    steps, jumps, entries = steps[is_long], jumps[is_long], stencil[stencil != 0][is_long]
    for starts in is_near.nonzero()[:, 0].split(max(1, ENTRIES_AT_ONCE // 4 // len(steps))):
        check_time()
        ends = masks.neighbours(lattice, starts, steps)
        rows, columns = ((ends >= 0) & is_near[ends]).nonzero().T
        first, second = starts[rows], ends[rows, columns]
        spans = jumps[columns] + to_domain[second] - to_domain[first]
        is_bridge = spans.norm(dim=1) >= gap
        halfway = (points[first] + to_domain[first] + spans / 2)[is_bridge]
        is_bridge[is_bridge.clone()] = ~shape.contains(halfway)
        pairs.append(torch.stack([first, second])[:, is_bridge])
        rates.append(entries[columns[is_bridge]])
    return torch.cat(pairs, 1), torch.cat(rates)


def _middles(lattice: Lattice, to_domain: Tensor, is_known: Tensor, gap: float) -> Tensor:
    """The nodes whose nearest point of the domain is `gap` or more from that of a neighbour."""
    to_domain = to_domain.masked_fill(~is_known[:, None], math.nan).view(*lattice.sizes, -1)
    found = torch.zeros_like(is_known)
    for axis, spacing in enumerate(lattice.spacings):
        spans = masks.shifted(lattice, to_domain, axis, 1, math.nan) - to_domain
        spans[..., axis] += spacing
        found |= spans.norm(dim=-1).flatten() >= gap - spacing
    return found


def _within(lattice: Lattice, nodes: Tensor, distance: float) -> Tensor:
    """The nodes within a distance of these."""
    counts = [
        min(int(distance / h), n) for h, n in zip(lattice.spacings, lattice.sizes, strict=True)
    ]
    squares = [
        (h * torch.arange(-count, count + 1, device=nodes.device).double()).square()
        for h, count in zip(lattice.spacings, counts, strict=True)
    ]
    ball = torch.stack(torch.broadcast_tensors(*crossed(squares))).sum(0) <= distance**2
    return Convolution.of_stencil(lattice, ball.double())(nodes.double()) > 0.5
