"""The forcing over one step: how long a step can follow it, and its integrals over that step."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import DATA, FORCING
from ndtnn.adaptivity.steps import SHORTEST, last_kink_within, longest_within
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.forcing_term import (
    DYNAMIC_RANGE,
    NOISE_GAIN,
    ForcingTerm,
    StepMoments,
    row_norms,
)
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.transient.scheme import Scheme
from ndtnn.solvers.transient.state import State
from ndtnn.tensors.precision import EPSILON

MISFIT = 10  # Of the tolerance. A step may miss a datum by this much, since it integrates it.
MOST_MISSED = 0.3  # Of a datum's peak, at any tolerance. A step that misses more may skip a pulse.
NEGLIGIBLE = 1e-12  # Of the solution. A term that adds less is left out, and counts as an error.
FLOOR = 1e-6  # Of what the data add at their peak. Errors are relative to no less than this.
MAX_E_FOLDINGS = 30  # Of a forced step's exponential, whose product with the data is integrated.


class FitError(NamedTuple):
    """The error of one forcing term's fit, over one step."""

    term: ForcingTerm
    relative: float  # To the term's own size there.
    effect: float  # The most that the error adds to the solution, if it persists.

    def relative_to(self, norm: float) -> float:
        """`effect` ignores that A damps the error as it damps the term, so `relative` caps it."""
        return min(self.relative, self.effect / norm if norm else float(self.effect > 0))


class StepForcing(NamedTuple):
    """exp(rate · t) · b(t), from the state's time, where t = 0, to `stop`."""

    stop: float
    rate: float
    loads: list[tuple[RightHandSide, Tensor]]  # Each profile, with its (order,) Legendre moments.
    offset: Tensor  # (order,): the Legendre coefficients of the forcing's offset.
    floor: float  # A smaller solution is lost in the rounding of the data's own values.
    fit_errors: list[FitError]
    # The most that the polynomials miss of a term with kinks, over its last three coefficients.
    tail_ratio: float
    offset_misfit: float  # The most that `offset` misses.


class ForcingIntegrator:
    """For a step from the state `now`, in an initial layer if that lies before `layer_end`."""

    def __init__(self, forcing: Forcing, scheme: Scheme, now: State, layer_end: float) -> None:
        self.forcing, self.scheme, self.now, self.layer_end = forcing, scheme, now, layer_end
        self.terms = forcing.terms_at(now.time)
        self.timed = [term for term in (*self.terms, forcing.offset) if term and term.is_timed]
        self.layer_floor = max(map(self._layer_floor, self.timed), default=0.0)
        self.norm = max(now.norm, self.layer_floor)  # What the data's effects are compared with.

    def longest_step(self, stop: float, trend: float) -> tuple[float, float]:
        """The latest end, up to `stop`, of a step that follows the data; and the step's rate.

        The rate is `trend` if exp(−trend · t) times a polynomial follows them better, and else 0.
        """
        stop = self._following_coefficients(stop)
        if not self.forcing.edges:
            return stop, 0.0
        start, ends = self.now.time, self.forcing.ends
        stop = min(stop, ends[bisect_right(ends, start)])
        plain = self._longest_at(0.0, stop)
        if abs(trend) * (plain - start) < 1 / 2 or self.forcing.offset or self.now.lift:
            return plain, 0.0
        is_exact = not any(term.error for term in self.timed)
        e_foldings = MAX_E_FOLDINGS if is_exact else math.log(DYNAMIC_RANGE)
        exponential = self._longest_at(trend, min(stop, start + e_foldings / abs(trend)))
        if exponential == plain:
            is_smoother = self._roughness(plain, trend) < self._roughness(plain, 0.0)
            return plain, trend * is_smoother
        return (exponential, trend) if exponential > plain else (plain, 0.0)

    def integrate(self, stop: float, rate: float) -> StepForcing:
        now, scheme, length = self.now, self.scheme, stop - self.now.time
        negligible = NEGLIGIBLE * self.norm * math.exp(min(rate - now.decay_rate, 0) * length)
        loads: list[tuple[RightHandSide, Tensor]] = []
        floor, errors = self.layer_floor * (stop < self.layer_end), []
        tail_ratio = 0.0
        for term in self.terms:
            over = term.over(now.time, stop, scheme.order, rate)
            effect = over.peak * scheme.speed * term.gain * length
            is_negligible = term.is_timed and effect <= negligible
            if term.is_lifted and term.is_timed:
                loads += self._rising_lifts(term, over, stop)
            elif is_negligible or over.peak <= NOISE_GAIN * term.error:
                omitted = over.error + over.mean * (not term.is_rounding)
                errors.append(FitError(term, 1.0, omitted * self._response(term, length)))
                continue
            loads += zip(term.profiles, length * scheme.speed * over.moments.T, strict=True)
            if term.kinks and over.misfit > FORCING * scheme.tolerance * over.peak:
                last = float(row_norms(over.moments[-3:].flatten()))
                tail_ratio = max(tail_ratio, over.misfit / max(last, EPSILON * over.misfit))
            response = self._response(term, stop)
            floor = max(floor, self._rounding_floor(term, over) * response)
            errors.append(FitError(term, over.relative_error, over.error * response))

        rule, offset, misfit = scheme.rule, 0 * scheme.rule.start, 0.0
        if shift := self.forcing.offset:
            over = shift.over(now.time, stop, scheme.order)
            offset, misfit = over.moments[:, 0], over.misfit
            if shift.is_timed:  # The unknown is u − offset, so −M offset′ forces it.
                moments = now.offset * rule.start - rule.derivative @ offset
                loads.append((scheme.mass_of_one, moments))
                floor = max(floor, self._rounding_floor(shift, over))
                errors.append(FitError(shift, over.relative_error, over.error))
        return StepForcing(stop, rate, loads, offset, floor, errors, tail_ratio, misfit)

    def _rising_lifts(
        self, term: ForcingTerm, over: StepMoments, stop: float
    ) -> list[tuple[RightHandSide, Tensor]]:
        """−M lift′, integrated by parts: exactly so, and with any jump at the step's start."""
        rule, masses = self.scheme.rule, self.scheme.masses_of_lifts
        first, last = (over.moments.new_tensor(term.at(time)) for time in (self.now.time, stop))
        moments = rule.start.outer(first) - rule.derivative @ over.moments
        moments -= rule.end.outer(last - rule.end @ over.moments)
        pairs = zip(term.profiles, moments.T, strict=True)
        return [(masses[load], own) for load, own in pairs if load.lift]

    def _following_coefficients(self, stop: float) -> float:
        """A step only samples the sources that depend on u, and would not see a pulse in them."""
        start, scheme = self.now.time, self.scheme

        def follows(term: ForcingTerm, end: float) -> bool:
            over = term.over(start, end, scheme.order)
            return over.misfit <= scheme.tolerance * max(over.peak, FLOOR * term.peak)

        if not (terms := scheme.problem.coefficients):
            return stop
        return self._latest(stop, terms, follows, scheme.coefficient_edges)

    def _longest_at(self, rate: float, stop: float) -> float:
        """A step follows a term if it misses little of the term, or little that has an effect."""
        start, tolerance = self.now.time, self.scheme.tolerance
        allowed = FORCING * tolerance * self.norm

        def follows(term: ForcingTerm, end: float) -> bool:
            over = term.over(start, end, self.scheme.order, rate)
            share = FORCING if term is self.forcing.offset or term.is_lifted else MISFIT
            effect = over.misfit * self._response(term, end - start)
            is_close = over.misfit <= min(share * tolerance, MOST_MISSED) * over.peak
            return is_close or effect <= allowed

        return self._latest(stop, self.timed, follows, self.forcing.edges)

    def _latest(
        self,
        stop: float,
        terms: Sequence[ForcingTerm],
        follows: Callable[[ForcingTerm, float], bool],
        edges: Sequence[float],
    ) -> float:
        @cache
        def follows_all(end: float) -> bool:
            return all(follows(term, end) for term in terms)

        stop = last_kink_within(self.now.time, stop, follows_all, self.scheme.kinks)
        stop = longest_within(self.now.time, stop, follows_all, edges)
        return 1.0 if stop > 1 - SHORTEST else stop

    def _roughness(self, stop: float, rate: float) -> float:
        """The fraction of the forcing that polynomials of half the order would miss."""
        missed = whole = 0.0
        for term in self.terms:
            over = term.over(self.now.time, stop, self.scheme.order // 2, rate)
            missed, whole = missed + term.gain * over.misfit, whole + term.gain * over.peak
        return missed / (whole or 1)

    def _layer_floor(self, term: ForcingTerm) -> float:
        """In a layer the solution may start from zero, so go by what a term adds up to its end."""
        stop = min(self.layer_end, term.functions.interval[1])
        start = stop - self._memory(stop - self.now.time)
        if start >= stop:
            return 0.0
        mean = term.over(start, stop, self.scheme.order).mean
        return FLOOR * mean * self._response(term, stop - start)

    def _rounding_floor(self, term: ForcingTerm, over: StepMoments) -> float:
        """The size below which the rounding of a term's values would spoil the tolerance."""
        size = over.rounding / (DATA * self.scheme.tolerance)
        return size if term.is_rounding else min(size, FLOOR * term.peak)

    def _response(self, term: ForcingTerm, duration: float) -> float:
        """The most that the solution gains from a term of size one that lasts so long."""
        if term is self.forcing.offset:
            return 1.0
        if term.is_lifted:
            return term.gain
        # Where the capacity is least, the solution answers so many times sooner.
        sooner = self.scheme.equation.capacity.contrast
        return self.scheme.speed * term.gain * self._memory(sooner * duration)

    def _memory(self, duration: float) -> float:
        """How much of a duration the solution remembers: about ∫ exp(−slowest_rate · t) over it."""
        rate = self.now.slowest_rate
        return min(duration, 1 / rate) if rate > 0 else duration
