"""Elements for an operator with jumps of all lengths, whose solutions are singular at the ends.

All follows from the symbol ψ. At a distance x from the boundary the solution is about
ψ(1/x)^−½, and the part of it that no polynomial follows is largest where ψ is neither level nor
a square. The lengths are those of a unit axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ndtnn.adaptivity.budget import digits_for
from ndtnn.models.features import Piece
from ndtnn.spaces.elements import Elements
from ndtnn.tensors.quadrature import Interval

RATIO = 5.0  # Between the distances of neighbouring edges from a singular point.
GAIN = 3.3  # What one more degree divides the error by, on such an element.
# The errors of an element of the least degree, beside the solution's own size on it.
END_ERROR = 0.25  # Where it must come down to zero at the boundary.
INNER_ERROR = 0.02
LEAST_DEGREE = 2
MAX_DEGREE = 16  # Past it, an element is halved.
SHORTEST = 4e-12  # Two more levels below it still differ from a rounding error.
SAME_JOINT = 1e-6  # Of an element's length: a kink this near to its end is at the end.
SMOOTH = 0.01  # A roughness below which degrees serve better than grading.


@dataclass(frozen=True)
class Grading:
    """`ends` are those of the boxes, and `places` are where the data are sharp."""

    symbol: Callable[[float], float]  # Of the wave number; about one at zero.
    ends: Sequence[float]
    places: Sequence[float]
    is_held: bool  # Whether the functions are zero at the ends.
    joints: Sequence[float] = ()  # Faint kinks of the data: elements end there, and are not graded.

    def first(self, intervals: Sequence[Interval], allowed: float) -> Elements:
        """Elements that should leave about the relative error `allowed`."""
        elements: list[Piece] = []
        for start, stop in intervals:
            inside = [it for it in self.places if start + SHORTEST < it < stop - SHORTEST]
            for low, high in pairwise([start, *inside, stop]):
                below, above = (self._levels(it, high - low, allowed) for it in (low, high))
                edges = [low, *(low + x for x, _ in below), *(high - x for x, _ in above[::-1])]
                middle = 1 + math.ceil(1.25 * digits_for(allowed))
                degrees = [*(p for _, p in below), middle, *(p for _, p in above[::-1])]
                elements += map(Piece, pairwise([*edges, high]), degrees)
        return tuple(piece for element in elements for piece in self._jointed(element))

    def richer(self, elements: Elements) -> Elements:
        """Elements that hold these, and leave about a fifth of their error."""
        richer: list[Piece] = []
        for element in elements:
            parts = self._split(element, 2, SHORTEST / RATIO**2)
            richer += [Piece(interval, p + max(2, p // 3)) for interval, p in parts]
        return tuple(richer)

    def blamed(self, elements: Elements, missed: Sequence[float], error: float) -> list[float]:
        """Share an error out among the elements, given the part of it that each could not hold.

        The rest is smooth, and comes from the elements in proportion to the energy that they miss.
        """
        energies = [
            it**2 * self.symbol(2 * degree / (high - low))
            for ((low, high), degree), it in zip(elements, missed, strict=True)
        ]
        smooth = math.sqrt(max(error**2 - 4 * math.hypot(*missed) ** 2, 0))
        total = sum(energies) or 1
        pairs = zip(missed, energies, strict=True)
        return [math.hypot(2 * own, smooth * math.sqrt(it / total)) for own, it in pairs]

    def responses(self, elements: Elements, missed: Sequence[float]) -> list[float]:
        """The most that the solution gains from the loads that each element misses."""
        waves = (2 * degree / (high - low) for (low, high), degree in elements)
        return [it / self.symbol(wave) for it, wave in zip(missed, waves, strict=True)]

    def refined(
        self, elements: Elements, errors: Sequence[float], allowed: float, *, halve: bool = False
    ) -> Elements:
        """Give more functions to the elements whose errors keep the total above `allowed`."""
        if math.hypot(*errors) <= allowed:
            return elements
        finer: list[Piece] = []
        for element, error in zip(elements, errors, strict=True):
            (low, high), degree = element
            excess = 1.3 * error * math.sqrt(len(elements)) / allowed
            levels = min(4, math.ceil(math.log(max(excess, 1), RATIO)))
            parts = self._split(element, levels, SHORTEST)
            if excess <= 1 or high - low < RATIO * SHORTEST:
                finer.append(element)
            elif len(parts) > 1 and (degree >= MAX_DEGREE or self._roughness(high - low) > SMOOTH):
                for interval, _ in parts:
                    share = (interval[1] - interval[0]) / (high - low)
                    finer.append(Piece(interval, _raised(degree, excess * share)))
            elif degree < MAX_DEGREE and not (halve and degree > MAX_DEGREE / 2):
                finer.append(Piece((low, high), _raised(degree, excess)))
            else:
                middle, kept = (low + high) / 2, max(degree - 2, min(degree, 12))
                finer += [Piece((low, middle), kept), Piece((middle, high), kept)]
        return tuple(finer)

    def _jointed(self, element: Piece) -> list[Piece]:
        (low, high), degree = element
        margin = SAME_JOINT * (high - low)
        inside = [joint for joint in self.joints if low + margin < joint < high - margin]
        return [Piece(interval, degree) for interval in pairwise([low, *inside, high])]

    def _split(self, element: Piece, levels: int, shortest: float) -> list[Piece]:
        """The element, graded towards those of its ends that are singular points."""
        (low, high), degree = element
        offsets = [(high - low) / RATIO**level for level in range(1, levels + 1)]
        offsets = [it for it in offsets if it >= shortest]
        edges = [low, high]
        edges += [low + it for it in offsets if low in self.ends or low in self.places]
        edges += [high - it for it in offsets if high in self.ends or high in self.places]
        return [Piece(interval, degree) for interval in pairwise(sorted(edges))]

    def _levels(self, point: float, length: float, allowed: float) -> list[tuple[float, int]]:
        """From a singular point outwards, each element's far end and degree."""
        levels: list[tuple[float, int]] = []
        x = length / RATIO
        while x >= SHORTEST:
            levels.append((x, _raised(LEAST_DEGREE, self._error(point, x) / allowed, MAX_DEGREE)))
            x /= RATIO
        while levels and self._end_error(point, RATIO * levels[-1][0]) < 2 * allowed:
            levels.pop()
        return levels[::-1]

    def _error(self, point: float, x: float) -> float:
        """About what an element of the least degree leaves, if it ends x from a singular point."""
        height = self.symbol(1 / x) ** (-0.5 if point in self.ends else -1)
        # The energy that it misses spreads a smooth error of that size over the whole axis.
        spread = height**2 * self.symbol(1 / x) * x
        return INNER_ERROR * self._roughness(x) * (height * math.sqrt(x) + spread)

    def _end_error(self, point: float, x: float) -> float:
        """The same for the element that touches the point."""
        step = max(1 - self._order(x), 0) * math.sqrt(x / self.symbol(1 / x))
        return 2 * self._error(point, x) + END_ERROR * step * (self.is_held and point in self.ends)

    def _roughness(self, x: float) -> float:
        return max(4 * self._order(x) * (1 - self._order(x)), 0.0)

    def _order(self, x: float) -> float:
        """The a for which the symbol grows like |ξ|^2a about the wave number 1/x."""
        return math.log(self.symbol(RATIO / x) / self.symbol(1 / x), RATIO) / 2


def _raised(degree: int, excess: float, most: int = 5) -> int:
    """The degree that divides an error by `excess`."""
    more = min(most, math.ceil(math.log(max(excess, 1), GAIN)))
    return min(degree + more, max(degree, MAX_DEGREE))
