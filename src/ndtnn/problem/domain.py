"""Unions of boxes, and the faces that make up their boundary."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, Panels
from ndtnn.tensors.random import Random

Box = tuple[Interval, ...]

SAME_COORDINATE = 1e-10  # Of the extent: 0.1 + 0.2 and 0.3 are one coordinate.


@dataclass(frozen=True)
class Face:
    """The low (side −1) or high (side +1) end of `host` along `axis`.

    The host is the part of one of the domain's boxes that lies behind the face.
    """

    host: Box
    axis: int
    side: int

    @property
    def position(self) -> float:
        return self.host[self.axis][self.side > 0]

    @property
    def box(self) -> Box:
        """The face itself: a box that is flat along its axis."""
        return _with_interval(self.host, self.axis, (self.position, self.position))

    def __str__(self) -> str:
        return f"x{self.axis + 1} = {self.position:.12g}"


@dataclass(frozen=True)
class Domain:
    """Boxes that do not overlap. Unit coordinates scale their bounding box to [0, 1]^d."""

    boxes: tuple[Box, ...]

    @classmethod
    def from_boxes(cls, boxes: Sequence[Box]) -> "Domain":
        """Check the boxes, and join those that together form a larger box."""
        for number, box in enumerate(boxes, 1):
            if len(box) != len(boxes[0]):
                raise InputError(
                    f"box {number} has {len(box)} axes but box 1 has {len(boxes[0])}; "
                    "give every box one [low, high] per axis"
                )
        snapped = _snapped(boxes)
        for number, box in enumerate(snapped, 1):
            for axis, (low, high) in enumerate(box, 1):
                if low >= high:
                    raise InputError(
                        f"box {number} is empty along x{axis}: [{low:g}, {high:g}]; "
                        "write [low, high] with low < high"
                    )
        corners = np.array(snapped)
        for i, box in enumerate(corners):
            if len(later := np.flatnonzero(_overlaps(box, corners[i + 1 :]).all(1))):
                raise InputError(
                    f"boxes {i + 1} and {i + 2 + later[0]} overlap; "
                    "cut them so that they only touch"
                )
        return cls(tuple(_joined(snapped)))

    @property
    def dim(self) -> int:
        return len(self.boxes[0])

    @cached_property
    def bounds(self) -> Box:
        axes = zip(*self.boxes, strict=True)
        return tuple((min(i[0] for i in axis), max(i[1] for i in axis)) for axis in axes)

    @cached_property
    def extents(self) -> tuple[float, ...]:
        return tuple(high - low for low, high in self.bounds)

    @cached_property
    def unit_boxes(self) -> tuple[Box, ...]:
        return tuple(self.unit_box(box) for box in self.boxes)

    @cached_property
    def faces(self) -> tuple[Face, ...]:
        """What is left of the boxes' faces once the parts that they share are cut out."""
        faces = []
        for box, neighbours in zip(self.boxes, self._neighbours, strict=True):
            for axis in range(self.dim):
                for side in (-1, 1):
                    others = neighbours.get((axis, side), [])
                    shadows = [_with_interval(self.boxes[i], axis, box[axis]) for i in others]
                    faces += [Face(host, axis, side) for host in without(box, shadows)]
        return tuple(faces)

    @cached_property
    def _corners(self) -> np.ndarray:
        return np.array(self.boxes)

    @cached_property
    def _neighbours(self) -> list[dict[tuple[int, int], list[int]]]:
        """For each box, the boxes that share a part of its face at each (axis, side)."""
        found: list[dict[tuple[int, int], list[int]]] = [{} for _ in self.boxes]
        for own, box in zip(found, self._corners, strict=True):
            apart = ~_overlaps(box, self._corners)
            across = apart & (apart.sum(1, keepdims=True) == 1)
            for side, end in ((-1, 0), (1, 1)):
                touches = across & (self._corners[..., 1 - end] == box[:, end])
                for other, axis in np.argwhere(touches).tolist():
                    own.setdefault((axis, side), []).append(other)
        return found

    def components(self) -> list[list[Box]]:
        """The boxes, grouped into pieces that are connected through shared faces."""
        near = [{i for others in by_face.values() for i in others} for by_face in self._neighbours]
        return [[self.boxes[i] for i in group] for group in connected(near)]

    def unit_box(self, box: Box) -> Box:
        axes = zip(box, self.bounds, self.extents, strict=True)
        return tuple(((a - low) / size, (b - low) / size) for (a, b), (low, _), size in axes)

    def unit_panels(self, axis: int, panels: Panels) -> Panels:
        return panels.scaled(self.bounds[axis][0], self.extents[axis])

    def to_unit(self, points: Tensor) -> Tensor:
        bounds = points.new_tensor(self.bounds)
        return (points - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])

    def from_unit(self, points: Tensor) -> Tensor:
        low, high = points.new_tensor(self.bounds).T
        return torch.lerp(low, high, points)

    def wrapped(self, points: Tensor, periodic: Sequence[int]) -> Tensor:
        """(N, d) points, moved by whole periods into the domain. Those on its ends stay there."""
        if not periodic:
            return points
        unit = self.to_unit(points.detach())
        periods = points.new_zeros(self.dim)
        periods[list(periodic)] = points.new_tensor(self.extents)[list(periodic)]
        is_outside = (unit < -SAME_COORDINATE) | (unit > 1 + SAME_COORDINATE)
        return points - torch.where(is_outside & unit.isfinite(), unit.floor(), 0) * periods

    def locate(self, points: Tensor, slack: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Unit coordinates of (N, d) points, and which points lie within `slack` of the domain.

        A point on a face moves just inside its box, because a solution may jump across the face.
        """
        unit = self.to_unit(points)
        given = unit.detach()
        margin = slack / points.new_tensor(self.extents) + SAME_COORDINATE
        nearest, found = given.clone(), given.new_zeros(len(points), dtype=torch.bool)
        boxes, margin = points.new_tensor(self.unit_boxes), margin.expand(given.shape)
        for (low, high), rows in zip(boxes.mT, _slabs(given, boxes, margin), strict=True):
            x, room = given[rows], margin[rows]
            inside = ((x >= low - room) & (x <= high + room)).all(1) & ~found[rows]
            moved = x.clamp(low + SAME_EDGE, high - SAME_EDGE)
            nearest[rows] = torch.where(inside[:, None], moved, nearest[rows])
            found[rows] |= inside
        return unit + (nearest - given), found

    def sample(self, count: int, random: Random) -> Tensor:
        """(count, d) uniform points of the domain, in unit coordinates."""
        draws = random.uniform(count, self.dim + 1)
        volumes = draws.new_tensor([volume(box) for box in self.unit_boxes])
        which = torch.searchsorted(volumes.cumsum(0)[:-1], draws[:, -1] * volumes.sum())
        boxes = draws.new_tensor(self.unit_boxes)[which]
        return torch.lerp(boxes[..., 0], boxes[..., 1], draws[:, :-1])


def connected(near: Sequence[set[int]]) -> Iterator[list[int]]:
    """The connected parts of a graph, given each node's neighbours."""
    seen: set[int] = set()
    for start in range(len(near)):
        if start not in seen:
            group = [start]
            seen.add(start)
            for member in group:
                group += sorted(near[member] - seen)
                seen |= near[member]
            yield group


def volume(box: Box) -> float:
    return math.prod(high - low for low, high in box)


def intersection(box: Box, other: Box) -> Box | None:
    """None if the boxes share no volume."""
    shared = tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(box, other, strict=True))
    return shared if all(low < high for low, high in shared) else None


def contacts(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    """What a closed (d, 2) box shares with each of the (n, d, 2) others that it touches."""
    low, high = np.maximum(others[..., 0], box[:, 0]), np.minimum(others[..., 1], box[:, 1])
    return np.stack([low, high], -1)[(low <= high).all(1)]


def describe_box(box: Box) -> str:
    return " × ".join(f"[{low:g}, {high:g}]" for low, high in box[:4])


def describe_point(point: Tensor | Sequence[float], digits: int = 8) -> str:
    shown = ", ".join(f"{float(x):.{digits}g}" for x in point[:6])
    return f"({shown}, ...)" if len(point) > 6 else f"({shown})"


def _with_interval(box: Box, axis: int, interval: Interval) -> Box:
    return (*box[:axis], interval, *box[axis + 1 :])


def _overlaps(box: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(n, d): along which axes each of n boxes overlaps a (d, 2) box."""
    return (others[..., 0] < box[:, 1]) & (box[:, 0] < others[..., 1])


def _slabs(points: Tensor, boxes: Tensor, margin: Tensor) -> Sequence[Tensor | slice]:
    """For each of (n, d, 2) boxes, the points that may lie in it, judging by one axis.

    That is the axis along which the boxes are shortest, and so overlap least.
    """
    if len(boxes) == 1 or not len(points):
        return [slice(None)] * len(boxes)
    axis = int(boxes.diff(dim=2).sum(0).argmin())
    x, order = points[:, axis].nan_to_num(nan=torch.inf).sort()
    room = margin[:, axis].nan_to_num().max()
    starts = torch.searchsorted(x, boxes[:, axis, 0] - room).tolist()
    stops = torch.searchsorted(x, boxes[:, axis, 1] + room, right=True).tolist()
    return [order[start:stop] for start, stop in zip(starts, stops, strict=True)]


def without(box: Box, holes: list[Box]) -> Iterator[Box]:
    """The boxes that remain of `box` once the holes are cut out in turn."""
    corners, pending = np.array(holes), [(box, np.arange(len(holes)))]
    while pending:
        piece, left = pending.pop()
        if len(left):
            left = left[_overlaps(np.array(piece), corners[left]).all(1)]
        if len(left):
            pending += [(rest, left[1:]) for rest in minus(piece, holes[left[0]])][::-1]
        else:
            yield piece


def minus(box: Box, hole: Box) -> Iterator[Box]:
    """The boxes that remain of `box` without a hole that overlaps it."""
    for axis, ((low, high), (start, stop)) in enumerate(zip(box, hole, strict=True)):
        if low < start:
            yield _with_interval(box, axis, (low, start))
        if stop < high:
            yield _with_interval(box, axis, (stop, high))
        box = _with_interval(box, axis, (max(low, start), min(high, stop)))


def _snapped(boxes: Sequence[Box]) -> list[Box]:
    """The boxes, with ends that differ only by rounding made equal."""
    axes = []
    for intervals in zip(*boxes, strict=True):
        ends = sorted({end for interval in intervals for end in interval})
        snap, kept = {}, ends[0]
        for end in ends:
            kept = end if end - kept > SAME_COORDINATE * (ends[-1] - ends[0]) else kept
            snap[end] = kept
        axes.append([(snap[low], snap[high]) for low, high in intervals])
    return list(zip(*axes, strict=True))


def _joined(boxes: Sequence[Box]) -> list[Box]:
    """The boxes, with any two that share a whole face merged into one."""
    corners, kept = np.array(boxes), np.zeros(len(boxes), dtype=bool)
    for i, box in enumerate(corners):
        while True:
            differs = (corners[:i] != box).any(2)
            meets = (corners[:i] == box[:, ::-1]).any(2)
            pairs = np.argwhere(meets & (kept[:i] & (differs.sum(1) == 1))[:, None])
            if not len(pairs):
                break
            other, axis = pairs[0]
            ends = corners[[i, other], axis]
            box[axis], kept[other] = (ends.min(), ends.max()), False
        kept[i] = True
    return [tuple((low, high) for low, high in box) for box in corners[kept].tolist()]
