"""Merging the elements that a front has left behind."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

from ndtnn.spaces.element_bases import ElementBases
from ndtnn.spaces.elements import Element, Elements, size
from ndtnn.tensors.algebra import axis_content, norm
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise

SHARE = 0.05  # Of the elements' budget: what the merged ones may miss of the solution.
WORTHWHILE = 0.8  # A new mesh costs a new space, so an axis must shrink to this share of its size.
ANY_ERROR = 1e3  # A first mesh for this tolerance has only the edges that it cannot do without.
ALIKE = 3  # Neighbours whose lengths differ by more are graded towards something, and stay.


def coarsened(
    mesh: Sequence[Elements], kept: Sequence[Elements], u: Piecewise, tolerance: float
) -> list[Elements]:
    """A mesh that still holds u, and that has all the edges of the `kept` one.

    It lists the axes of the bounding box, or those of each of u's cells.
    """
    allowed, bases = SHARE * tolerance / math.sqrt(len(mesh)), ElementBases(u.device)
    parts = u.parts if len(mesh) > len(u.cells[0]) else [u.joined(allowed)]
    norms = [*map(norm, parts)]
    contents = [
        AxisFunctions(content.panels, content.values * (own / math.hypot(*norms)))
        for part, own in zip(parts, norms, strict=True)
        for content in axis_content(part)
    ]
    coarser = []
    for elements, fixed, content in zip(mesh, kept, contents, strict=True):
        edges, merged, before = {low for (low, _), _ in fixed}, elements, None
        while merged != before:
            merged, before = _merged(merged, edges, content, allowed, bases), merged
        coarser.append(merged if size(merged) <= WORTHWHILE * size(elements) else elements)
    return coarser


def _merged(
    elements: Elements,
    fixed: Collection[float],
    content: AxisFunctions,
    allowed: float,
    bases: ElementBases,
) -> Elements:
    """Some pairs of neighbours as one element each. None of them has a `fixed` edge inside."""
    merged, each = [elements[0]], allowed / math.sqrt(len(elements))
    for left, right in pairwise(elements):
        (low, middle), (start, high) = left.interval, right.interval
        is_alike = 1 / ALIKE <= (middle - low) / (high - start) <= ALIKE
        both = Element((low, high), max(left.degree, right.degree))
        is_free = merged[-1] == left and is_alike and start not in fixed
        if is_free and bases.missed_by((both,), content)[0] <= each:
            merged[-1] = both
        else:
            merged.append(right)
    return tuple(merged)
