"""hp-elements for an operator with jumps of all lengths, whose solutions are singular at the ends.

The grading follows from the operator's symbol ψ. At a distance x from the boundary the solution is
about ψ(1/x)^−½. If ψ grows like |ξ|^2a there, that is x^a, which polynomials hold exactly for a = 0
and a = 1, and worst in between. Lengths are those of a unit axis.
"""

import math
from bisect import bisect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest

from ndtnn.adaptivity.budget import digits_for
from ndtnn.equations.interfaces import Interfaces, shortest_element
from ndtnn.spaces.elements import Element, Elements
from ndtnn.tensors.quadrature import Interval

RATIO = 5.0  # Between the distances of neighbouring edges from a singular point.
ERROR_RATIO_PER_DEGREE = 3.3  # On an element that is graded by RATIO.
# The relative error of an element of the least degree: where the solution must fall to zero at the
# boundary, and elsewhere.
END_ERROR, INNER_ERROR = 0.25, 0.02
SEEN = 0.85  # The share of the error that richer elements usually remove.
LEAST_DEGREE = 2
MAX_DEGREE = 16  # Past it, an element is halved.
# `richer` grades two levels further, and those lengths still exceed rounding error.
SHORTEST = 4e-12
SAME_JOINT = 1e-6  # Of an element's length: a kink this near to its end is at the end.
# The element at a faint layer is at least so many levels deep. A long one would get a high degree,
# which `richer` hands on to all the parts that it splits off.
FAINT_LEVELS = 3
SMOOTH = 0.01  # Below this `_roughness`, raising the degree is cheaper than grading.


@dataclass(frozen=True)
class Grading:
    """Builds and refines one axis's elements.

    Its singular points are `ends`, those of the boxes, and `places`, where the data are sharp.
    """

    symbol: Callable[[float], float]  # Of the wave number; about one at zero.
    ends: Sequence[float]
    places: Sequence[float]
    is_held: bool  # Whether the functions are zero at the ends.
    joints: Sequence[float] = ()  # Faint kinks of the data: elements end there, and are not graded.
    # Sorted sharp places that are too many to grade towards. Refinement cuts elements at them.
    crowded: Sequence[float] = ()
    # A material's interfaces, if they are too many as well. Elements end at them from the start.
    interfaces: Sequence[float] = ()
    # Singular points at which a material has a corner, with the λ for which u is like r^λ there.
    corners: Mapping[float, float] = field(default_factory=dict)
    # The widths of the layers that a drift or a reaction leaves, by place.
    layers: Mapping[float, float] = field(default_factory=dict)
    # The heights of the layers at some ends, beside the solution's. At the others it is one.
    heights: Mapping[float, float] = field(default_factory=dict)
    reach: float = 1.0  # The length within which u is like a power at the corners.
    # In a dead core, a longer element is held at u = 0 right up to its ends, whatever its degree.
    locking_length: float = math.inf

    def first(self, intervals: Sequence[Interval], allowed: float) -> Elements:
        """Elements that should leave about the relative error `allowed`."""
        elements: list[Element] = []
        for start, stop in intervals:
            inside = [x for x in self.places if start + SHORTEST < x < stop - SHORTEST]
            for low, high in pairwise([start, *inside, stop]):
                below, above = (self._levels(end, high - low, allowed) for end in (low, high))
                edges = [low, *(low + x for x, _ in below), *(high - x for x, _ in above[::-1])]
                middle = 1 + math.ceil(1.25 * digits_for(allowed))
                degrees = [*(p for _, p in below), middle, *(p for _, p in above[::-1])]
                elements += map(Element, pairwise([*edges, high]), degrees)
        return tuple(piece for element in elements for piece in self._jointed(element))

    def richer(self, elements: Elements) -> Elements:
        """Elements whose space contains that of the given ones, with about a fifth of the error."""
        richer: list[Element] = []
        for element in elements:
            (low, high), _ = element
            parts = self._split(element, 2, SHORTEST / RATIO**2, high - low > self.locking_length)
            richer += [Element(interval, p + max(2, p // 3)) for interval, p in parts]
        return tuple(richer)

    def blamed(self, elements: Elements, missed: Sequence[float], error: float) -> list[float]:
        """Share a total error among the elements, for refinement.

        `missed` has the norm of the part of the error that each element cannot represent. Twice
        that is charged to the element. The rest of the error is smooth pollution, and is charged in
        proportion to the energies of those parts.
        """
        energies = [
            tail**2 * self.symbol(2 * degree / (high - low))
            for ((low, high), degree), tail in zip(elements, missed, strict=True)
        ]
        smooth = math.sqrt(max(error**2 - 4 * math.hypot(*missed) ** 2, 0))
        total = sum(energies) or 1
        pairs = zip(missed, energies, strict=True)
        return [math.hypot(2 * own, smooth * math.sqrt(energy / total)) for own, energy in pairs]

    def responses(self, elements: Elements, missed: Sequence[float]) -> list[float]:
        """A bound on the solution's error from the part of the load that each element misses."""
        waves = (2 * degree / (high - low) for (low, high), degree in elements)
        return [load / self.symbol(wave) for load, wave in zip(missed, waves, strict=True)]

    def refined(
        self, elements: Elements, errors: Sequence[float], allowed: float, *, halve: bool = False
    ) -> Elements:
        """Give more functions to the elements whose errors keep the total above `allowed`."""
        if math.hypot(*errors) <= allowed:
            return elements
        finer: list[Element] = []
        for element, error in zip(elements, errors, strict=True):
            (low, high), degree = element
            excess = 1.3 * error * math.sqrt(len(elements)) / allowed
            levels = min(4, math.ceil(math.log(max(excess, 1), RATIO)))
            shortest = max(map(self._shortest, (low, high)))
            parts = self._split(element, levels, shortest)
            if excess <= 1 or high - low < RATIO * shortest:
                finer.append(element)
            elif halves := self._cut_between_cells(element):
                finer += halves
            elif len(parts) > 1 and (degree >= MAX_DEGREE or self._is_rough(low, high)):
                for interval, _ in parts:
                    share = (interval[1] - interval[0]) / (high - low)
                    finer.append(Element(interval, _raised(degree, excess * share)))
            elif degree < MAX_DEGREE and not (halve and degree > MAX_DEGREE / 2):
                finer.append(Element((low, high), _raised(degree, excess)))
            else:
                middle, kept = (low + high) / 2, max(degree - 2, min(degree, 12))
                finer += [Element((low, middle), kept), Element((middle, high), kept)]
        return tuple(finer)

    def _cut_between_cells(self, element: Element) -> list[Element]:
        """The halves on both sides of the middle one of its crowded places, if it has any.

        Higher degrees gain little across a jump, so a half keeps about one for each of its cells.
        """
        (low, high), degree = element
        margin = SAME_JOINT * (high - low)
        start, stop = (bisect(self.crowded, x) for x in (low + margin, high - margin))
        if start == stop:
            return []
        middle = (start + stop) // 2
        return [
            Element((low, self.crowded[middle]), min(degree, LEAST_DEGREE + middle - start)),
            Element((self.crowded[middle], high), min(degree, LEAST_DEGREE + stop - middle - 1)),
        ]

    def _jointed(self, element: Element) -> list[Element]:
        """The element, cut at the joints and interfaces inside it.

        On a tenth of the length, each degree gains one more digit.
        """
        (low, high), degree = element
        margin = SAME_JOINT * (high - low)
        inside = [joint for joint in self.joints if low + margin < joint < high - margin]
        if interfaces := [x for x in self.interfaces if low < x < high]:
            inside = sorted([*inside, *interfaces])
            degree = max(LEAST_DEGREE, round(degree / math.log10(10 + 10 * len(interfaces))))
        return [Element(interval, degree) for interval in pairwise([low, *inside, high])]

    def _split(
        self, element: Element, levels: int, shortest: float, both: bool = False
    ) -> list[Element]:
        """The element, graded towards those of its ends that are singular points, or `both`."""
        (low, high), degree = element
        offsets = [(high - low) / RATIO**level for level in range(1, levels + 1)]
        offsets = [offset for offset in offsets if offset >= shortest]
        edges = [low, high]
        for end, inwards in ((low, 1), (high, -1)):
            if both or end in self.ends or end in self.places:
                edges += [end + inwards * offset for offset in offsets]
        return [Element(interval, degree) for interval in pairwise(sorted(edges))]

    def _levels(self, point: float, length: float, allowed: float) -> list[tuple[float, int]]:
        """From a singular point outwards, each element's far end and degree."""
        allowed /= self.heights.get(point, 1.0)
        levels = self._own_levels(point, length, allowed)
        if point in self.layers:
            in_layer = self._in_layer(point)._own_levels(point, length, allowed)
            levels = [max(pair) for pair in zip_longest(levels, in_layer, fillvalue=(0.0, 0))]
            if point in self.heights and len(levels) < FAINT_LEVELS:
                levels.append((length / RATIO**FAINT_LEVELS, LEAST_DEGREE))
        return levels[::-1]

    def _in_layer(self, point: float) -> "Grading":
        """An outflow layer is graded like that of a reaction which leaves one as wide."""
        width, lowest = self.layers[point], self.symbol(0)
        strength = self.symbol(1 / width) - lowest if width else math.inf

        def symbol(wave: float) -> float:
            return 1 + (self.symbol(wave) - lowest) / strength

        return replace(self, symbol=symbol, ends=[point], is_held=True, layers={})

    def _is_rough(self, low: float, high: float) -> bool:
        """Whether grading an element gains more than raising its degree."""
        if low in self.corners or high in self.corners:
            return True
        layers = (self._in_layer(end) for end in (low, high) if end in self.layers)
        return self._roughness(high - low) > SMOOTH or any(
            layer._order(high - low) < 1 - SMOOTH for layer in layers
        )

    def _own_levels(self, point: float, length: float, allowed: float) -> list[tuple[float, int]]:
        """Those that the symbol asks for, from the outside in."""
        levels: list[tuple[float, int]] = []
        x = length / RATIO if point in self.ends or point in self.places else 0.0
        while x >= self._shortest(point):
            levels.append((x, _raised(LEAST_DEGREE, self._error(point, x) / allowed, MAX_DEGREE)))
            x /= RATIO
        while levels and self._end_error(point, RATIO * levels[-1][0]) < 2 * allowed:
            levels.pop()
        return levels

    def _shortest(self, point: float) -> float:
        return shortest_element(self.corners[point]) if point in self.corners else SHORTEST

    def _error(self, point: float, x: float) -> float:
        """The estimated error of a least-degree element that ends x from a singular point."""
        height = self.symbol(1 / x) ** (-0.5 if point in self.ends else -1)
        # The energy that the element misses pollutes the whole axis with an error of that size.
        spread = height**2 * self.symbol(1 / x) * x
        exponent = self.corners.get(point, 1.0)
        # The energy that is missed at a corner of a material pollutes likewise.
        at_a_corner = INNER_ERROR * (1 - exponent) * (x / self.reach) ** (2 * exponent)
        return INNER_ERROR * self._roughness(x) * (height * math.sqrt(x) + spread) + at_a_corner

    def _end_error(self, point: float, x: float) -> float:
        """The same for the element that touches the point."""
        step = max(1 - self._order(x), 0) * math.sqrt(x / self.symbol(1 / x))
        return 2 * self._error(point, x) + END_ERROR * step * (self.is_held and point in self.ends)

    def _roughness(self, x: float) -> float:
        return roughness(self._order(x))

    def _order(self, x: float) -> float:
        """The a for which the symbol grows like |ξ|^2a about the wave number 1/x."""
        return math.log(self.symbol(RATIO / x) / self.symbol(1 / x), RATIO) / 2


def roughness(order: float) -> float:
    """4a(1 − a): zero where the solution is like a polynomial, and one where it is like √x."""
    return max(4 * order * (1 - order), 0.0)


def share_seen(interfaces: Interfaces) -> float:
    """The share of the error that `richer` elements remove.

    A corner's is like (h/p²)^2λ, for the length h and the degree p of the elements at it.
    """
    axes = (axis for axis, corners in enumerate(interfaces.corners) if corners)
    gain = RATIO if all(map(interfaces.is_graded, axes)) else 1.5
    return min(SEEN, 1 - gain ** (-4 * interfaces.exponent)) if interfaces.has_corners else SEEN


def _raised(degree: int, excess: float, most: int = 5) -> int:
    """The degree that divides an error by `excess`, but is at most `most` higher."""
    more = min(most, math.ceil(math.log(max(excess, 1), ERROR_RATIO_PER_DEGREE)))
    return min(degree + more, max(degree, MAX_DEGREE))
