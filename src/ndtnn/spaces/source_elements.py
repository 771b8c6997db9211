"""What a source that depends on u asks of the elements under a narrow kernel.

Their usual indicator, the decay of Legendre coefficients, sees neither a peak of the source that
the elements miss entirely, nor the error of its quadrature.
"""

import math
from collections.abc import Sequence
from functools import cache

from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.diffusion import Convolution
from ndtnn.spaces.element_bases import MAX_FUNCTIONS, ElementBases
from ndtnn.spaces.elements import Element, Elements, halved, refined, responses, size

KINKED_DEGREE = 14  # Across a kink, higher degrees gain less than shorter elements do.
KINK_SHARE = 0.5  # Of the elements' budget. Two quadratures may agree by chance, so it is not all.
MARKED = 0.25  # Of the largest blame. Halving an element divides a kink's error by about four.


def resolving_details(
    equation: Equation, mesh: Sequence[Elements], bases: ElementBases, tolerance: float
) -> list[Elements]:
    """Each coefficient counts as a load that would sustain the whole solution by itself."""
    kernels, finer = equation.layers.kernels, list(mesh)
    allowed = tolerance / math.sqrt(len(mesh)) / equation.scales.softest
    for contents in equation.details.contents:
        smoothed = cache(lambda own, kernel: Convolution((0, 1), (0, 1), kernel).image(own))
        for number, elements in enumerate(finer):
            kernel, previous = kernels[number % equation.dim], None
            content = smoothed(contents[number % equation.dim], kernel)
            while elements is not previous and size(elements) <= MAX_FUNCTIONS:
                errors = responses(elements, kernel.sigma, bases.missed_by(elements, content))
                previous = elements
                elements = refined(elements, kernel.sigma, errors, allowed, halve=True)
            finer[number] = elements
    return finer


def halved_at_kinks(
    mesh: Sequence[Elements], blames: Sequence[Sequence[float]], error: float, tolerance: float
) -> list[Elements]:
    """If a quadrature's error is too large, halve the elements with much of the blame for it."""
    if error <= KINK_SHARE * tolerance:
        return list(mesh)
    least = MARKED * max(map(max, blames))
    return [
        tuple(
            part
            for element, blame in zip(elements, own, strict=True)
            for part in (_parts(element) if blame >= least else [element])
        )
        if size(elements) <= MAX_FUNCTIONS
        else elements
        for elements, own in zip(mesh, blames, strict=True)
    ]


def _parts(element: Element) -> Elements:
    """Shorter elements, with twice as many nodes in all."""
    interval, degree = element
    if degree <= KINKED_DEGREE:
        return halved((element,))
    return halved(halved((Element(interval, math.ceil(degree / 2)),)))
