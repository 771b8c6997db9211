"""Boxes, cut by a shape into whole boxes and simplices inside it, and facets on its boundary.

A box is halved until every level function is nearly linear in it. It is then divided into
simplices, and these are split at the true roots on their edges, by one level function after
another. So corners are sharp, planes are exact, and a curve becomes a polygon inscribed in it.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations, permutations, product
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.facets import Facets, face_normals
from ndtnn.grids.levels import level_values, own_values, roots
from ndtnn.grids.tiling import Tiling
from ndtnn.problem.formula.intervals import bounds, may_jump
from ndtnn.problem.formula.tree import Node
from ndtnn.problem.predicates import Level, Predicate

# A level function is nearly linear in a box if it departs from linear by this share of its range.
# A circle then has about a hundred sides at any size. Triangles cost more, so they are larger.
BEND = (0.02, 0.02, 0.05)  # In 1, 2 and 3 dimensions.
# Bounds that are so much wider than the range of the samples may hide a peak between them.
LOOSE = 8
MAX_HALVINGS = 20  # To about ROUNDING, from the cells of a lattice.
MAX_NEW_BOXES = 2**13  # In one halving. More come of a jump along a curve, which none resolves.
HIDDEN_ROOM = 8  # So many times as many may be made in search of zeros that no corner shows.


class Boxes(NamedTuple):
    low: Tensor  # (N, d)
    high: Tensor
    origins: Tensor  # (N,): the box, of those given, that each is a part of.
    signs: Tensor  # (N, K): of each level function; 0 if it may vanish in the box.

    def take(self, rows: Tensor) -> "Boxes":
        return Boxes(*(own[rows] for own in self))

    def corners(self) -> Tensor:
        return torch.stack([self.low, self.high], 1)

    def halved(self) -> "Boxes":
        dim = self.low.shape[1]
        is_upper = _nodes(dim, 2, self.low.device)[:, None] > 0
        middle = (self.low + self.high) / 2
        low = torch.where(is_upper, middle, self.low)
        high = torch.where(is_upper, self.high, middle)
        origins, signs = self.origins.repeat(2**dim), self.signs.repeat(2**dim, 1)
        return Boxes(low.flatten(0, 1), high.flatten(0, 1), origins, signs)


class Simplices(NamedTuple):
    vertices: Tensor  # (S, d + 1, d)
    owners: Tensor  # (S,): the box that each was cut from.
    slots: Tensor  # (S, A): level functions' numbers, among them all that may vanish in that box.
    signs: Tensor  # (S, d + 1, A): of those functions, at the vertices.


class Pieces(NamedTuple):
    """What lies inside a shape of some boxes, and of its boundary."""

    boxes: Boxes
    cut_boxes: Boxes  # Those that the simplices fill in part.
    simplices: Tensor  # (S, d + 1, d)
    simplex_origins: Tensor
    facets: Facets
    facet_origins: Tensor
    unresolved: Boxes  # Those in which a level function may vanish between its samples.


class Clipper:
    """Cuts by a tiling and a region. Facets are also split at the zeros of the `dividers`."""

    def __init__(self, tiling: Tiling, region: Predicate, dividers: Sequence[Level]) -> None:
        self.tiling, self.region = tiling, region
        own = [comparison.level for comparison in region.comparisons]
        self.levels = list(dict.fromkeys([*own, *dividers]))
        self._numbers = {level: number for number, level in enumerate(self.levels)}
        self._may_jump = [
            i for i, own in enumerate(self.levels) if isinstance(own, Node) and may_jump(own)
        ]

    def truth(self, signs: Tensor) -> Tensor:
        """(N, K) signs of the level functions -> (N,): 1 inside, −1 outside, 0 undecided."""
        columns = signs.T.contiguous()
        return self.region.truth(lambda comparison: columns[self._numbers[comparison.level]])

    def __call__(self, low: Tensor, high: Tensor) -> Pieces:
        low, high, origins = self.tiling.split(low, high)
        signs = low.new_zeros(len(low), len(self.levels), dtype=torch.int8)
        boxes, unresolved = self._refined(Boxes(low, high, origins, signs))
        is_whole, walls = self.truth(boxes.signs) > 0, self.tiling.walls(boxes.low, boxes.high)
        is_cut = ~is_whole | walls.flatten(1).any(1)
        cut = boxes.take(is_cut)
        simplices = self._simplices(cut)
        facets, facet_owners = self._facets(simplices, cut, walls[is_cut])
        is_new = ~is_whole[is_cut][simplices.owners]
        return Pieces(
            boxes.take(is_whole),
            boxes.take(~is_whole),
            simplices.vertices[is_new],
            cut.origins[simplices.owners[is_new]],
            facets,
            cut.origins[facet_owners],
            unresolved,
        )

    def _refined(self, boxes: Boxes) -> tuple[Boxes, Boxes]:
        """The parts that are not outside, with their signs; and those that stay in doubt."""
        done, room = [], MAX_NEW_BOXES // 2 ** boxes.low.shape[1]
        for halvings in range(MAX_HALVINGS + 1):
            check_time()
            is_bent, is_hidden = self._examine(boxes)
            truth = self.truth(boxes.signs)
            is_open = (truth == 0) & (halvings < MAX_HALVINGS)
            is_bent, is_hidden = (is_bent | is_hidden) & is_open, is_hidden & is_open
            is_halved = is_bent if is_bent.sum() <= room else is_hidden
            is_halved = is_halved & (is_halved.sum() <= HIDDEN_ROOM * room)
            done.append(boxes.take((truth >= 0) & ~is_halved))
            if not is_halved.any():
                break
            boxes = boxes.take(is_halved).halved()
        # Along a jump the doubt never ends, though it hides nothing.
        is_hidden &= boxes.signs[:, self._may_jump].all(1).bool()
        return Boxes(*map(torch.cat, zip(*done, strict=True))), boxes.take(is_hidden)

    def _examine(self, boxes: Boxes) -> tuple[Tensor, Tensor]:
        """Fill in the signs that are certain.

        Returns the boxes in which a level function is far from linear at its zeros, and those in
        which it may have zeros that the corners do not show.
        """
        is_bent, is_hidden = boxes.low.new_zeros(2, len(boxes.low), dtype=torch.bool)
        nodes = _nodes(boxes.low.shape[1], 3, is_bent.device)
        low, high = boxes.low - 2 * self.tiling.nudge, boxes.high + 2 * self.tiling.nudge
        for level, signs in zip(self.levels, boxes.signs.T, strict=True):
            rows, spread = (signs == 0).nonzero()[:, 0], low.new_zeros(len(low))
            if isinstance(level, Node) and len(rows):
                least, most = bounds(level, low[rows], high[rows])
                signs[rows], spread[rows] = _common_sign(least, most), most - least
                rows = rows[signs[rows] == 0]
            if not len(rows):
                continue
            values = level_values(level, torch.lerp(low[rows, None], high[rows, None], nodes))
            least, most = values.aminmax(dim=1)
            span, bend = most - least, (values @ _departure(nodes)).abs().amax(1)
            sampled, is_curved = _common_sign(least, most), bend > BEND[low.shape[1] - 1] * span
            # A parabola passes its three samples by less than it departs from their line.
            may_dip, may_peak = values.abs().amin(1) < bend, spread[rows] > LOOSE * span
            is_doubtful = (sampled != 0) & (may_dip | may_peak)
            signs[rows] = sampled * ~is_doubtful
            at_corners = _common_sign(*values[:, (nodes != 0.5).all(1)].aminmax(dim=1))
            is_bent[rows] |= (sampled == 0) & is_curved
            is_hidden[rows] |= is_doubtful & (is_curved | may_peak)
            is_hidden[rows] |= (sampled == 0) & (at_corners != 0) & is_curved
        return is_bent, is_hidden

    def _simplices(self, boxes: Boxes) -> Simplices:
        """Those that fill the shape's part of the boxes."""
        dim, is_open, device = boxes.low.shape[1], boxes.signs == 0, boxes.low.device
        count = int(is_open.sum(1).max()) if len(is_open) else 0
        slots = is_open.to(torch.int8).sort(dim=1, descending=True, stable=True)[1][:, :count]
        numbers = slots.masked_fill(~is_open.gather(1, slots), -1)
        is_high = _kuhn_simplices(dim, device)
        vertices = torch.where(is_high, boxes.high[:, None, None], boxes.low[:, None, None])
        owners = torch.arange(len(slots), device=device).repeat_interleave(len(is_high))
        vertices, signs = vertices.flatten(0, 1), boxes.signs.gather(1, slots)[owners]
        signs = signs[:, None].repeat(1, dim + 1, 1)
        for slot in range(count):
            check_time()
            vertices, signs, parents = self._split(vertices, signs, numbers[owners, slot], slot)
            owners = owners[parents]
        own = signs.sum(1, dtype=torch.int8).sign()
        kept = self.truth(boxes.signs[owners].scatter_(1, slots[owners], own)) > 0
        return Simplices(vertices[kept], owners[kept], slots[owners[kept]], signs[kept])

    def _facets(self, simplices: Simplices, boxes: Boxes, walls: Tensor) -> tuple[Facets, Tensor]:
        """The simplices' faces on a wall, or on zeros with the outside beyond; and their boxes."""
        (vertices, owners, slots, signs), dim = simplices, boxes.low.shape[1]
        ends = torch.stack([boxes.low, boxes.high], -1)[owners, None]
        is_off_wall = (vertices[..., None] != ends).flatten(2) | ~walls.flatten(1)[owners, None]
        is_off = torch.cat([is_off_wall, signs != 0], 2)
        # The face opposite a vertex lies on a wall or a zero if that vertex alone is off it.
        lies_on = is_off & (is_off.sum(1, keepdim=True, dtype=torch.int8) == 1)
        rows, opposite = lies_on.any(2).nonzero().T
        on_walls, on_zeros = lies_on[rows, opposite].split([2 * dim, slots.shape[1]], 1)
        is_wall, owners, slots = on_walls.any(1), owners[rows], slots[rows]
        own = signs[rows].sum(1, dtype=torch.int8).sign()
        beyond = boxes.signs[owners].scatter_(1, slots, torch.where(on_zeros, -own, own))
        levels = torch.nn.functional.pad(slots.masked_fill(~on_zeros, -1), (1, 0), value=-1)
        levels = levels.amax(1).masked_fill(is_wall, -1)
        faces, normals, areas = face_normals(vertices[rows], opposite)
        sizes = (boxes.high - boxes.low).norm(dim=1)[owners]
        is_sliver = areas <= 10 * self.tiling.nudge.min() * sizes ** (dim - 2)  # It has no normal.
        kept = (is_wall | (self.truth(beyond) < 0)) & ~is_sliver
        facets = Facets(faces, normals, areas, sizes, levels, torch.full_like(rows, -1))
        return facets.take(kept), owners[kept]

    def _split(
        self, simplices: Tensor, signs: Tensor, numbers: Tensor, slot: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Split simplices until none has an edge on which its level function changes sign.

        A root takes the place of either end of its edge in turn, which keeps the orientation.
        """
        rows, values = (numbers >= 0).nonzero()[:, 0], simplices.new_zeros(simplices.shape[:2])
        # A vertex is on a zero if a nudge changes the sign, so two formulas of one curve agree.
        nudged = simplices[rows, :, None] + torch.stack([self.tiling.nudge, -self.tiling.nudge])
        least, most = own_values(self.levels, numbers[rows], nudged).aminmax(dim=2)
        signs[rows, :, slot], values[rows] = _common_sign(least, most), (least + most) / 2
        parents = torch.arange(len(simplices), device=simplices.device)
        for i, j in combinations(range(simplices.shape[1]), 2):
            rows = (signs[:, i, slot] * signs[:, j, slot] < 0).nonzero()[:, 0]
            if not len(rows):
                continue
            copies, copied_signs, copied_values = simplices[rows], signs[rows], values[rows]
            own = numbers[parents[rows]]
            root = roots(self.levels, own, copies[:, [i, j]], copied_values[:, [i, j]])
            simplices[rows, i] = copies[:, j] = root
            signs[rows, i] = copied_signs[:, j] = (copied_signs[:, i] + copied_signs[:, j]).sign()
            simplices, signs = torch.cat([simplices, copies]), torch.cat([signs, copied_signs])
            values = torch.cat([values, copied_values])
            parents = torch.cat([parents, parents[rows]])
        return simplices, signs, parents


def simplex_volumes(simplices: Tensor) -> Tensor:
    spans = simplices[:, 1:] - simplices[:, :1]
    return spans.det().abs() / math.factorial(spans.shape[1])


def _common_sign(least: Tensor, most: Tensor) -> Tensor:
    """The sign of all numbers between two bounds, or 0."""
    return (least > 0).to(torch.int8) - (most < 0).to(torch.int8)


@cache
def _nodes(dim: int, count: int, device: torch.device) -> Tensor:
    """(count^d, d) evenly spaced points of the unit box."""
    steps = [step / (count - 1) for step in range(count)]
    return torch.tensor([*product(steps, repeat=dim)], dtype=torch.float64, device=device)


def _departure(nodes: Tensor) -> Tensor:
    """The matrix that takes values at the nodes to their departures from the best linear fit."""
    linear = torch.nn.functional.pad(nodes - 0.5, (1, 0), value=1.0)
    linear = linear / linear.norm(dim=0)
    return torch.eye(len(nodes), dtype=nodes.dtype, device=nodes.device) - linear @ linear.T


@cache
def _kuhn_simplices(dim: int, device: torch.device) -> Tensor:
    """(d!, d + 1, d): the corners of the simplices that fill a box, all oriented positively."""
    simplices = []
    for order in permutations(range(dim)):
        path = [[axis in order[:step] for axis in range(dim)] for step in range(dim + 1)]
        if math.prod(b - a for a, b in combinations(order, 2)) < 0:
            path[:2] = path[1::-1]
        simplices.append(path)
    return torch.tensor(simplices, device=device)
