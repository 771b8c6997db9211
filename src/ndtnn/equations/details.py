"""The jumps and peaks in x of the sources that depend on u, which no load of the equation shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.equations.sharp_places import sharp_along
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval, Panels, legendre

SHORTEST = 1e-10  # Of an axis: no quadrature needs a shorter panel.


@dataclass(frozen=True, eq=False)
class Details:
    """`contents` has the `axis_content` of each of those sources' coefficients, on the unit box.

    Nodes integrate the coefficients to the relative `tolerance`, whatever the elements are.
    """

    contents: Sequence[Sequence[AxisFunctions]] = ()
    tolerance: float = 0.0
    is_rough: bool = False  # Whether a coefficient is left out, since its jump moves or is oblique.
    damping: float = 0.0  # The reaction that the sources act like at first, in the problem's units.
    core_damping: float = 0.0  # The same where u is 0, for sources that may saturate.

    def cuts(self, axis: int, interval: Interval, count: int) -> list[float]:
        """Where to cut an interval, so that `count` Gauss nodes resolve each piece."""
        low, high = interval
        if high - low < SHORTEST or all(
            _misfit(own[axis], interval, count) <= self.tolerance for own in self.contents
        ):
            return []
        inside = [x for x in self._places[axis] if low + SHORTEST < x < high - SHORTEST]
        cut = inside[len(inside) // 2] if inside else (low + high) / 2
        return [*self.cuts(axis, (low, cut), count), cut, *self.cuts(axis, (cut, high), count)]

    @cached_property
    def _places(self) -> list[list[float]]:
        axes = zip(*self.contents, strict=True)
        return [sorted(x for content in axis for x in sharp_along(content)) for axis in axes]


def _misfit(content: AxisFunctions, interval: Interval, count: int) -> float:
    """What a polynomial with so many coefficients misses on the interval, relative and in L¹."""
    (low, high), whole = interval, content.panels
    panels = whole.merged(Panels(whole.edges[:1], count), interval)
    values, weights = content(panels.nodes), panels.weights
    polynomials = legendre(2 * (panels.nodes - low) / (high - low) - 1, count)
    rest = values - polynomials @ (polynomials.T * weights / (high - low) @ values)
    return float(_mass(rest, weights) / _mass(content.values, whole.weights))


def _mass(values: Tensor, weights: Tensor) -> Tensor:
    return weights @ torch.linalg.vector_norm(values, dim=1)
