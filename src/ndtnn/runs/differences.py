"""The derivative of numbers that are costly and slightly noisy, with a measure of its error.

It is that of the polynomial through the values at 0, h, −h, 2h and −2h, of which only as many are
taken as the accuracy needs. What the last one changes shows both the curvature and the noise.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from torch import Tensor

from ndtnn.errors import InputError

STEP = 5e-3  # Of a parameter's scale. One side then gives two digits, and both sides four.
MOST_NODES = 4
MOST_TRIES = 6
BLIND_TRIES = 14  # A value of 0 tells no scale. These reach 1e-30 and 1e30, as SI units need.
MOST_RESCALING = 1000  # Of the step, from one try to the next.
MEASURED = 1e-3  # A smaller error is not extrapolated from two nodes, nor foreseen from the noise.
SCATTER = 10  # An error up to so many times what the noise explains is put down to it.
NO_DIGITS = 0.1  # A relative error.


class Sample(NamedTuple):
    values: Tensor  # (N,)
    noise: float  # Relative to their norm.


class Slope(NamedTuple):
    values: Tensor  # (N,)
    error: float  # The norm of their error.
    size: float  # Their own norm; or that of the first secant, if they vanish beside it.
    step: float
    bend: float  # The relative error of one side alone; infinite if that is unknown.
    rescaling: float  # What the step should be multiplied by, in another try.

    @property
    def relative_error(self) -> float:
        return self.error / self.size if self.size else math.inf


class OutOfReachError(Exception):
    """A sample cannot be taken so far off in this way, though the value is not refused."""


def slope(
    sample: Callable[[float], Sample],
    here: Sample,
    step: float,
    accuracy: float,
    bend: float = math.inf,
    tries: int = MOST_TRIES,
) -> Slope:
    """`sample` takes an offset, and raises `InputError` for one that is refused.

    The `step` is a first guess. Its `bend` may be known from a place nearby.
    """
    tried: list[Slope] = []
    too_short, too_long = 0.0, math.inf
    for number in range(1, tries + 1):
        try:
            tried.append(found := _with_step(sample, here, step, accuracy, bend))
        except OutOfReachError:
            if any(own.relative_error <= SCATTER * accuracy for own in tried):
                break
            raise
        except InputError:
            if number == tries and not tried:
                raise
            rescaling = MOST_RESCALING**-0.5
        else:
            if found.relative_error <= accuracy:
                return found
            if tried[1:] and tried[-2].relative_error < min(found.relative_error, NO_DIGITS / 10):
                break
            rescaling = found.rescaling
        too_short, too_long = (step, too_long) if rescaling > 1 else (too_short, step)
        if too_long < 5 * too_short:
            break
        step, bend = step * rescaling, math.inf
        if not 2 * too_short <= step <= too_long / 2:
            step = math.sqrt(too_short * too_long)
    if (best := min(tried, key=lambda own: own.relative_error)).relative_error <= NO_DIGITS:
        return best
    # A derivative of zero has no digits at any step. A step that is too long only seems to find it.
    noisy = [own for own in tried if own.rescaling > 1]
    return min(noisy, key=lambda own: own.error, default=tried[-1])


def _with_step(
    sample: Callable[[float], Sample], here: Sample, step: float, accuracy: float, bend: float
) -> Slope:
    nodes = _nodes(sample, step)
    offset, first = next(nodes)
    found = (first.values - here.values) / offset
    secant, level = float(found.norm()), float(here.values.norm())
    blur = max(first.noise, here.noise) * level / step  # What the noise may add to the derivative.
    size, error = secant, math.hypot(min(bend, 1) * secant, blur)
    if blur >= NO_DIGITS * size:
        lengthening = 3 * blur / (NO_DIGITS * size) if size else math.inf
        return Slope(found, error, size, step, bend, min(lengthening, MOST_RESCALING))
    if error <= accuracy * size:
        return Slope(found, error, size, step, bend, 1)

    offsets, differences = [offset], [found]  # Newton's divided differences of the secants.
    for offset, (values, _) in islice(nodes, MOST_NODES - 1):
        row = [(values - here.values) / offset]
        for earlier, difference in zip(offsets[::-1], differences, strict=True):
            row.append((row[-1] - difference) / (offset - earlier))
        change = row[-1] * math.prod(-own for own in offsets)
        offsets, differences, found = [*offsets, offset], row, found + change
        size, last, error = max(float(found.norm()), secant), error, float(change.norm())
        error = math.hypot(error, blur / len(found))  # Few values may hide their noise by chance.
        if len(offsets) == MOST_NODES:  # That node shows nothing of an odd function.
            error = math.hypot(error, 3 * last**2 / size)
        if len(offsets) == 2:
            bend = error / size
            if accuracy < MEASURED:
                continue
            # The effect stands in for the bend of a function that is odd about this value.
            effect = secant * step / level if level else STEP
            error = math.hypot(min(max(bend, effect), 1) ** 2 * size, blur)
        if error <= accuracy * size:
            # A step that one node might do with: its noise is small, but so is its bend.
            lengthening = min(
                2 * blur / (accuracy * size), accuracy / 2 / max(bend, accuracy / 100)
            )
            return Slope(found, error, size, step, bend, max(lengthening, 1))
    if error <= SCATTER * blur:
        lengthening = min(3 * error / (accuracy * size), MOST_RESCALING**0.5)
        return Slope(found, error, size, step, bend, lengthening)
    # The error falls as the square of the step, and is about STEP² at the right one.
    shortening = min(STEP * math.sqrt(size / error), 1 / 3)
    error = max(error, bend * size) if bend > NO_DIGITS else error  # More nodes hardly converge.
    return Slope(found, error, size, step, bend, shortening)


def _nodes(sample: Callable[[float], Sample], step: float) -> Iterator[tuple[float, Sample]]:
    """On both sides in turn, as far as each goes. Raises `InputError` if there is none at all."""
    sides = [1, -1]
    for count in range(1, MOST_NODES + 1):
        for side in [*sides]:
            try:
                yield side * count * step, sample(side * count * step)
            except InputError:
                sides.remove(side)
                if count == 1 and not sides:
                    raise
