"""hp-elements for the Gaussian kernel: graded towards boundary layers, and refined by error."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ndtnn.tensors.quadrature import Interval


class Element(NamedTuple):
    """An interval of a unit axis, with the degree of its polynomials."""

    interval: Interval
    degree: int


Elements = tuple[Element, ...]

# Lengths are in standard deviations of the kernel.
SHORT = 40  # Up to this length, one polynomial resolves the layers with fewer functions.
END_LENGTH = 8  # The element at a box's end holds the whole layer.
RATIO = 4  # Between the distances of neighbouring edges from the end.
LEAST_DEGREE = 4
MAX_DEGREE = 64  # A short element that needs a higher degree is halved,
MAX_LONG_DEGREE = 20  # and so is a long one that needs more than this.
# Bounds on the assumed ratio from one pair of Legendre coefficients to the next. A faster decay is
# a coincidence, or hides a component that decays more slowly.
FASTEST_DECAY, SLOWEST_DECAY = 0.25, 0.8


def layer_degree(length: float, digits: float) -> int:
    """The degree that resolves a layer of width one at an interval's end. It grows as √length."""
    return LEAST_DEGREE + math.ceil(digits * math.sqrt(max(length, 1)))


def graded(intervals: Sequence[Interval], sigma: float, digits: float) -> Elements:
    """Elements that shrink towards both ends of each interval."""
    elements = []
    for low, high in intervals:
        if (length := (high - low) / sigma) <= SHORT:
            elements.append(Element((low, high), layer_degree(length, digits)))
            continue
        levels = 1 + math.floor(math.log(length / (3 * END_LENGTH), RATIO))
        offsets = [0.0, *(END_LENGTH * sigma * RATIO**level for level in range(levels))]
        edges = [*(low + x for x in offsets), *(high - x for x in offsets[::-1])]
        inner = [LEAST_DEGREE + math.ceil(digits)] * (len(edges) - 3)
        degrees = [layer_degree(END_LENGTH, digits), *inner, layer_degree(END_LENGTH, digits)]
        elements += map(Element, pairwise(edges), degrees)
    return tuple(elements)


def size(elements: Elements) -> int:
    """The number of functions."""
    return sum(degree + 1 for _, degree in elements)


def halved(elements: Elements) -> Elements:
    edges = ((low, (low + high) / 2, high) for (low, high), _ in elements)
    pairs = zip(edges, elements, strict=True)
    return tuple(
        Element(half, element.degree) for ends, element in pairs for half in pairwise(ends)
    )


def stored(mesh: Sequence[Elements]) -> list[list[tuple[Any, ...]]]:
    """Plain containers, as a checkpoint needs."""
    return [list(map(tuple, axis)) for axis in mesh]


def restored(mesh: Sequence[Sequence[tuple[Any, ...]]]) -> list[Elements]:
    return [tuple(Element(*element) for element in axis) for axis in mesh]


def tails(elements: Elements, sizes: Sequence[float]) -> list[float]:
    """Each element's discretisation error, by extrapolating the decay of its coefficients.

    `sizes` has the norms of the Legendre coefficients, element after element. They are taken in
    pairs, since a symmetric solution has only every other one.
    """
    errors, end = [], 0
    for _, degree in elements:
        end += degree + 1
        last, middle, first = (
            math.hypot(*sizes[max(end - k - 2, end - degree - 1) : end - k]) for k in (0, 2, 4)
        )
        decay = max(math.sqrt(last / first), last / middle) if first and middle else 1
        decay = min(max(decay, FASTEST_DECAY), SLOWEST_DECAY)
        errors.append(math.sqrt(last * max(last, middle * decay)) * decay / math.sqrt(1 - decay**2))
    return errors


def responses(elements: Elements, sigma: float, missed: Sequence[float]) -> list[float]:
    """A bound on the solution's error from the part of the load that each element cannot hold.

    `missed` has the norms of those parts. Their wave numbers exceed k = 2·degree/length, so each is
    divided by the operator's symbol there, 1 − exp(−σ²k²/2).
    """
    waves = (2 * degree / (high - low) for (low, high), degree in elements)
    return [b / -math.expm1(-((sigma * k) ** 2) / 2) for b, k in zip(missed, waves, strict=True)]


def refined(
    elements: Elements, sigma: float, errors: Sequence[float], allowed: float, *, halve: bool
) -> Elements:
    """Give more functions to the elements whose errors keep the total above `allowed`.

    With `halve`, long elements are halved at once, which homes in on a narrow feature.
    """
    if math.hypot(*errors) <= allowed:
        return elements
    finer: list[Element] = []
    for ((low, high), degree), error in zip(elements, errors, strict=True):
        excess, short = error * math.sqrt(len(elements)) / allowed, high - low <= SHORT * sigma
        if excess <= 0.5:
            finer.append(Element((low, high), degree))
        elif degree < (MAX_DEGREE if short else 0 if halve else MAX_LONG_DEGREE):
            # A digit costs about a sixth more degrees.
            more = degree * min(0.5, (0.5 + math.log10(excess)) / 6)
            finer.append(Element((low, high), degree + max(2, math.ceil(more))))
        else:
            middle, kept = (low + high) / 2, math.ceil(2 * degree / 3) if short else degree
            finer += [Element((low, middle), kept), Element((middle, high), kept)]
    return tuple(finer)
