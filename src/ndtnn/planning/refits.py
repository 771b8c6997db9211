"""Fitting a datum again over a stretch of time in which it is far below its peak.

A cross approximation's error is a share of the peak. Where the solution is small as well, that
error may be all of it. Times are fractions of the span.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ndtnn.adaptivity.steps import JUMP_LAYER
from ndtnn.clock import TimeLimit
from ndtnn.equations.forcing import timed_term
from ndtnn.equations.forcing_term import CANCELLATION, DYNAMIC_RANGE, ForcingTerm
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.initial_layer import initial_layer
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.planning.plan import Plan
from ndtnn.problem.data import Datum
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.surrogates.separate import separate
from ndtnn.tensors.precision import NOISE

MARGIN = 0.1  # A fit aims at this share of the error that is allowed.
SAMPLES = (128, 32)  # The points in space, and the intervals in time, that gauge a datum's size.


@dataclass(frozen=True, eq=False)
class Refitter:
    """`loads` are the fits of `parts` over the whole span."""

    plan: Plan
    parts: Sequence[PlacedDatum]
    loads: Sequence[Load]
    limit: TimeLimit

    def __call__(
        self, term: ForcingTerm, start: float, size: float, allowed: float
    ) -> ForcingTerm | None:
        """A closer fit of the term from `start` on, or None if there is none.

        The error `allowed` is relative to `size`, or to the datum's size where that is larger. The
        new term ends where the datum has risen too far for one fit to serve.
        """
        fits = [self.loads[number].fit for number in term.load_numbers]
        if any(fit.error > self.plan.target or fit.method == "tnn" for fit in fits):
            return None
        sizes, end = self._sizes(term), term.functions.interval[1]
        onset = min(max(start + JUMP_LAYER, initial_layer(self.plan.case)), end)
        needed = max(size, UNDERFLOW)
        rise = max(min(DYNAMIC_RANGE, MARGIN * allowed / NOISE), 10)
        first = max(needed, float(sizes(self._times(start, onset)).max()))
        stop = self._last_below(sizes, onset, end, rise * first)
        if not (largest := float(sizes(self._times(start, stop)).max())):
            nothing = term.within((start, stop)).functions
            return replace(term, functions=replace(nothing, values=0 * nothing.values), error=0.0)
        least = max(needed, float(sizes(self._times(onset, stop)).min()), largest / rise)
        tolerance = max(MARGIN * allowed * min(least / largest, 1), NOISE)
        closer = self._fitted(term, start, stop, tolerance)
        peak = max(fit.size for fit in fits)
        # A fit that fails so far below the datum's peak has met the rounding of its values.
        if tolerance * largest / MARGIN < closer.error <= CANCELLATION * peak:
            return replace(closer, is_rounding=True)
        return closer if closer.error < term.error / 3 else None

    def _fitted(
        self, term: ForcingTerm, start: float, stop: float, tolerance: float
    ) -> ForcingTerm:
        plan, loads = self.plan, list(self.loads)
        for number in term.load_numbers:
            datum, whole, *_ = self.parts[number]
            assert isinstance(datum, Datum)
            first, last = whole.box[-1]
            stretch = first + start * (last - first), first + stop * (last - first)
            region = replace(whole, box=(*whole.box[:-1], stretch))
            deadline = self.limit.training().share(1 / 2)
            fit = separate(datum, region, tolerance, plan.random.fork(region.box), deadline)
            loads[number] = loads[number]._replace(fit=fit)
        return timed_term(
            loads, term.load_numbers, (start, stop), plan.equation.dim, plan.right_hand_side
        )

    def _sizes(self, term: ForcingTerm) -> Callable[[Tensor], Tensor]:
        """A map from times to the datum's largest values then, at some points."""
        parts = [self.parts[number] for number in term.load_numbers]
        samples = [part.region.sample(SAMPLES[0], self.plan.random.fork("sizes")) for part in parts]

        def sizes(times: Tensor) -> Tensor:
            found = []
            for (datum, region, *_), (points, normals) in zip(parts, samples, strict=True):
                assert isinstance(datum, Datum)
                points = points.repeat(len(times), 1, 1)
                first, last = region.box[-1]
                points[..., -1] = first + times[:, None] * (last - first)
                values = datum(points.flatten(0, 1), normals.repeat(len(times)))
                found.append(values.abs().view(len(times), -1))
            return torch.cat(found, 1).amax(1)

        return sizes

    def _last_below(
        self, sizes: Callable[[Tensor], Tensor], start: float, stop: float, bound: float
    ) -> float:
        """The last time before the sizes first pass a bound, or else `stop`."""
        while stop - start > math.ulp(stop):
            times = self._times(start, stop)
            if not len(above := (sizes(times) > bound).nonzero()):
                return stop
            first = max(int(above[0]), 1)
            start, stop = times[first - 1 : first + 1].tolist()
        return start

    def _times(self, start: float, stop: float) -> Tensor:
        return torch.linspace(
            start, stop, SAMPLES[1] + 1, dtype=torch.float64, device=self.plan.device
        )
