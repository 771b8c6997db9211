"""Composite Gauss–Legendre quadrature, and the piecewise polynomials that its nodes define."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

Interval = tuple[float, float]


def legendre(x: Tensor, count: int) -> Tensor:
    """The first `count` Legendre polynomials, of unit mean square on [−1, 1]: (…, count)."""
    values = [torch.ones_like(x), x]
    for n in range(1, count - 1):
        values.append(((2 * n + 1) * x * values[n] - n * values[n - 1]) / (n + 1))
    degrees = torch.arange(count, dtype=x.dtype, device=x.device)
    return torch.stack(values[:count], dim=-1) * (2 * degrees + 1).sqrt()


class GaussRule(NamedTuple):
    """A rule on [−1, 1] whose weights sum to one."""

    nodes: Tensor
    weights: Tensor
    transform: Tensor  # node values -> coefficients of `legendre`
    derivative: Tensor  # node values -> node values of the derivative


@cache
def gauss_rule(order: int, device: torch.device) -> GaussRule:
    series = np.polynomial.legendre
    nodes, weights = series.leggauss(order)
    normalised = np.diag(np.sqrt(2 * np.arange(order) + 1))
    transform = series.legval(nodes, normalised) * weights / 2
    derivative = series.legval(nodes, series.legder(normalised)).T @ transform
    # Cached tensors outlive the caller's mode, and inference tensors cannot enter autograd.
    with torch.inference_mode(False):
        arrays = (nodes, weights / 2, transform, derivative)
        return GaussRule(*(torch.tensor(array, device=device) for array in arrays))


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
    def nodes(self) -> Tensor:
        fractions = (self.rule.nodes + 1) / 2
        return torch.lerp(self.edges[:-1, None], self.edges[1:, None], fractions).flatten()

    @cached_property
    def weights(self) -> Tensor:
        return (self.edges.diff()[:, None] * self.rule.weights).flatten()

    def merged(self, other: "Panels", interval: Interval) -> "Panels":
        """Panels on an interval with the edges of both, less those that differ only by rounding."""
        edges = torch.cat([self.edges, other.edges]).clamp(*interval).unique()
        distinct = torch.cat([edges[:1], edges[1:][edges.diff() > 1e-14]])
        return Panels(distinct, max(self.order, other.order))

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
        panel = self.find(x)
        low, high = self.edges[panel], self.edges[panel + 1]
        lagrange = legendre(2 * (x - low) / (high - low) - 1, self.order) @ self.rule.transform
        rows = panel[:, None] * self.order + torch.arange(self.order, device=x.device)
        return torch.nn.functional.embedding_bag(
            rows, values.contiguous(), per_sample_weights=lagrange, mode="sum"
        )

    def differentiate(self, values: Tensor) -> Tensor:
        """(n, m) values at the nodes -> the derivatives at the nodes."""
        blocks = self.rule.derivative @ values.reshape(-1, self.order, values.shape[1])
        return (blocks * (2 / self.edges.diff())[:, None, None]).reshape(values.shape)


Grid = Sequence[Panels]
