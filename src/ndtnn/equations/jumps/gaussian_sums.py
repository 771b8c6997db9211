"""A jump operator as a short sum of Gaussians: Σ_k w_k (I − G_k) − νΔ + μ.

The sum must match the operator's symbol closely only where the solution can have its energy.
This module says how closely, at each s = |ξ|².
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from ndtnn.equations.jumps.horizons import line_horizon
from ndtnn.equations.jumps.radial_kernels import RadialSymbol
from ndtnn.equations.jumps.symbol_fit import GaussianSum, SymbolFit
from ndtnn.problem.kernel import REACH
from ndtnn.problem.operators import MAX_PARTS, Fractional, Gaussian, Laplacian, OperatorPart, Radial
from ndtnn.tensors.reuse import reused

SAMPLES = 7  # Of the symbol, for each unit of log s.
ROUGHEST = 0.02  # The relative error at wave numbers where the solution has next to nothing.
FINEST_WAVE = 1e12  # Over the longest axis: no element is shorter.


@dataclass(frozen=True)
class WaveRange:
    """Where a solution on a box with these extents can have its energy.

    Waves shorter than `detail` come only from the boundary's singularity. A drift of this
    `speed` towards a wall makes that a jump, down to the width of its layer.
    """

    extents: tuple[float, ...]
    detail: float
    periodic: tuple[int, ...] = ()
    speed: float = 0.0

    @property
    def is_torus(self) -> bool:
        return len(self.periodic) == len(self.extents)

    @cached_property
    def longest_wave(self) -> float:
        """s of the longest wave that is zero on the box's faces; on a torus, that is not flat."""
        if self.is_torus:
            return (2 * math.pi / max(self.extents)) ** 2
        return sum((math.pi / extent) ** 2 for extent in self._closed_extents.tolist())

    @cached_property
    def lowest(self) -> float:
        """About the least s of a function that is zero outside the box."""
        if self.is_torus:
            return self.longest_wave
        return float(np.exp(np.max(-2 * self._log_volumes / self._counts)))

    def share_below(self, s: np.ndarray) -> np.ndarray:
        """A bound on the share of ∫|û|² that lies below each s, for u zero outside the box."""
        if self.is_torus:
            return np.ones_like(s)
        logs = self._log_volumes + np.multiply.outer(np.log(s), self._counts / 2)
        return np.asarray(np.exp(logs.min(-1).clip(-700, 0)))

    @property
    def _closed_extents(self) -> np.ndarray:
        """Those of the axes that have faces. Along the others a function may be constant."""
        return np.delete(self.extents, self.periodic)

    @property
    def _counts(self) -> np.ndarray:
        return np.arange(1, len(self._closed_extents) + 1)

    @cached_property
    def _log_volumes(self) -> np.ndarray:
        """For the n shortest axes, log(their volume × that of the unit ball / (2π)^n)."""
        balls = [n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1) for n in self._counts]
        return np.asarray(np.cumsum(np.log(np.sort(self._closed_extents) / (2 * math.pi))) + balls)


def as_gaussians(
    parts: Sequence[OperatorPart], wave_range: WaveRange, tolerance: float
) -> GaussianSum:
    total = GaussianSum()
    for part in parts:
        if isinstance(part, Gaussian):
            total = total.plus(_gaussian(part, wave_range))
        elif isinstance(part, Laplacian):
            total = total.plus(GaussianSum(laplacian=part.weight))
        elif horizon := line_horizon(part, wave_range.extents):
            total = total.plus(
                GaussianSum(
                    stand_ins=((horizon.rate_on_a_line, horizon.deviation_on_a_line**2 / 2),)
                )
            )
        elif isinstance(part, Radial):
            total = total.plus(_radial(part, replace(wave_range, detail=0), tolerance))
    if fractional := [part for part in parts if isinstance(part, Fractional)]:
        total = total.plus(_fractional(fractional, total, wave_range, tolerance))
    return total


def fractional_symbol(parts: Sequence[Fractional], s: np.ndarray) -> np.ndarray:
    total = np.zeros_like(s)
    for weight, order, tempering in ((part.weight, part.order, part.tempering) for part in parts):
        shift = tempering**2
        kept = -np.expm1(-order * np.log1p(s / shift)) if shift else 1
        total += weight * (shift + s) ** order * kept
    return total


def _gaussian(part: Gaussian, wave_range: WaveRange) -> GaussianSum:
    """A stand-in has the same mean square jump, with each axis measured against its length."""
    if part.is_radial:
        return GaussianSum((part.weight,), (part.deviations[0] ** 2 / 2,))
    squares = np.square(part.deviations) + np.square(part.shift)
    time = np.average(squares, weights=np.array(wave_range.extents) ** -2.0) / 2
    return GaussianSum(stand_ins=((part.weight, float(time)),))


@reused
def _fractional(
    parts: Sequence[Fractional], rest: GaussianSum, wave_range: WaveRange, tolerance: float
) -> GaussianSum:
    """An error at a wave number ξ past the data's moves the solution by ξ^−rate of itself.

    Up to an outflow layer's wave number the rate is that of a jump, ½.
    """
    rate = min(1.0, 0.5 + max(part.order for part in parts))
    plateau = max((2 * math.pi / wave_range.detail) ** 2, 30 * wave_range.lowest)
    squares = plateau * np.geomspace(1, FINEST_WAVE, SAMPLES**2) ** 2
    is_carried = fractional_symbol(parts, squares) + rest(squares) < wave_range.speed * squares**0.5
    delay = (squares[is_carried].max(initial=plateau) / plateau) ** (rate / 2 - 1 / 4)
    deepest = (max(wave_range.extents) / wave_range.detail) * (10 * delay / tolerance) ** (1 / rate)
    highest = max((min(deepest, FINEST_WAVE) / max(wave_range.extents)) ** 2, 1e3 * plateau)
    s = _samples(wave_range.lowest * (1 if wave_range.is_torus else tolerance**2), highest)
    symbol = fractional_symbol(parts, s)
    at_least = np.maximum(s, wave_range.lowest)
    sizes = fractional_symbol(parts, at_least) + rest(at_least)
    past = np.maximum(1, s / plateau)
    allowed = np.minimum(tolerance * np.maximum(past ** (rate / 2) / delay, past**0.25), ROUGHEST)
    allowed = np.minimum(allowed / np.sqrt(wave_range.share_below(s)), 1)
    fit = SymbolFit(
        s, symbol, allowed * sizes, unbounded=True, starts_abruptly=wave_range.is_torus
    ).shortest()
    if wave_range.is_torus and fit.escape:  # The longest jumps land evenly all over a torus.
        evenly = GaussianSum((fit.escape,), (REACH**2 / (2 * wave_range.lowest),))
        fit = fit._replace(escape=0.0).plus(evenly)
    return fit._replace(error=fit.error * tolerance)


@lru_cache(maxsize=MAX_PARTS)  # A kernel is fitted to check it, and again to solve with it.
@reused
def _radial(part: Radial, wave_range: WaveRange, tolerance: float) -> GaussianSum:
    """Even the longest waves count, since the exterior may vary, or take no jumps."""
    kernel = RadialSymbol(part.profile, len(wave_range.extents), max(wave_range.extents))
    lowest = min(wave_range.lowest / 10, 0.01 / kernel.typical_time)
    s, symbol = kernel.between(lowest * tolerance, 100 / (kernel.typical_time * tolerance))
    fit = SymbolFit(s, part.weight * symbol, tolerance * part.weight * symbol, unbounded=False)
    found = fit.shortest(kernel.typical_time)
    return found._replace(error=found.error * tolerance)


def _samples(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, math.ceil(SAMPLES * math.log(high / low)))
