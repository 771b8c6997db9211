"""The rank of one bond of a train, from the singular values that the solution has there."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

# Every pass tries so many new directions, or this share of the rank if that is more. The change
# that they bring is then most of the error that was there before.
LEAST_GROWTH = 4
# In a time step with a source in u, a new direction is costly, and earlier steps have found most.
LEAST_IN_A_STEP = 2
USUAL_GROWTH = 0.2
SLOWEST_DECAY = 0.9
FASTEST_DECAY = 0.1


class Bond(NamedTuple):
    kept: int
    added: int
    dropped: float  # The norm of the singular values that are not kept.
    unseen: float  # About the norm of those that a larger rank would show.


def growth(rank: int, least: int = LEAST_GROWTH) -> int:
    return max(least, int(USUAL_GROWTH * rank))


def resized(values: Sequence[float], allowed: float, most: int) -> Bond:
    """Drop a tail of up to `allowed` from the falling `values`, and add new directions.

    A bond at most doubles, and never passes the rank `most`.
    """
    rank, back = len(values), max(1, len(values) // 3)
    decay = SLOWEST_DECAY
    if rank > 1 and values[-1 - back]:
        decay = min(max((values[-1] / values[-1 - back]) ** (1 / back), FASTEST_DECAY), decay)
    unseen = values[-1] * decay / math.sqrt(1 - decay**2)
    tails = [*accumulate(values[::-1], math.hypot, initial=0.0)][::-1]
    kept = min(rank, most, max(1, sum(math.hypot(tail, unseen) > allowed for tail in tails)))
    wanted = growth(kept)
    if unseen > allowed:
        wanted += math.ceil(math.log(allowed / unseen) / math.log(decay))
    return Bond(kept, min(wanted, rank, most - kept), tails[kept], unseen)
