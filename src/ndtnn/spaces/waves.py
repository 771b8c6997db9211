"""Elements for the modes of one axis, from their semiclassical (WKB) form.

At the energy E above a well's floor, a mode has the local wave number ξ(E − V(x)), where ξ inverts
the operator's symbol. Its phase ∫ ξ is nπ at the n-th level. Where V > E it decays at that rate.
Its spectrum decays likewise past the greatest ξ, at the rate x for which V(x) = ψ(ξ) − E.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from ndtnn.equations.scales import LEAST_ERROR
from ndtnn.spaces.elements import Element, Elements, size
from ndtnn.spaces.singular import MAX_DEGREE, RATIO, SHORTEST, roughness

BISECTIONS = 24  # Between two rows of the symbol's table, since the phase jumps at a well's rim.
HIGH_DEGREES = (2 * MAX_DEGREE, 4 * MAX_DEGREE)
MOST_PARTS = 63  # An element that needs more is halved first.
E_FOLDINGS = np.arange(0.0, 24, 4)[:, None]  # Below its peak, where a mode's spectrum is sampled.
TAIL_POWER = 4  # Under order a, in a parabolic well, a tail falls like x to the −(3 + 2a).
TAIL_MARGIN = 10  # Its height is only an estimate, and a degree more costs less than a new mesh.
# The spectrum decays at the imaginary part of a complex root x. In V = x⁴, that is this share of x.
IMAGINARY_SHARE = 0.7
WINDOW = 4  # A mode that fills little of an element gets a new one, so many times shorter.


class Wave(NamedTuple):
    """A mode at N places, as J local waves at each. The first is the WKB form's own."""

    places: np.ndarray  # (N,)
    numbers: np.ndarray  # (J, N): their wave numbers or rates of decay,
    heights: np.ndarray  # and their log-amplitudes.


@dataclass(frozen=True, eq=False)
class Oscillator:
    """One axis's potential and symbol, as tables.

    `rises` are the potential's heights above its minimum at the increasing `places`. `energies` are
    the symbol's values at the increasing wave numbers `waves`.
    """

    places: np.ndarray
    rises: np.ndarray
    waves: np.ndarray
    energies: np.ndarray

    def levels(self, number: int) -> np.ndarray:
        """Estimates of the lowest `number` energies, above the potential's minimum."""
        return np.interp(math.pi * np.arange(1, number + 1), self._phases, self.energies)

    @cached_property
    def width(self) -> float:
        """About the standard deviation of the lowest mode."""
        return 1 / float(np.interp(math.pi / 2, self._phases, self.waves))

    def wave(self, level: int) -> Wave:
        """The WKB form of the mode with `level` half waves."""
        energy = self._energy(level)
        numbers = np.interp(np.abs(energy - self.rises), self.energies, self.waves)
        is_inside = self.rises <= energy
        decays = np.where(is_inside, 0, numbers) * self._lengths
        e_foldings = np.cumsum(decays)
        # Count the e-foldings from the nearest place on each side where the mode oscillates.
        before = np.maximum.accumulate(np.where(is_inside, e_foldings, -np.inf))
        after = np.minimum.accumulate(np.where(is_inside, e_foldings, np.inf)[::-1])[::-1]
        fall = np.minimum(e_foldings - decays / 2 - before, after - e_foldings + decays / 2)
        # The tail is a power of x, and so a sum of exponentials whose rates are multiples of 1/x.
        tail, distances = self._tail(energy)
        return Wave(
            self.places,
            np.vstack([numbers + self._spread(energy), (TAIL_POWER + E_FOLDINGS) / distances]),
            np.vstack(
                [-fall - E_FOLDINGS, np.log(TAIL_MARGIN * tail + LEAST_ERROR**2) - E_FOLDINGS]
            ),
        )

    def _tail(self, energy: float) -> tuple[np.ndarray, np.ndarray]:
        """(N,): what long jumps leave of a mode outside the well, and the distances from there.

        That is their rate over V − E. At the distance x the rate is about ψ(1/x)/x, times the
        symbol's roughness.
        """
        is_inside = self.rises <= energy
        before = np.maximum.accumulate(np.where(is_inside, self.places, -1))
        after = np.minimum.accumulate(np.where(is_inside, self.places, 2)[::-1])[::-1]
        length = self._lengths[is_inside].sum()
        distances = np.minimum(self.places - before, after - self.places) + length / 2
        symbol = np.interp(np.outer([1, RATIO], 1 / distances), self.waves, self.energies)
        far, near = symbol.clip(1e-300)
        orders = np.log(near / far) / np.log(RATIO**2)
        rates = np.vectorize(roughness)(orders) * far / distances * ~is_inside
        return math.sqrt(length) * rates / (np.abs(self.rises - energy) + far), distances

    def _energy(self, level: int) -> float:
        row = min(int(np.searchsorted(self._phases, level * math.pi)), len(self.energies) - 1)
        low, high = self.energies[row - 1 : row + 1]
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_below = self._phase(np.array([middle]))[0] < level * math.pi
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)

    def _spread(self, energy: float) -> np.ndarray:
        """By how much a mode's spectrum passes its greatest wave number, at the `E_FOLDINGS`."""
        distances = np.abs(self.places - self.places[self.rises.argmin()])
        nearest = distances.argsort()
        rises = np.maximum.accumulate(self.rises[nearest])
        numbers = np.interp(energy + rises, self.energies, self.waves)
        falls = IMAGINARY_SHARE * np.cumsum(
            distances[nearest] * np.diff(numbers, prepend=numbers[0])
        )
        return np.asarray(np.interp(E_FOLDINGS, falls, numbers) - numbers[0])

    @cached_property
    def _lengths(self) -> np.ndarray:
        """The trapezoidal rule's weights."""
        beside = np.pad(self.places, 1, "edge")
        return np.asarray(beside[2:] - beside[:-2]) / 2

    @cached_property
    def _phases(self) -> np.ndarray:
        return self._phase(self.energies)

    def _phase(self, energies: np.ndarray) -> np.ndarray:
        """For each energy, ∫ ξ over the intervals on which V stays below it.

        Separate intervals add only their whole half waves, since a mode needs one in a well.
        """
        numbers = np.interp(energies[:, None] - self.rises, self.energies, self.waves, left=0)
        phases = np.cumsum(numbers * self._lengths, 1)
        phases -= np.maximum.accumulate(np.where(numbers > 0, 0, phases), 1)
        is_last = np.pad(numbers[:, 1:], ((0, 0), (0, 1))) == 0
        whole = math.pi * (phases // math.pi * is_last).sum(1)
        return np.asarray(np.maximum(phases.max(1), whole))


def resolving(elements: Elements, waves: Sequence[Wave], allowed: float) -> Elements:
    """The elements, split and raised in degree until they resolve the waves to `allowed`.

    A high degree needs fewer functions for a wave, but the highest degree sets every element's
    quadrature. So several limits on the degree are tried, and the cheapest matrices win.
    """

    def cost(elements: Elements) -> int:
        nodes = len(elements) * (1 + max(degree for _, degree in elements))
        return nodes * size(elements) ** 2

    best = _resolving(elements, waves, allowed, MAX_DEGREE)
    if len(best) == len(elements):
        return best
    return min(best, *(_resolving(elements, waves, allowed, p) for p in HIGH_DEGREES), key=cost)


def _resolving(elements: Elements, waves: Sequence[Wave], allowed: float, most: int) -> Elements:
    """The same, with degrees that are raised up to `most`."""
    finer: list[Element] = []
    for (low, high), least in elements:
        own = [wave for wave in waves if wave.places[0] < high and low < wave.places[-1]]
        if not own or high - low < WINDOW * SHORTEST:
            finer.append(Element((low, high), least))
            continue
        places, numbers, heights = np.concatenate([_within(wave, low, high) for wave in own], 1)
        phases, margins = numbers * (high - low) / 2, heights - math.log(allowed)
        degrees = range(least, max(least, most) + 1)
        if degree := next((p for p in degrees if _resolves(phases, margins, p)), None):
            finer.append(Element((low, high), degree))
            continue
        parts = next(n for n in count(2) if n > MOST_PARTS or _resolves(phases / n, margins, most))
        cuts = _cuts((places[margins > 0] - low) / (high - low), parts)
        edges = [low, *(low + cut * (high - low) for cut in cuts), high]
        pieces = tuple(Element(interval, min(least, MAX_DEGREE)) for interval in pairwise(edges))
        finer += _resolving(pieces, own, allowed, most)
    return tuple(finer)


def _cuts(significant: np.ndarray, parts: int) -> list[float]:
    """Where to cut [0, 1]: around the `significant` places, or else towards equal `parts`."""
    # The window moves in steps of a quarter of itself, so that alike axes get the same cuts.
    step, low, high = 1 / (4 * WINDOW), significant.min(), significant.max()
    start = min(max(step * (round((low + high) / (2 * step)) - 2), 0), 1 - 4 * step)
    if start <= low and high <= start + 4 * step:
        return [cut for cut in (start, start + 4 * step) if 0 < cut < 1]
    return [parts // 2 / parts]


def _resolves(phases: np.ndarray, margins: np.ndarray, degree: int) -> bool:
    """Whether every wave's first omitted Legendre coefficient is within the tolerance."""
    return bool((margins + _log_tail(phases, degree + 1)).max() <= 0)


def _within(wave: Wave, low: float, high: float) -> np.ndarray:
    """(3, N): the wave's samples in an interval, and its values at the ends of its part there."""
    samples, places = np.stack(np.broadcast_arrays(*wave)), wave.places
    rows = np.interp([low, high], places, np.arange(len(places)))
    before, after = (samples[..., own(rows).astype(int)] for own in (np.floor, np.ceil))
    ends = before + rows % 1 * (after - before)
    return np.dstack([samples[..., (low < places) & (places < high)], ends]).reshape(3, -1)


def _log_tail(phases: np.ndarray, degree: int) -> np.ndarray:
    """About the logarithm of exp(i · phase · t)'s Legendre coefficient of a degree, on [−1, 1].

    That is √(2n + 1) times the spherical Bessel function, whose series begins phaseⁿ / (2n + 1)!!.
    """
    phases, odd = phases.clip(1e-300, degree), 2 * degree + 1
    factorial = math.lgamma(odd + 1) - degree * math.log(2) - math.lgamma(degree + 1)
    leading = degree * np.log(phases) - factorial + math.log(odd) / 2
    return np.asarray(leading - phases**2 / (2 * odd + 4))
