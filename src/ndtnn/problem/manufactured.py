"""The data that make a given formula the solution of the local problem."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import (
    Coefficient,
    Datum,
    DerivedFlux,
    DerivedHeating,
    DerivedSource,
    Formula,
    Samples,
)
from ndtnn.problem.domain import Box
from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.landmarks import Landmarks
from ndtnn.problem.formula.places import Places
from ndtnn.problem.formula.tree import Node, number, product_of, sum_of
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True, eq=False)
class Combination(Datum):
    """A function of points and normals, which is sharp where `guide` is."""

    function: Callable[[Tensor, Tensor], Tensor]
    guide: Datum

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return self.function(points, normals)

    def is_timed(self, dim: int) -> bool:
        return self.guide.is_timed(dim)

    def landmarks(self, box: Box, device: torch.device) -> Landmarks:
        return self.guide.landmarks(box, device)

    def places(self, axis: int, interval: Interval, device: torch.device, *, every: bool) -> Places:
        return self.guide.places(axis, interval, device, every=every)


@dataclass(frozen=True)
class Manufactured:
    """The data for the solution `exact`. Each method takes the name of the datum that it makes."""

    dim: int
    exact: Node
    conductivity: Coefficient
    reaction: Coefficient
    capacity: Coefficient = 1.0

    def source(self, name: str) -> Datum:
        """c ∂u/∂t − ∇·(a∇u) + κu."""
        time_axis, a, kappa = self.dim, self.conductivity, self.reaction
        c = self.capacity if time_axis in self.exact.axes else 1.0
        if isinstance(a, float) and isinstance(kappa, float) and isinstance(c, float):
            given = name, self._conducted(), kappa / a
            if time_axis in self.exact.axes:
                return DerivedHeating(*given, c / a)
            return DerivedSource(*given)
        conductivity, reaction, capacity = _datum(a), _datum(kappa), _datum(c)
        if not isinstance(conductivity, Formula):
            raise InputError(
                "it can be derived only if the conductivity is a formula; write it out"
            )

        def values(points: Tensor, normals: Tensor) -> Tensor:
            a, u = differentiate(conductivity.node, points, 1), differentiate(self.exact, points, 2)
            terms = [reaction(points[:, :time_axis], normals) * u.value]
            if time_axis in u.first:
                terms.append(capacity(points[:, :time_axis], normals) * u.first[time_axis])
            terms += [-a.value * d2u for axis, d2u in u.second.items() if axis != time_axis]
            terms += [-da * u.first[axis] for axis, da in a.first.items() if axis in u.first]
            stacked = torch.stack(torch.broadcast_tensors(*terms))
            # Terms that cancel leave only rounding noise, which no surrogate could fit.
            return stacked.sum(0) * (stacked.sum(0).abs() >= NOISE * stacked.abs().sum(0))

        return self._combination(name, values)

    def dirichlet(self, name: str) -> Datum:
        return Formula(name, self.exact)

    def neumann(self, name: str) -> Datum:
        """a ∂u/∂n."""
        if isinstance(self.conductivity, float):
            return DerivedFlux(name, self._conducted())
        a, du_dn = _datum(self.conductivity), DerivedFlux(name, self.exact)
        return self._combination(name, lambda x, n: a(x[:, : self.dim], n) * du_dn(x, n))

    def ambient(self, name: str, transfer: Datum | Samples) -> Datum:
        """u + (a/β) ∂u/∂n."""
        u, flux, beta = self.dirichlet(name), self.neumann(name), _datum(transfer)
        return self._combination(
            name, lambda x, n: u(x, n) + flux(x, n) / beta(x[:, : self.dim], n)
        )

    def _conducted(self) -> Node:
        """a·u, for a constant conductivity a."""
        assert isinstance(self.conductivity, float)
        return product_of([number(self.conductivity), self.exact])

    def _combination(self, name: str, function: Callable[[Tensor, Tensor], Tensor]) -> Datum:
        materials = self.conductivity, self.reaction, self.capacity
        nodes = [c.node for c in materials if isinstance(c, Formula)]
        return Combination(name, function, Formula(name, sum_of([self.exact, *nodes])))


def _datum(coefficient: Coefficient) -> Datum:
    if isinstance(coefficient, Samples):
        raise InputError(f"it cannot be derived from the table in {coefficient.name}; write it out")
    return Formula("", number(coefficient)) if isinstance(coefficient, float) else coefficient
