"""The layers and kinks that jumps of a preferred length leave away from any face.

Where the solution jumps, as at a face, the jumps that start there arrive as a step that is one
shift further on and one deviation wide. That step has its own echo, and so on. A kernel that breaks
off at a distance repeats each kink that far away, one degree smoother.
"""

import heapq
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ndtnn.equations.sharp_places import MOST, NOTABLE

if TYPE_CHECKING:
    from ndtnn.equations.jumps.model import JumpModel

HALF_WIDTH = 4.5  # In deviations. Beyond it, a step is flat to 3e-6.
GENERATIONS = 6  # After so many, a kink lies in a derivative too high to slow polynomials much.
MOST_KINKS = 120  # Each costs an element.
SAME_KINK = 1e-4  # Of the horizon.


def echo_edges(model: "JumpModel", axis: int, places: Sequence[float]) -> list[float]:
    """Edges of elements that resolve the highest echoes of some places on a unit axis."""
    return [*_layers(model, axis, places), *_kinks(model, places)]


def _kinks(model: "JumpModel", places: Sequence[float]) -> list[float]:
    breaks = [r / model.domain.extents[0] for horizon in model.horizons for r in horizon.breaks]
    found, last, apart = list(places), list(places), SAME_KINK * max(breaks, default=0)
    for _ in range(GENERATIONS):
        reached = {place + sign * r for place in last for r in breaks for sign in (-1, 1)}
        last = []
        for x in sorted(x % 1 if model.periodic else x for x in reached):
            if 0 < x < 1 and all(abs(x - other) > apart for other in (*found, *last)):
                last.append(x)
        if len(found) + len(last) > len(places) + MOST_KINKS:
            break
        found += last
    return found[len(places) :]


def _layers(model: "JumpModel", axis: int, places: Sequence[float]) -> list[float]:
    jumps = [
        (own.weights[0], own.sigmas[axis][0], own.shifts[axis])
        for own in model.families
        if abs(own.shifts[axis]) > HALF_WIDTH * own.sigmas[axis][0]
    ]
    is_periodic, along = axis in model.periodic, model.along(axis)
    damping = model.jump_rate + max(model.reaction, 0) + model.pace
    waiting = [(-1.0, 0.0, place) for place in places]  # Minus the height, the width, the place.
    if model.exterior is None and not is_periodic:  # Jumps that would leave do not take place.
        ends = model.equation.breaks(axis)
        waiting += [(-w / damping, sigma, end - m) for w, sigma, m in jumps for end in ends]
    edges: list[float] = []
    heapq.heapify(waiting)
    for _ in range(MOST if jumps else 0):
        if not waiting:
            break
        depth, width, place = heapq.heappop(waiting)
        for side in (0, -1, 1) if width else ():
            edge = place + side * HALF_WIDTH * width
            edge = edge % 1 if is_periodic else edge
            if all(abs(edge - other) > HALF_WIDTH * width / 2 for other in (*places, *edges)):
                edges.append(edge)
        for weight, sigma, shift in jumps:
            wider = math.hypot(width, sigma)
            diffusion = along.laplacian / (wider * model.domain.extents[axis]) ** 2
            lower = depth * weight / (damping + diffusion)
            if -lower * math.sqrt(wider) > NOTABLE and (is_periodic or 0 <= place + shift <= 1):
                heapq.heappush(waiting, (lower, wider, place + shift))
    return [edge for edge in edges if 0 < edge < 1]
