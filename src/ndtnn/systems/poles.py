"""A pole just below u = 0 that repels u, as that of the uptake −u / (K + u) does.

The solution stays above it. But a Newton step or a coarse mesh may take u past it, where the source
has the other sign and leads on to a false solution. So there the source follows a tangent instead.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.pointwise.base import Points, Pointwise, Sampled

# The tangent is taken this share of u's peak above the pole. A closer one is needlessly stiff.
CLEARANCE = 1e-3
WIDEST = 0.25  # Of the pole's distance from 0.
DECADES = 16  # Below the lowest u, in which a pole is looked for,
RUNGS = 512  # at so many values,
PLACES = 3  # and at so many points.
ZOOMS = 2  # Each comes over a hundred times closer to a peak. Only a pole keeps rising then.


class Pole(NamedTuple):
    place: float
    clearance: float

    @classmethod
    def below(cls, peak: float, place: float) -> "Pole":
        return cls(place, min(CLEARANCE * max(peak, -place), -WIDEST * place))

    def touched(self, function: Sampled, variables: list[Tensor]) -> list[Tensor]:
        """The variables at which the tangent is taken. The pole need not be there at every x."""
        u, *forms = variables
        edge = [u.clamp_min(self.place + self.clearance), *forms]
        slope = function.slopes(edge, heights := function(edge))[0]
        is_there = (heights > 0) & (-2 * self.clearance * slope > heights)
        return [edge[0].where(is_there, u), *forms]


def pole_above(
    lowest: float, function: Pointwise, points: Points, time: Tensor, count: int
) -> float:
    """The highest pole between 0 and `lowest` towards which the function rises; else −∞.

    The function has `count` variables, of which only u varies.
    """

    def spread() -> Tensor:
        every = points()
        return every[len(every) // (2 * PLACES) :: max(len(every) // PLACES, 1)][:PLACES]

    def values(u: Tensor) -> Tensor:
        variables = [u.repeat(PLACES)[None], *[time.new_ones(1, 1)] * (count - 1)]
        return sampled(variables).nan_to_num(0, math.inf, 0).view(PLACES, -1).amax(0)

    sampled = function.at(lambda: spread().repeat_interleave(RUNGS, 0), time)
    shares = torch.linspace(0, 1, RUNGS, dtype=time.dtype, device=time.device)
    ladder = 2 * lowest * 10 ** (DECADES * (shares - 1))
    heights = values(ladder)
    is_peak = heights[1:-1] > torch.maximum(heights[:-2], heights[2:]).clamp_min(0) * (1 + 1e-6)
    for index in is_peak.nonzero()[:PLACES, 0].tolist():
        ends, top = ladder[[index, index + 2]], ladder[index + 1]
        for _ in range(ZOOMS):
            closer = torch.lerp(ends[0], ends[1], shares)
            height, best = values(closer).max(0)
            top = closer[best]
            ends = top + (closer[1] - closer[0]) * top.new_tensor([-1, 1])
        if height > RUNGS * abs(heights[index]):
            return float(top)
    return -math.inf
