"""Composite Gauss–Legendre quadrature, and the piecewise polynomials that its nodes define."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import groupby, pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import check_time

Interval = tuple[float, float]

GRADING = 4.0  # On panels graded by this ratio, order 16 holds a power of the distance to 1e-8.
SAME_EDGE = 1e-14  # Edges that are closer, in an interval of length one, differ only by rounding.
COORDINATES_AT_ONCE = 2**12  # Of several axes. Their polynomials then still fit in the cache.


def legendre(x: Tensor, count: int) -> Tensor:
    """The first `count` Legendre polynomials, of unit mean square on [−1, 1]: (…, count)."""
    values = [torch.ones_like(x), x]
    for n in range(1, count - 1):
        older = values[n - 1] * (-n / (n + 1))
        values.append(older.addcmul_(x, values[n], value=(2 * n + 1) / (n + 1)))
    degrees = torch.arange(count, dtype=x.dtype, device=x.device)
    return torch.stack(values[:count], dim=-1) * (2 * degrees + 1).sqrt()


def chebyshev(x: Tensor, count: int) -> Tensor:
    """The first `count` Chebyshev polynomials at (N,) points: (count, N).

    T_{n+k} = 2 T_n T_k − T_{n−k} doubles their number with each step.
    """
    values = torch.stack([torch.ones_like(x), x])
    while (n := len(values) - 1) < count - 1:
        k = min(n, count - 1 - n)
        values = torch.cat([values, 2 * values[n] * values[1 : k + 1] - values[n - k : n].flip(0)])
    return values[:count]


class GaussRule(NamedTuple):
    """A rule on [−1, 1] whose weights sum to one."""

    nodes: Tensor
    weights: Tensor
    transform: Tensor  # node values -> coefficients of `legendre`
    derivative: Tensor  # node values -> node values of the derivative


@cache
def gauss_rule(order: int, device: torch.device) -> GaussRule:
    check_time(10 * order**3)
    series = np.polynomial.legendre
    nodes, weights = series.leggauss(order)
    normalised = np.diag(np.sqrt(2 * np.arange(order) + 1))
    transform = series.legval(nodes, normalised) * weights / 2
    derivative = series.legval(nodes, series.legder(normalised)).T @ transform
    # Cached tensors outlive the caller's mode, and inference tensors cannot enter autograd.
    with torch.inference_mode(False):
        arrays = (nodes, weights / 2, transform, derivative)
        return GaussRule(*(torch.tensor(array, device=device) for array in arrays))


@cache
def _chebyshev_transform(order: int, device: torch.device) -> Tensor:
    """Values at the Gauss nodes -> coefficients of `chebyshev`."""
    nodes = np.polynomial.legendre.leggauss(order)[0]
    matrix = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, order - 1))
    with torch.inference_mode(False):
        return torch.tensor(matrix, device=device)


@dataclass(frozen=True, eq=False)
class Panels:
    """One axis cut at `edges`, with `order` Gauss nodes on each panel.

    Values at the nodes stand for the polynomials that interpolate them, panel by panel.
    """

    edges: Tensor
    order: int = 16

    @classmethod
    def covering(
        cls, breaks: Sequence[float], width: float, order: int, device: torch.device
    ) -> "Panels":
        """Panels no wider than `width` that have every one of `breaks` as an edge."""
        edges = [breaks[0]]
        for low, high in pairwise(breaks):
            count = max(1, math.ceil((high - low) / width - 1e-9))
            edges += [*np.linspace(low, high, count + 1)[1:]]
        return cls(torch.tensor(edges, dtype=torch.float64, device=device), order)

    @property
    def rule(self) -> GaussRule:
        return gauss_rule(self.order, self.edges.device)

    @cached_property
    def interval(self) -> Interval:
        return float(self.edges[0]), float(self.edges[-1])

    @cached_property
    def key(self) -> Hashable:
        """The same for equal panels."""
        return self.order, *self.edges.tolist()

    @cached_property
    def nodes(self) -> Tensor:
        fractions = (self.rule.nodes + 1) / 2
        return torch.lerp(self.edges[:-1, None], self.edges[1:, None], fractions).flatten()

    @cached_property
    def weights(self) -> Tensor:
        return (self.edges.diff()[:, None] * self.rule.weights).flatten()

    def merged(self, other: "Panels", interval: Interval) -> "Panels":
        """Panels on an interval with the edges of both, less those that differ only by rounding."""
        known = self._overlap(other).merges  # The same panels keep their stencils.
        if interval not in known:
            with torch.inference_mode(False):  # As for `gauss_rule`.
                known[interval] = self._merged(other, interval)
        return known[interval]

    def _merged(self, other: "Panels", interval: Interval) -> "Panels":
        low, high = interval
        edges = torch.cat([self.edges, other.edges]).unique()
        edges = edges[(edges > low + SAME_EDGE) & (edges < high - SAME_EDGE)]
        edges = torch.cat([edges.new_tensor([low]), edges, edges.new_tensor([high])])
        distinct = torch.cat([edges[:1], edges[1:][edges.diff() > SAME_EDGE]])
        return Panels(distinct, max(self.order, other.order))

    def scaled(self, origin: float, length: float) -> "Panels":
        """The panels in the coordinate (x − origin) / length. Axes that share panels still do."""
        if (origin, length) not in self._scalings:
            with torch.inference_mode(False):  # As for `gauss_rule`.
                self._scalings[origin, length] = Panels((self.edges - origin) / length, self.order)
        return self._scalings[origin, length]

    @cached_property
    def _scalings(self) -> dict[tuple[float, float], "Panels"]:
        return {}

    def span(self, interval: Interval) -> slice:
        """The nodes in an interval whose ends are edges."""
        return slice(*torch.searchsorted(self.nodes, self.nodes.new_tensor(interval)).tolist())

    def mask(self, interval: Interval) -> Tensor:
        """(n,) ones at the nodes in an interval whose ends are edges, and zeros elsewhere."""
        return ((self.nodes > interval[0]) & (self.nodes < interval[1])).to(self.nodes.dtype)

    def find(self, x: Tensor) -> Tensor:
        """The index of the panel that holds each x; the end panels extend outwards."""
        return torch.searchsorted(self.edges[1:-1], x.detach().contiguous(), right=True)

    def interpolate(self, values: Tensor, x: Tensor) -> Tensor:
        """(n, m) values at the nodes -> (N, m) values at the N points x."""
        return self._combine(values, *self._stencil(x))

    def resample(self, values: Tensor, other: "Panels") -> Tensor:
        """(n, m) values at the nodes -> the values at the nodes of other panels."""
        if other is self:
            return values
        if not (known := self._overlap(other)).stencil:
            with torch.inference_mode(False):  # As for `gauss_rule`.
                known.stencil = self._stencil(other.nodes)
        return self._combine(values, *known.stencil)

    def differentiate(self, values: Tensor) -> Tensor:
        """(n, m) values at the nodes -> the derivatives at the nodes."""
        blocks = self.rule.derivative @ values.reshape(-1, self.order, values.shape[1])
        return (blocks / self._half_widths).reshape(values.shape)

    @cached_property
    def _half_widths(self) -> Tensor:
        with torch.inference_mode(False):  # As for `gauss_rule`.
            return self.edges.diff()[:, None, None] / 2

    def _overlap(self, other: "Panels") -> "_Overlap":
        overlaps = _OVERLAPS.get(_OVERLAPS_OUTSIDE_SOLVES)
        if (own := overlaps.get(self)) is None:
            own = overlaps.setdefault(self, WeakKeyDictionary())
        return own.get(other) or own.setdefault(other, _Overlap())

    def _stencil(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's panel, and the (N, order) weights of that panel's nodes."""
        panel = self.find(x)
        low, high = self.edges[panel], self.edges[panel + 1]
        polynomials = chebyshev(2 * (x - low) / (high - low) - 1, self.order)
        return panel, polynomials.T @ _chebyshev_transform(self.order, x.device)

    def _combine(self, values: Tensor, panel: Tensor, weights: Tensor) -> Tensor:
        check_time()
        if len(self.edges) == 2:
            return weights @ values
        rows = panel[:, None] * self.order + torch.arange(self.order, device=panel.device)
        if weights.requires_grad:  # The fused sum below has no second derivative.
            return (weights[:, None] @ values[rows])[:, 0]
        return torch.nn.functional.embedding_bag(
            rows, values.contiguous(), per_sample_weights=weights, mode="sum"
        )


Grid = Sequence[Panels]


@dataclass
class _Overlap:
    """What some panels have computed about others. It is kept while both exist."""

    merges: dict[Interval, Panels] = field(default_factory=dict)
    stencil: tuple[Tensor, Tensor] | None = None


_Overlaps = WeakKeyDictionary[Panels, WeakKeyDictionary[Panels, _Overlap]]
_OVERLAPS, _OVERLAPS_OUTSIDE_SOLVES = ContextVar[_Overlaps]("overlaps"), _Overlaps()


@contextmanager
def temporary_stencils() -> Iterator[None]:
    """Drop a solve's stencils when it ends. They take ten times the memory of a small solution."""
    token = _OVERLAPS.set(_Overlaps())
    try:
        yield
    finally:
        _OVERLAPS.reset(token)


def unified(grid: Grid) -> Grid:
    """The grid with one object for equal panels.

    Work is shared among equal panels, which changes its rounding. That must be the same for a
    function that was read from a file, whose axes share no objects.
    """
    first: dict[Hashable, Panels] = {}
    return [first.setdefault(panels.key, panels) for panels in grid]


def alike_runs(kinds: Sequence[Hashable], points: Tensor) -> Iterator[tuple[range, Tensor]]:
    """Runs of axes of one kind, with their coordinates of (N, d) points, one axis after another.

    At a few points a call costs more than its arithmetic, so a run should be served by one call.
    """
    start, most = 0, max(1, COORDINATES_AT_ONCE // max(len(points), 1))
    for _, run in groupby(kinds):
        stop = start + len(list(run))
        for first in range(start, stop, most):
            axes = range(first, min(first + most, stop))
            yield axes, points[:, first : axes.stop].T.flatten()
        start = stop


def interpolated(grid: Grid, bases: Sequence[Tensor], points: Tensor) -> Iterator[Tensor]:
    """For each axis in turn, the (N, m) values of its basis at (N, d) points."""
    for axes, x in alike_runs(unified(grid), points):
        panels, shape = grid[axes.start], (len(axes), len(points))
        stencils = (part.unflatten(0, shape) for part in panels._stencil(x))
        yield from map(panels._combine, bases[axes.start : axes.stop], *stencils)


def graded_edges(centres: Tensor, finest: float, interval: Interval) -> Tensor:
    """Edges in a part of the unit interval, at growing distances from the sorted centres."""
    levels = centres.new_tensor(range(math.ceil(-math.log(finest, GRADING))))
    offsets, gaps = (
        finest * GRADING**levels,
        torch.nn.functional.pad(centres.diff(), (1, 1), value=3),
    )
    below = (centres[:, None] - offsets)[offsets < gaps[:-1, None] / 3]
    above = (centres[:, None] + offsets)[offsets < gaps[1:, None] / 3]
    edges = torch.cat([below, above])
    return edges[(edges > interval[0]) & (edges < interval[1])]


def common_grid(first: Grid, second: Grid) -> Grid:
    """A grid on the first one's box that holds the functions of both exactly."""
    merged = cache(lambda a, b: a if a is b else a.merged(b, a.interval))
    return [merged(a, b) for a, b in zip(first, second, strict=True)]
