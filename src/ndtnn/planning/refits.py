"""Fitting a datum again over a stretch of time in which it is far below its peak.

A cross approximation's error is a share of the peak. Where the solution is small as well, that
error may be all of it. Times are shares of the span.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ndtnn.adaptivity.steps import AFTER_A_JUMP, FIRST_HORIZON
from ndtnn.clock import TimeLimit
from ndtnn.equations.forcing import timed_term
from ndtnn.equations.forcing_term import CANCELLATION, MOST_RANGE, ForcingTerm
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.plan import Part, Plan
from ndtnn.problem.data import Datum
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.separate import separate

CLOSEST = 1e-13  # No cross approximation comes closer.
MARGIN = 0.1  # A fit aims at this share of the error that is allowed.
POINTS, TIMES, ROUNDS = 128, 32, 11  # The rounds narrow a time down to its rounding.


@dataclass(frozen=True, eq=False)
class Refitter:
    """`loads` are the fits of `parts` over the whole span."""

    plan: Plan
    parts: Sequence[Part]
    loads: Sequence[Load]
    limit: TimeLimit

    def __call__(
        self, course: ForcingTerm, start: float, size: float, share: float
    ) -> ForcingTerm | None:
        """The course from `start` on, to a `share` of `size` or of its own size, if that is more.

        It ends where the datum has risen too far for that. None if no fit can be closer.
        """
        fits = [self.loads[number].fit for number in course.load_numbers]
        if any(fit.error > self.plan.target or fit.method == "tnn" for fit in fits):
            return None
        sizes, end = self._sizes(course), course.functions.interval[1]
        onset = min(max(start + AFTER_A_JUMP, FIRST_HORIZON), end)
        needed = max(size, UNDERFLOW)
        rise = max(min(MOST_RANGE, MARGIN * share / CLOSEST), 10)
        first = max(needed, float(sizes(self._times(start, onset)).max()))
        stop = self._passing(sizes, onset, end, rise * first)
        if not (highest := float(sizes(self._times(start, stop)).max())):
            nothing = course.within((start, stop)).functions
            return replace(course, functions=replace(nothing, values=0 * nothing.values), error=0.0)
        least = max(needed, float(sizes(self._times(onset, stop)).min()), highest / rise)
        tolerance = max(MARGIN * share * min(least / highest, 1), CLOSEST)
        closer = self._fitted(course, start, stop, tolerance)
        peak = max(fit.size for fit in fits)
        # A fit that fails so far below the datum's peak has met the rounding of its values.
        if tolerance * highest / MARGIN < closer.error <= CANCELLATION * peak:
            return replace(closer, is_rounding=True)
        return closer if closer.error < course.error / 3 else None

    def _fitted(
        self, course: ForcingTerm, start: float, stop: float, tolerance: float
    ) -> ForcingTerm:
        plan, loads = self.plan, list(self.loads)
        for number in course.load_numbers:
            datum, whole, *_ = self.parts[number]
            assert isinstance(datum, Datum)
            span = whole.box[-1][1]
            region = replace(whole, box=(*whole.box[:-1], (start * span, stop * span)))
            deadline = self.limit.training().share(1 / 2)
            fit = separate(datum, region, tolerance, plan.random.fork(region.box), deadline)
            loads[number] = loads[number]._replace(fit=fit)
        return timed_term(
            loads, course.load_numbers, (start, stop), plan.equation.dim, plan.right_hand_side
        )

    def _sizes(self, course: ForcingTerm) -> Callable[[Tensor], Tensor]:
        """A map from times to the datum's largest values then, at some points."""
        parts = [self.parts[number] for number in course.load_numbers]
        samples = [part.region.sample(POINTS, self.plan.random.fork("sizes")) for part in parts]

        def sizes(times: Tensor) -> Tensor:
            found = []
            for (datum, region, *_), (points, normals) in zip(parts, samples, strict=True):
                assert isinstance(datum, Datum)
                points = points.repeat(len(times), 1, 1)
                points[..., -1] = times[:, None] * region.box[-1][1]
                values = datum(points.flatten(0, 1), normals.repeat(len(times)))
                found.append(values.abs().view(len(times), -1))
            return torch.cat(found, 1).amax(1)

        return sizes

    def _passing(
        self, sizes: Callable[[Tensor], Tensor], start: float, stop: float, level: float
    ) -> float:
        """The last time before the sizes first pass a level, or else `stop`."""
        for _ in range(ROUNDS):
            times = self._times(start, stop)
            if not len(above := (sizes(times) > level).nonzero()):
                return stop
            first = max(int(above[0]), 1)
            start, stop = times[first - 1 : first + 1].tolist()
        return start

    def _times(self, start: float, stop: float) -> Tensor:
        return torch.linspace(start, stop, TIMES + 1, dtype=torch.float64, device=self.plan.device)
