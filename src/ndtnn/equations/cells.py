"""Which boxes the kernel couples, and cutting boxes so that each has few neighbours."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import accumulate, pairwise, product

import numpy as np
import torch

from ndtnn.clock import check_time
from ndtnn.problem.domain import Box, Domain, Face, connected, intersection
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, Panels
from ndtnn.tensors.separated import Separated

# In standard deviations. Shorter cells would reach past their next neighbours.
SHORTEST_CELL = REACH + 1


def breaks(domain: Domain, axis: int) -> list[float]:
    """The boxes' ends along a unit axis, in order."""
    return sorted({end for box in domain.unit_boxes for end in box[axis]})


def pieces(domain: Domain, axis: int) -> list[Interval]:
    """The intervals between the `breaks` that some box covers."""
    opened = dict.fromkeys(breaks(domain, axis), 0)
    for box in domain.unit_boxes:
        opened[box[axis][0]] += 1
        opened[box[axis][1]] -= 1
    covers = zip(pairwise(opened), accumulate(opened.values()), strict=False)
    return [interval for interval, count in covers if count]


def behind(domain: Domain, face: Face, cell: Box) -> Box | None:
    """The part of a unit cell that lies in a face's host, if it touches the face."""
    host, end = domain.unit_box(face.host), face.side > 0
    both = intersection(host, cell)
    if not both or any(high - low <= SAME_EDGE for low, high in both):
        return None
    return both if abs(both[face.axis][end] - host[face.axis][end]) <= SAME_EDGE else None


def neighbours(
    boxes: Sequence[Box], others: Sequence[Box], sigmas: Sequence[float]
) -> Iterator[tuple[int, int]]:
    """The numbers of each box and each of the others within the kernel's reach of it."""
    if not others:
        return
    scales = np.array(sigmas)[:, None]
    low, high = (np.array(others) / scales).transpose(2, 0, 1)
    for number, box in enumerate(np.array(boxes) / scales):
        check_time()
        gaps = np.maximum(low - box[:, 1], box[:, 0] - high).clip(min=0)
        for other in np.flatnonzero((gaps**2).sum(1) < REACH**2).tolist():
            yield number, other


def coupled_groups(boxes: Sequence[Box], sigmas: Sequence[float]) -> list[tuple[int, ...]]:
    """The boxes' numbers, in groups between which the kernel does not reach."""
    near: list[set[int]] = [set() for _ in boxes]
    for number, other in neighbours(boxes, boxes, sigmas):
        near[number].add(other)
    return list(map(tuple, connected(near)))


def cut_into_cells(
    boxes: Sequence[Box], sigmas: Sequence[float], interfaces: Sequence[Sequence[float]] = ()
) -> tuple[Box, ...]:
    """The boxes, cut where their neighbours end or a material jumps: u has its layers there."""
    near = defaultdict(list)
    for number, other in neighbours(boxes, boxes, sigmas):
        near[number].append(boxes[other])
    cells: list[Box] = []
    for number, box in enumerate(boxes):
        axes = zip(box, zip(*near[number], strict=True), sigmas, strict=True)
        parts = [_cut(own, others, sigma) for own, others, sigma in axes]
        cells += product(*(map(cut_at, parts, interfaces) if interfaces else parts))
    return tuple(cells)


def cut_at(intervals: Iterable[Interval], places: Sequence[float]) -> list[Interval]:
    """The intervals, cut at sorted places."""
    return [
        part
        for low, high in intervals
        for part in pairwise([low, *(place for place in places if low < place < high), high])
    ]


def _cut(interval: Interval, others: Iterable[Interval], sigma: float) -> list[Interval]:
    cuts, high = [interval[0]], interval[1]
    for end in sorted({end for other in others for end in other}):
        if min(end - cuts[-1], high - end) >= SHORTEST_CELL * sigma:
            cuts.append(end)
    return list(pairwise([*cuts, high]))


def holders(cells: Sequence[Box], boxes: Sequence[Box]) -> list[int]:
    """The number of the box that holds each cell."""
    low, high = np.array(boxes).transpose(2, 0, 1)
    centres = (np.mean(cell, axis=1) for cell in cells)
    return [int(((low < centre) & (centre < high)).all(1).argmax()) for centre in centres]


def constant_on_cells(cells: Sequence[Box], device: torch.device) -> Piecewise:
    @cache
    def panels(interval: Interval) -> Panels:
        return Panels(torch.tensor(interval, dtype=torch.float64, device=device), 1)

    return Piecewise([Separated.one([*map(panels, cell)]) for cell in cells])


def on_cells(functions: Sequence[Separated], cells: Sequence[Box], domain: Domain) -> Piecewise:
    """A function for each of the domain's boxes, cut into the cells."""

    @cache  # Axes that are alike share their panels, and all that is computed from them.
    def panels(edges: tuple[float, ...], order: int) -> Panels:
        return Panels(functions[0].cores[0].new_tensor(edges), order)

    parts = []
    for cell, box in zip(cells, holders(cells, domain.unit_boxes), strict=True):
        whole = functions[box]
        cut = [own.merged(own, ends) for own, ends in zip(whole.grid, cell, strict=True)]
        parts.append(whole.on([panels(tuple(own.edges.tolist()), own.order) for own in cut]))
    return Piecewise(parts)
