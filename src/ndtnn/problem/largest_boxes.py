"""The largest boxes that lie in a union. Every point inside the union is inside one of them."""

from collections.abc import Iterator, Sequence

from ndtnn.problem.domain import Box


def largest_boxes(boxes: Sequence[Box], most: int) -> list[Box] | None:
    """The maximal boxes, which may overlap. None if the search holds more than `most` at once."""
    found: list[Box] = []
    waiting = list(boxes)
    while waiting:
        box = waiting.pop(0)
        if any(_contains(other, box) for other in found):
            continue
        found = [other for other in found if not _contains(box, other)]
        waiting = [*(new for other in found for new in _bridges(box, other)), *waiting]
        found.append(box)
        if len(found) > most:
            return None
    return found


def _contains(box: Box, other: Box) -> bool:
    return all(low <= a and b <= high for (low, high), (a, b) in zip(box, other, strict=True))


def _bridges(first: Box, second: Box) -> Iterator[Box]:
    """The boxes that span both boxes along one axis, and their overlap along the others."""
    shared = [(max(a, c), min(b, d)) for (a, b), (c, d) in zip(first, second, strict=True)]
    flat = [axis for axis, (low, high) in enumerate(shared) if low >= high]
    if len(flat) > 1 or any(low > high for low, high in shared):
        return
    for axis in flat or range(len(shared)):
        whole = min(first[axis][0], second[axis][0]), max(first[axis][1], second[axis][1])
        if whole not in (first[axis], second[axis]):
            yield (*shared[:axis], whole, *shared[axis + 1 :])
