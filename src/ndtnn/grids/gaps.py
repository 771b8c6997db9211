"""The pairs of nodes that a stencil joins across a gap as wide as the kernel's horizon, or wider.

A hat is two cells wide, and a node may lie outside the domain. So the stencil reaches up to three
cells' diagonals further than the kernel, and these pairs must be taken out of it.
"""

import math

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids import masks
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

ROUNDING = 1e-6  # A gap that is narrower than the horizon by this share counts as just as wide.


def bridges(
    shape: Shape, lattice: Lattice, nodes: Tensor, stencil: Tensor, horizon: float
) -> tuple[Tensor, Tensor]:
    """The (2, E) numbers of such pairs in the (N,) mask of `nodes`, and the stencil's entries."""
    pairs = [torch.zeros(2, 0, dtype=torch.int64, device=nodes.device)]
    rates = [stencil.new_zeros(0)]
    if horizon > math.hypot(*shape.domain.extents) or nodes.all():
        return pairs[0], rates[0]
    diagonal, gap = math.hypot(*lattice.spacings), horizon * (1 - ROUNDING)
    depth = horizon / 2 + 3 * diagonal  # No middle of a bridged gap is further from the domain.
    points = lattice.points()
    is_inside = nodes & shape.covers(points)
    middles = _middles(lattice, is_inside, depth, gap)
    if not middles.any():
        return pairs[0], rates[0]
    is_near = (
        nodes
        & masks.within(lattice, middles, depth)
        & masks.within(lattice, ~is_inside, 4 * diagonal)
    )
    to_domain, outside = torch.zeros_like(points), (is_near & ~is_inside).nonzero()[:, 0]
    nearest = shape.nearest(points[outside], 2 * diagonal)
    to_domain[outside] = nearest.normals * nearest.distances[:, None]

    steps = stencil.nonzero() - nodes.new_tensor(stencil.shape, dtype=torch.int64) // 2
    jumps = steps * points.new_tensor(lattice.spacings)
    is_long = jumps.norm(dim=1) >= gap - 2 * diagonal
    is_long[len(steps) // 2 :] = False  # These are the same steps backwards.
    steps, jumps, entries = steps[is_long], jumps[is_long], stencil[stencil != 0][is_long]
    for starts in is_near.nonzero()[:, 0].split(max(1, ENTRIES_AT_ONCE // 4 // len(steps))):
        check_time()
        ends = masks.neighbours(lattice, starts, steps)
        rows, columns = ((ends >= 0) & is_near[ends]).nonzero().T
        first, second = starts[rows], ends[rows, columns]
        spans = jumps[columns] + to_domain[second] - to_domain[first]
        is_bridge = spans.norm(dim=1) >= gap
        halfway = (points[first] + to_domain[first] + spans / 2)[is_bridge]
        is_bridge[is_bridge.clone()] = ~shape.covers(halfway)
        pairs.append(torch.stack([first, second])[:, is_bridge])
        rates.append(entries[columns[is_bridge]])
    found = torch.cat(pairs, 1)
    return torch.cat([found, found.flip(0)], 1), torch.cat(rates * 2)


def _middles(lattice: Lattice, is_inside: Tensor, depth: float, gap: float) -> Tensor:
    """The nodes whose nearest node inside is `gap` or more from that of a neighbour."""
    ways = _ways(lattice, is_inside.view(lattice.sizes), depth)
    found = torch.zeros_like(is_inside)
    for axis, spacing in enumerate(lattice.spacings):
        spans = masks.shifted(lattice, ways, axis, 1, math.nan) - ways
        spans[..., axis] += spacing
        found |= spans.norm(dim=-1).flatten() >= gap
    return found


def _ways(lattice: Lattice, targets: Tensor, depth: float) -> Tensor:
    """(*sizes, d): from each node to the nearest target, or NaN if none is within the depth.

    This is Euclid's distance transform, an axis at a time.
    """
    squares = torch.zeros_like(targets, dtype=torch.float64).masked_fill(~targets, math.inf)
    ways = squares.new_zeros(*lattice.sizes, lattice.dim)
    for axis, (size, spacing) in enumerate(zip(lattice.sizes, lattice.spacings, strict=True)):
        least, steps = squares, torch.zeros_like(targets, dtype=torch.int64)
        for sign in (-1, 1):
            moved = squares
            for step in range(1, min(int(depth / spacing), size) + 1):
                check_time()
                moved = masks.shifted(lattice, moved, axis, sign, math.inf)
                tried = moved + (step * spacing) ** 2
                steps.masked_fill_(tried < least, sign * step)
                least = least.minimum(tried)
        own = torch.arange(size, device=steps.device).view(-1, *[1] * (lattice.dim - 1 - axis))
        ways = ways.gather(axis, ((own + steps) % size)[..., None].expand_as(ways))
        ways[..., axis], squares = steps.double() * spacing, least
    return ways.masked_fill(squares[..., None] > depth**2, math.nan)
