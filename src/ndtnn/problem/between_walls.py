"""The largest boxes that no wall passes through, where only some of the faces are walls.

A box is open, in unit coordinates. It reaches beyond [0, 1] where its functions are free at an end
of the axis. On a periodic axis it may run past 1, and go on from 0.
"""

import math
from collections.abc import Iterator, Sequence

from ndtnn.problem.boundary import Boundary, End
from ndtnn.problem.domain import Box, Domain
from ndtnn.tensors.quadrature import SAME_EDGE, Interval

WHOLE_AXIS = (-1.0, 2.0)


def between_walls(
    domain: Domain, boundary: Boundary, periodic: Sequence[int], most: float = math.inf
) -> list[Box]:
    """Those that meet the domain. They may cover voids. None if the search holds over `most`."""
    circles = [axis in periodic for axis in range(domain.dim)]
    lows, highs = zip(*map(boundary.ends, range(domain.dim)), strict=True)
    found: list[Box] = [
        tuple(
            (0.0 if low is End.ZERO else WHOLE_AXIS[0], 1.0 if high is End.ZERO else WHOLE_AXIS[1])
            for low, high in zip(lows, highs, strict=True)
        )
    ]
    for wall in (domain.unit_box(face.box) for face in boundary.walls):
        hit = [box for box in found if all(map(_meets, box, wall, circles))]
        found = [box for box in found if box not in hit]
        for box in (rest for own in hit for rest in _beside(own, wall, circles)):
            is_used = any(all(map(_meets, box, own, circles)) for own in domain.unit_boxes)
            if is_used and not any(all(map(_contains, own, box, circles)) for own in found):
                found = [*(own for own in found if not all(map(_contains, box, own, circles))), box]
        if len(found) > most:
            return []
    return found


def _beside(box: Box, wall: Box, circles: Sequence[bool]) -> Iterator[Box]:
    """The largest parts of a box that a wall leaves."""
    for axis, (interval, (start, stop), is_circle) in enumerate(
        zip(box, wall, circles, strict=True)
    ):
        gaps = [(-math.inf, start), (stop, math.inf)]
        if is_circle:
            gaps = [(stop + k - 1, start + k) for k in range(3)]
            interval = (stop, stop + 1) if interval == WHOLE_AXIS else interval
        for first, last in gaps:
            low, high = max(interval[0], first), min(interval[1], last)
            turn = 1 if is_circle and low >= 1 else 0
            if high - low > SAME_EDGE:
                yield (*box[:axis], (low - turn, high - turn), *box[axis + 1 :])


def _meets(interval: Interval, closed: Interval, is_circle: bool) -> bool:
    (low, high), (start, stop) = interval, closed
    return any(
        low < stop + k - SAME_EDGE and start + k + SAME_EDGE < high for k in range(1 + is_circle)
    )


def _contains(interval: Interval, other: Interval, is_circle: bool) -> bool:
    (low, high), (start, stop) = interval, other
    return any(
        low <= start + k + SAME_EDGE and stop + k <= high + SAME_EDGE for k in range(1 + is_circle)
    )
