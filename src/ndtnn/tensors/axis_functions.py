"""Functions of one variable, as piecewise polynomials."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from torch import Tensor

from ndtnn.tensors.quadrature import Interval, Panels, legendre, unified


@dataclass(frozen=True, eq=False)
class AxisFunctions:
    """m functions, by their (n, m) values at the nodes of `panels`.

    Integrals of them are exact, unless they are `sampled`: then the panels are a prescribed
    quadrature rule, and every integral is taken by that rule.
    """

    panels: Panels
    values: Tensor
    sampled: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        """(N,) -> (N, m)."""
        return self.panels.interpolate(self.values, x)

    def on(self, panels: Panels) -> Tensor:
        """The values at the nodes of other panels."""
        return self.panels.resample(self.values, panels)

    def one(self) -> "AxisFunctions":
        """The constant 1, on the same panels."""
        return replace(self, values=self.values.new_ones(len(self.values), 1))

    def derivatives(self) -> "AxisFunctions":
        return replace(self, values=self.panels.differentiate(self.values))

    def at_edges(self) -> tuple[Tensor, Tensor]:
        """The (panels, m) limits at each panel's low end, and at its high end."""
        order = self.panels.order
        ends = legendre(self.values.new_tensor([-1, 1]), order) @ self.panels.rule.transform
        low, high = (ends @ self.values.unflatten(0, (-1, order))).unbind(1)
        return low, high

    def within(self, interval: Interval) -> "AxisFunctions":
        """The functions on an interval whose ends are edges."""
        if interval == self.panels.interval:
            return self
        rows, order = self.panels.span(interval), self.panels.order
        edges = self.panels.edges[rows.start // order : rows.stop // order + 1]
        return replace(self, panels=Panels(edges, order), values=self.values[rows])

    @property
    def interval(self) -> Interval:
        return self.panels.interval


class Combinations(NamedTuple):
    """Functions as combinations of a `basis`, which are the basis itself without `weights`."""

    basis: AxisFunctions
    weights: Tensor | None = None

    def of(self, images: Tensor) -> Tensor:
        """The functions' images under a linear map, from those of the basis."""
        return images if self.weights is None else images @ self.weights


def in_shared_bases(axes: Sequence[AxisFunctions], maps: Sequence[Hashable]) -> list[Combinations]:
    """Each axis's functions, in the bases on which the axes' linear `maps` cost least.

    Axes with the same panels and map share the Lagrange polynomials of the nodes, if those are
    fewer than their functions together.
    """
    grid = unified([own.panels for own in axes])
    kinds = list(zip(grid, (own.sampled for own in axes), maps, strict=True))
    counts = Counter[Hashable]()
    for kind, own in zip(kinds, axes, strict=True):
        counts[kind] += own.values.shape[1]

    @cache
    def lagrange(panels: Panels, sampled: bool) -> AxisFunctions:
        return AxisFunctions(panels, panels.nodes.new_ones(len(panels.nodes)).diag(), sampled)

    return [
        Combinations(lagrange(*kind[:2]), own.values)
        if counts[kind] > len(own.values)
        else Combinations(own)
        for kind, own in zip(kinds, axes, strict=True)
    ]
