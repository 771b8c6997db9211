"""How long the steps in time are. Times are shares of the span."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass

ORDERS = (4, 9)
FIRST_HORIZON = 0.01  # The tolerance holds from here on,
AFTER_A_JUMP = 1e-6  # and from this long after a jump in the data.
SHORTEST = 4e-13  # A few times the bracket in which a fit places a jump.
FORGETTING = 4.6  # Each doubling of the steps that follow damps a stiff error by 2 to this power.
SAFETY = 0.85
GROWTH = (0.05, 10.0)  # The range of the ratio of one length to the last.
STRETCH = 1.15  # A step is made so much longer, to end the run.
SHRINK = 0.7


def order_for(tolerance: float) -> int:
    """The number of coefficients of a step's polynomial."""
    return min(max(math.ceil(-math.log10(tolerance) - 1e-9) + 2, ORDERS[0]), ORDERS[1])


def truncation(norms: Sequence[float]) -> float:
    """The largest error within a step, from the norms of its Legendre coefficients.

    It is the next coefficient times a Radau polynomial, which peaks at the step's start.
    """
    third, second, last = (it or math.ulp(0) for it in norms[-3:])
    ratio = min(1.0, max(min(last / second, 1.0), math.sqrt(last / third)))
    # Odd or even coefficients alone may vanish.
    following = max(last * ratio, second * min(1.0, second / third) * ratio**2 / 2)
    return 2 * math.sqrt(2 * len(norms) + 1) * following


def longest_within(
    start: float, stop: float, fits: Callable[[float], bool], edges: Sequence[float]
) -> float:
    """The latest end of a step, up to `stop`, that `fits`. Jumps lie at the sorted `edges`."""
    failed = stop
    while not fits(stop) and stop - start > SHORTEST:
        failed, stop = stop, start + SHRINK * (stop - start)
        # Far from the next edge, a step still fails for whatever lies beyond that edge.
        beyond = edges[max(bisect_left(edges, stop) - 1, 0)]
        if start + SHORTEST < beyond < start + SHRINK**4 * (stop - start) and not fits(
            trial := start + (beyond - start) / SHRINK
        ):
            failed = stop = trial
    between = edges[bisect_left(edges, stop) : bisect_left(edges, failed)]
    count = bisect_left(between, True, key=lambda edge: not fits(edge))
    return between[count - 1] if count else stop


@dataclass
class StepControl:
    """An *excess* is a step's error over the one that is allowed."""

    order: int
    length: float = FIRST_HORIZON
    horizon: float = FIRST_HORIZON  # Before it, an error counts only as it arrives there.
    last: tuple[float, float] | None = None  # The length and the excess of the last step.

    def proposed(self, start: float) -> float:
        rest = 1 - start
        if rest <= STRETCH * self.length:
            return 1.0
        return start + (rest / 2 if rest < 2 * self.length else self.length)

    def counts(self, stop: float) -> bool:
        """Whether the tolerance holds anywhere in the step that ends here."""
        return stop > self.horizon or stop == 1

    def note_jump(self, start: float, length: float) -> bool:
        """A step that has to be this short follows a jump in the data, and gets a new horizon."""
        if is_jump := length < AFTER_A_JUMP and start >= self.horizon:
            self.horizon = min(start + AFTER_A_JUMP, 1.0)
        return is_jump

    def forgiven(self, start: float, stop: float) -> float:
        """The factor by which later steps damp this one's error before the horizon."""
        return max(1.0, (self.horizon - start) / (stop - start)) ** FORGETTING

    def accept(self, start: float, stop: float, excess: float) -> None:
        length, excess = stop - start, max(excess, 1e-30)
        power = 1 / (self.order + FORGETTING * (stop < self.horizon))
        growth = SAFETY * excess**-power
        is_whole = length > SHRINK * self.length  # Else the data or the end have cut it short.
        if is_whole and self.last and excess > 1e-3 < self.last[1]:  # Gustafsson: a trend goes on.
            trend = length / self.last[0] * (self.last[1] / excess) ** power
            growth *= min(max(trend, 0.5), 1.8)
        planned = self.length
        self.length = max(length * min(max(growth, GROWTH[0]), GROWTH[1]), SHORTEST)
        if stop < self.horizon:  # Until it is short beside its start, a step has a fixed error.
            self.length = min(max(self.length, length), STRETCH * (self.horizon - stop) + length)
        if growth > 1 and not is_whole:  # The data have cut it short, and say nothing of the next.
            self.length = max(self.length, planned)
        self.last = length, excess

    def reject(self, start: float, stop: float, excess: float, tries: int) -> None:
        power = 1 / (FORGETTING if start < self.horizon else self.order / tries)
        self.length = (stop - start) * min(max(SAFETY * excess**-power, GROWTH[0] / tries), SHRINK)
        self.last = None
        if self.note_jump(start, self.length):
            self.length = min(AFTER_A_JUMP, SHRINK * (stop - start))
        self.length = max(self.length, SHORTEST)
