"""Unions of boxes, and the faces that make up their boundary."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.tensors.quadrature import Interval, Panels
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
        for (i, first), (j, second) in combinations(enumerate(snapped, 1), 2):
            if all(_overlap(a, b) for a, b in zip(first, second, strict=True)):
                raise InputError(f"boxes {i} and {j} overlap; cut them so that they only touch")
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
        for box in self.boxes:
            for axis in range(self.dim):
                for side in (-1, 1):
                    hosts = [box]
                    for other in self.boxes:
                        if other[axis][side < 0] == box[axis][side > 0]:
                            shadow = _with_interval(other, axis, box[axis])
                            hosts = [rest for host in hosts for rest in _minus(host, shadow)]
                    faces += [Face(host, axis, side) for host in hosts]
        return tuple(faces)

    def components(self) -> list[list[Box]]:
        """The boxes, grouped into pieces that are connected through shared faces."""
        groups: list[list[Box]] = []
        for box in self.boxes:
            near = [group for group in groups if any(_share_face(box, other) for other in group)]
            groups = [group for group in groups if group not in near]
            groups.append([*(other for group in near for other in group), box])
        return groups

    def box_behind(self, face: Face) -> Box:
        return next(box for box in self.boxes if all(map(_overlap, box, face.host)))

    def unit_box(self, box: Box) -> Box:
        axes = zip(box, self.bounds, self.extents, strict=True)
        return tuple(((a - low) / size, (b - low) / size) for (a, b), (low, _), size in axes)

    def unit_panels(self, axis: int, panels: Panels) -> Panels:
        return Panels((panels.edges - self.bounds[axis][0]) / self.extents[axis], panels.order)

    def to_unit(self, points: Tensor) -> Tensor:
        bounds = points.new_tensor(self.bounds)
        return (points - bounds[:, 0]) / (bounds[:, 1] - bounds[:, 0])

    def locate(self, points: Tensor, slack: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Unit coordinates of (N, d) points, and which points lie within `slack` of the domain.

        A point on a face moves just inside its box, because a solution may jump across the face.
        """
        unit = self.to_unit(points)
        given = unit.detach()
        margin = slack / points.new_tensor(self.extents) + SAME_COORDINATE
        nearest, found = given, torch.zeros(len(points), dtype=torch.bool, device=points.device)
        for low, high in points.new_tensor(self.unit_boxes).transpose(1, 2):
            inside = ((given >= low - margin) & (given <= high + margin)).all(1) & ~found
            nearest = torch.where(inside[:, None], given.clamp(low + 1e-14, high - 1e-14), nearest)
            found |= inside
        return unit + (nearest - given), found

    def sample(self, count: int, random: Random) -> Tensor:
        """(count, d) uniform points of the domain, in unit coordinates."""
        draws = random.uniform(count, self.dim + 1)
        volumes = draws.new_tensor([volume(box) for box in self.unit_boxes])
        which = torch.searchsorted(volumes.cumsum(0)[:-1], draws[:, -1] * volumes.sum())
        boxes = draws.new_tensor(self.unit_boxes)[which]
        return torch.lerp(boxes[..., 0], boxes[..., 1], draws[:, :-1])


def volume(box: Box) -> float:
    return math.prod(high - low for low, high in box)


def describe_point(point: Tensor) -> str:
    shown = ", ".join(f"{x:.8g}" for x in point[:6].tolist())
    return f"({shown}, ...)" if len(point) > 6 else f"({shown})"


def _with_interval(box: Box, axis: int, interval: Interval) -> Box:
    return (*box[:axis], interval, *box[axis + 1 :])


def _overlap(first: Interval, second: Interval) -> bool:
    return max(first[0], second[0]) < min(first[1], second[1])


def _share_face(first: Box, second: Box) -> bool:
    apart = [(a, b) for a, b in zip(first, second, strict=True) if not _overlap(a, b)]
    return len(apart) == 1 and bool(set(apart[0][0]) & set(apart[0][1]))


def _minus(box: Box, hole: Box) -> Iterator[Box]:
    """The boxes that remain of `box` without `hole`."""
    if not all(_overlap(a, b) for a, b in zip(box, hole, strict=True)):
        yield box
        return
    for axis, ((low, high), (start, stop)) in enumerate(zip(box, hole, strict=True)):
        if low < start:
            yield _with_interval(box, axis, (low, start))
        if stop < high:
            yield _with_interval(box, axis, (stop, high))
        box = _with_interval(box, axis, (max(low, start), min(high, stop)))


def _snapped(boxes: Sequence[Box]) -> list[Box]:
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
    joined: list[Box] = []
    for box in boxes:
        while pair := next(((b, both) for b in joined if (both := _union(box, b))), None):
            joined.remove(pair[0])
            box = pair[1]
        joined.append(box)
    return joined


def _union(first: Box, second: Box) -> Box | None:
    """The box that two boxes form together, if they form one."""
    axes = [axis for axis, interval in enumerate(first) if interval != second[axis]]
    if len(axes) != 1 or not _share_face(first, second):
        return None
    ends = first[axes[0]] + second[axes[0]]
    return _with_interval(first, axes[0], (min(ends), max(ends)))
