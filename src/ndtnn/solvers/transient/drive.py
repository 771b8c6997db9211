"""What the data do to a solution over a step in time. Times are shares of the span."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from ndtnn.adaptivity.steps import SHORTEST, longest_within
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.forcing_term import MOST_RANGE, NOISE_GAIN, ForcingTerm, StepMoments
from ndtnn.equations.right_hand_side import RightHandSide

MISFIT_SHARE = 0.3  # Of the tolerance, for what a step's polynomials miss of the data's effect,
MISFIT = 10  # or of the data themselves, which are then integrated.
ROUNDING_SHARE = 0.01  # Of the tolerance, for the noise in a datum's own values.
NEGLIGIBLE = 1e-12  # Of the solution. A datum that does less is left out, and counts as an error.
# Of what the data add up to the horizon. Their norm overstates that, a wall's a thousandfold.
EARLY = 1e-6
MOST_FOLDS = 30  # Of a forced step's exponential, whose product with the data is integrated.


class Outset(NamedTuple):
    """What is known of the solution at a step's start."""

    norm: float
    decay: float  # Left to itself, it falls at most at this rate,
    slowest: float  # and it forgets at least at this one.


class Doubt(NamedTuple):
    """What a course's error, over one step, may do to the solution."""

    course: ForcingTerm
    share: float  # The error over the course's own size there,
    effect: float  # and the most that it adds to the solution, if it lasts.

    def relative_to(self, norm: float) -> float:
        """The equation damps the error about as it damps the datum, which the bound ignores."""
        return min(self.share, self.effect / norm if norm else float(self.effect > 0))


class Push(NamedTuple):
    """The data over one step, under its exponential."""

    loads: list[tuple[RightHandSide, Tensor]]  # With their integrals against the polynomials.
    floor: float  # A smaller solution is made of the rounding in the data's own values.
    doubts: list[Doubt]


@dataclass(frozen=True, eq=False)
class Drive:
    forcing: Forcing
    speed: float  # What the equation's terms are multiplied by.
    tolerance: float
    order: int

    def early_floor(self, start: float, horizon: float, slowest: float) -> float:
        """Before the horizon, errors are relative to at least this."""
        floor = 0.0
        for course in self._timed(start) if start < horizon else ():
            stop = min(horizon, course.functions.interval[1])
            # Only the last stretch counts, where the solution forgets the earlier ones.
            begin = stop - _memory(stop - start, slowest)
            if begin < stop:
                mean = course.over(begin, stop, self.order).mean
                floor = max(floor, EARLY * mean * self._response(course, stop - begin))
        return floor

    def reach(self, start: float, stop: float, u: Outset, trend: float) -> tuple[float, float]:
        """The latest end, up to `stop`, of a step that follows the data; and the step's rate.

        The rate is `trend`, the solution's own, if the data follow that exponential, and else zero.
        """
        if not self.forcing.edges:
            return stop, 0.0
        ends = self.forcing.ends
        stop = min(stop, ends[bisect_right(ends, start)])
        plain = self._reach(start, stop, u, 0.0)
        if abs(trend) * (plain - start) < 1 / 2 or self.forcing.offset:
            return plain, 0.0
        is_exact = not any(course.error for course in self._timed(start))
        folds = MOST_FOLDS if is_exact else math.log(MOST_RANGE)
        longer = self._reach(start, min(stop, start + folds / abs(trend)), u, trend)
        if longer == plain:
            is_better = self._roughness(start, plain, trend) < self._roughness(start, plain, 0.0)
            return plain, trend * is_better
        return (longer, trend) if longer > plain else (plain, 0.0)

    def push(self, start: float, stop: float, u: Outset, rate: float) -> Push:
        length, lasting = stop - start, _memory(stop, u.slowest)
        negligible = NEGLIGIBLE * u.norm * math.exp(min(rate - u.decay, 0) * length)
        loads: list[tuple[RightHandSide, Tensor]] = []
        floor, doubts = 0.0, []
        for course in self.forcing.terms_at(start):
            seen = course.over(start, stop, self.order, rate)
            is_faint = course.is_timed and seen.size * self._response(course, length) <= negligible
            if is_faint or seen.size <= NOISE_GAIN * course.error:
                seen = seen._replace(error=seen.error + seen.mean * (not course.is_rounding))
                effect = seen.error * self._response(course, _memory(length, u.slowest))
                doubts.append(Doubt(course, 1.0, effect))
                continue
            loads += zip(course.profiles, length * self.speed * seen.moments.T, strict=True)
            response = self._response(course, lasting)
            floor = max(floor, self._blurred(course, seen) * response)
            doubts.append(Doubt(course, seen.error / (seen.mean or 1), seen.error * response))
        if (level := self.forcing.offset) and level.is_timed:
            seen = level.over(start, stop, self.order)
            floor = max(floor, self._blurred(level, seen))
            doubts.append(Doubt(level, seen.error / (seen.mean or 1), seen.error))
        return Push(loads, floor, doubts)

    def _timed(self, start: float) -> list[ForcingTerm]:
        terms = (*self.forcing.terms_at(start), self.forcing.offset)
        return [course for course in terms if course and course.is_timed]

    def _response(self, course: ForcingTerm, duration: float) -> float:
        """The most that the solution gains from a course of size one that lasts so long."""
        return 1.0 if course is self.forcing.offset else self.speed * course.gain * duration

    def _blurred(self, course: ForcingTerm, seen: StepMoments) -> float:
        """The size below which a course's own rounding would spoil the tolerance."""
        size = seen.rounding / (ROUNDING_SHARE * self.tolerance)
        return size if course.is_rounding else min(size, EARLY * course.highest)

    def _reach(self, start: float, stop: float, u: Outset, rate: float) -> float:
        allowed, terms = MISFIT_SHARE * self.tolerance * u.norm, self._timed(start)

        def follows(course: ForcingTerm, end: float) -> bool:
            seen = course.over(start, end, self.order, rate)
            share = MISFIT_SHARE if course is self.forcing.offset else MISFIT
            effect = seen.misfit * self._response(course, _memory(end - start, u.slowest))
            return seen.misfit <= share * self.tolerance * seen.size or effect <= allowed

        stop = longest_within(
            start, stop, lambda end: all(follows(each, end) for each in terms), self.forcing.edges
        )
        return 1.0 if stop > 1 - SHORTEST else stop

    def _roughness(self, start: float, stop: float, rate: float) -> float:
        """The share of the data's effect that polynomials of half the order would miss."""
        missed = whole = 0.0
        for course in self.forcing.terms_at(start):
            seen = course.over(start, stop, self.order // 2, rate)
            missed, whole = missed + course.gain * seen.misfit, whole + course.gain * seen.size
        return missed / (whole or 1)


def _memory(duration: float, rate: float) -> float:
    """For about how much of a duration a push counts, in a solution that forgets at this rate."""
    return min(duration, 1 / rate) if rate else duration
