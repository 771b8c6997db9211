"""Where a shape, or what it leaves out, is thin: slits, spikes, necks, small holes and islands.

From each vertex of the boundary a ray goes along the normal, either way, to the next crossing.
A short ray may merely cut across a corner. But around the middle of such a ray the shape lies to
one side, whereas around a thin feature it lies evenly: on both sides, or on neither.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.facets import Facets
from ndtnn.grids.tiling import ROUNDING

WIDEST = 1 / 8  # Of the domain's size. The coarsest lattice sees what is wider.
AROUND = 3  # Widths from a ray's middle, at which the shape is looked at. A spike is under 18°.
DIRECTIONS = 16  # In which it is looked at, in space.
BISECTIONS = 4
# Every spike ends thinner than any lattice, but a finer one sees more of it, as an estimate shows.
# So within this share of the domain's size from its tip, only its widest part counts.
TIP = 1 / 50
MOST_RAYS = 2**12  # That are compared with one another.

Covers = Callable[[Tensor], Tensor]


class ThinFeatures(NamedTuple):
    widths: Tensor  # (N,): 0 where two parts touch at a point.
    points: Tensor  # (N, d)


def thin_features(facets: Facets, covers: Covers, size: float) -> ThinFeatures:
    """`covers` tells which (P, d) points are inside, and `size` is the domain's longest side."""
    vertices, normals = _vertex_normals(facets, ROUNDING * size)
    lengths = normals.norm(dim=1, keepdim=True)
    is_contact = lengths[:, 0] < ROUNDING
    found = [ThinFeatures(0 * lengths[is_contact, 0], vertices[is_contact])]
    starts, normals = vertices[~is_contact], (normals / lengths)[~is_contact]
    for is_inner in (True, False) if len(starts) else ():  # A torus has no boundary.

        def is_own(points: Tensor, is_inner: bool = is_inner) -> Tensor:
            return (covers(points.flatten(0, -2)) == is_inner).view(points.shape[:-1])

        found.append(_on_one_side(starts, -normals if is_inner else normals, is_own, size))
    return ThinFeatures(*map(torch.cat, zip(*found, strict=True)))


def _vertex_normals(facets: Facets, rounding: float) -> tuple[Tensor, Tensor]:
    """The distinct vertices, and at each the sum of its facets' normals."""
    vertices = facets.vertices.flatten(0, 1)
    numbers = torch.zeros(len(vertices), dtype=torch.int64, device=vertices.device)
    for x in vertices.T:
        places = (x / rounding).round().unique(return_inverse=True)[1]
        distinct, numbers = (numbers * len(x) + places).unique(return_inverse=True)
    points = vertices.new_zeros(len(distinct), vertices.shape[1]).index_copy_(0, numbers, vertices)
    normals = facets.normals.repeat_interleave(vertices.shape[1], 0)
    return points, torch.zeros_like(points).index_add_(0, numbers, normals)


def _on_one_side(starts: Tensor, directions: Tensor, is_own: Covers, size: float) -> ThinFeatures:
    rows, widths = _ray_lengths(starts, directions, is_own, size)
    middles, directions = starts[rows] + widths[:, None] / 2 * directions[rows], directions[rows]
    is_thin = _is_even(middles, directions, AROUND * widths, is_own)
    order = widths[is_thin].argsort()
    widths, middles, directions = (own[is_thin][order] for own in (widths, middles, directions))
    if len(widths) > MOST_RAYS:
        chosen = torch.linspace(0, len(widths) - 1, MOST_RAYS, device=widths.device).long()
        widths, middles, directions = widths[chosen], middles[chosen], directions[chosen]
    is_at_end = ~_is_even(middles, directions, (AROUND * widths).clamp_min(TIP * size), is_own)
    is_near = torch.cdist(middles[is_at_end] - starts[0], middles - starts[0]) < 2 * TIP * size
    is_tip = is_at_end.masked_scatter(
        is_at_end, (is_near & (widths > 2 * widths[is_at_end, None])).any(1)
    )
    return ThinFeatures(widths[~is_tip], middles[~is_tip])


def _ray_lengths(
    starts: Tensor, directions: Tensor, is_own: Covers, size: float
) -> tuple[Tensor, Tensor]:
    """The rays that leave their own side within the widest feature's width, and where they do."""
    lengths, has_entered = torch.zeros_like(starts[:, 0]), torch.zeros_like(starts[:, 0]).bool()
    for halvings in range(math.floor(math.log2(WIDEST / ROUNDING)) - 2, -1, -1):
        check_time()
        length = WIDEST * size / 2**halvings
        is_in = is_own(starts + length * directions)
        lengths[has_entered & ~is_in & (lengths == 0)] = length
        has_entered |= is_in
    rows = lengths.nonzero()[:, 0]
    low, high = lengths[rows] / 2, lengths[rows]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        is_in = is_own(starts[rows] + middle[:, None] * directions[rows])
        low, high = torch.where(is_in, middle, low), torch.where(is_in, high, middle)
    return rows, high


def _is_even(middles: Tensor, directions: Tensor, radii: Tensor, is_own: Covers) -> Tensor:
    """Whether the rays' own side is balanced on a ring around each, across its direction."""
    dim = middles.shape[1]
    if dim == 1:
        return torch.ones_like(radii).bool()
    if dim == 2:
        across = directions.flip(1) * directions.new_tensor([1, -1])
        ring = torch.stack([across, -across], 1)
    else:
        other = torch.zeros_like(directions).scatter_(
            1, directions.abs().argmin(1, keepdim=True), 1
        )
        first = torch.nn.functional.normalize(torch.linalg.cross(directions, other))[:, None]
        second = torch.linalg.cross(directions[:, None], first)
        angles = 2 * math.pi / DIRECTIONS * torch.arange(DIRECTIONS).to(radii)[:, None]
        ring = angles.cos() * first + angles.sin() * second
    own = is_own(middles[:, None] + radii[:, None, None] * ring)
    return (ring * own[..., None]).sum(1).norm(dim=1) < 0.5
