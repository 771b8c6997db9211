"""The data that make a given formula the solution of the local problem."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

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
from ndtnn.problem.diffusivities import Entry
from ndtnn.problem.domain import Box
from ndtnn.problem.formula.derivatives import derivative, times
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.landmarks import Landmarks
from ndtnn.problem.formula.places import Places
from ndtnn.problem.formula.tree import Node, negative, number, product_of, sum_of
from ndtnn.problem.operators import Advection, Drift, Laplacian, OperatorPart, Transport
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


@dataclass(frozen=True, eq=False)
class CancellingSum(Formula):
    """A formula that is the sum of these terms, which may cancel."""

    terms: Sequence[Node]

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        return _cancelled([evaluate(term, points) for term in self.terms])

    def cuts(self, dim: int) -> None:
        return None


# A formula, times a coefficient that need not be one.
Product = tuple[Coefficient, Node]


@dataclass(frozen=True)
class Manufactured:
    """The data for the solution `exact`. Each method takes the name of the datum that it makes.

    The `operator` has only Laplacians and drifts. The paper's model is that of one Laplacian.
    """

    dim: int
    exact: Node
    conductivity: Coefficient
    reaction: Coefficient
    capacity: Coefficient = 1.0
    operator: Sequence[OperatorPart] = (Laplacian(1.0),)

    def source(self, name: str) -> Datum:
        """c ∂u/∂t − ∇·(a ν ∇u) + b·∇u + ∇·(b u) + κu."""
        time_axis, a, kappa, u = self.dim, self._uniform, self.reaction, self.exact
        c = self.capacity if time_axis in u.axes else 1.0
        if a and isinstance(kappa, float) and isinstance(c, float):
            given = name, product_of([number(a), u]), kappa / a
            return DerivedHeating(*given, c / a) if time_axis in u.axes else DerivedSource(*given)
        terms = [(kappa, u), (c, derivative(u, time_axis))]
        for axis in range(self.dim):
            for factors, node in self._flux(axis):
                flux = times(*map(_differentiable, factors), node)
                terms.append((-1.0, derivative(flux, axis)))
            for part in self.operator:
                if isinstance(part, Advection):
                    slope = times(number(part.weight), derivative(u, axis))
                    terms.append((part.velocity[axis], slope))
        return self._sum(name, terms)

    def dirichlet(self, name: str) -> Datum:
        return Formula(name, self.exact)

    def neumann(self, name: str) -> Datum:
        """(a ν ∇u − b u)·n, for the b of `transport`."""
        if self._uniform:
            return DerivedFlux(name, product_of([number(self._uniform), self.exact]))
        _datum(self.conductivity)  # A table is refused now, and not when it is first read.

        @cache
        def along(axis: int) -> list[tuple[list[Datum], Node]]:
            return [([*map(_datum, factors)], node) for factors, node in self._flux(axis)]

        def values(points: Tensor, normals: Tensor) -> Tensor:
            flux = points.new_zeros(len(points))
            for normal in filter(None, normals.unique().tolist()):
                on_face = normals == normal
                x, n = points[on_face], normals[on_face]
                terms = [
                    math.prod((f(x[:, : self.dim], n) for f in factors), start=evaluate(node, x))
                    for factors, node in along(abs(normal) - 1)
                ]
                flux[on_face] = n.sign() * _cancelled(terms)
            return flux

        return self._combination(name, values)

    def ambient(self, name: str, transfer: Datum | Samples) -> Datum:
        """u + flux/β."""
        u, flux, beta = self.dirichlet(name), self.neumann(name), _datum(transfer)
        return self._combination(
            name, lambda x, n: u(x, n) + flux(x, n) / beta(x[:, : self.dim], n)
        )

    @cached_property
    def _uniform(self) -> float | None:
        """a ν, if that is one number and there is no drift."""
        plain = [p.weight for p in self.operator if isinstance(p, Laplacian) and not p.entries]
        if isinstance(self.conductivity, float) and len(plain) == len(self.operator):
            return self.conductivity * sum(plain)
        return None

    def _flux(self, axis: int) -> Iterator[tuple[list[Coefficient], Node]]:
        """The terms of a ν ∇u − b u along an axis: each is a formula times some coefficients."""
        for part in self.operator:
            weight = number(part.weight)
            if isinstance(part, Transport):
                yield [part.velocity[axis]], negative(times(weight, self.exact))
            if isinstance(part, Laplacian):
                for row, column, nu in part.entries or [Entry(axis, axis, 1.0)]:
                    if axis in (row, column):
                        slope = derivative(self.exact, row + column - axis)
                        yield [self.conductivity, nu], times(weight, slope)

    def _sum(self, name: str, terms: Sequence[Product]) -> Datum:
        """If all coefficients are formulas, so is the sum, and it may be separated exactly."""
        data = [(_datum(coefficient), node) for coefficient, node in terms]
        nodes = [times(f.node, node) for f, node in data if isinstance(f, Formula)]
        if len(nodes) == len(data):
            return CancellingSum(name, sum_of(nodes), nodes)
        return self._combination(
            name,
            lambda x, n: _cancelled([f(x[:, : self.dim], n) * evaluate(v, x) for f, v in data]),
        )

    def _combination(self, name: str, function: Callable[[Tensor, Tensor], Tensor]) -> Datum:
        coefficients = [self.conductivity, self.reaction, self.capacity]
        for part in self.operator:
            coefficients += part.velocity if isinstance(part, Drift) else ()
            coefficients += [e.value for e in part.entries] if isinstance(part, Laplacian) else ()
        nodes = dict.fromkeys(c.node for c in coefficients if isinstance(c, Formula))
        return Combination(name, function, Formula(name, sum_of([self.exact, *nodes])))


def _cancelled(terms: Sequence[Tensor]) -> Tensor:
    """The sum. Terms that cancel leave only rounding noise, which no surrogate could fit."""
    stacked = torch.stack(list(terms))
    return stacked.sum(0) * (stacked.sum(0).abs() >= NOISE * stacked.abs().sum(0))


def _datum(coefficient: Coefficient) -> Datum:
    if isinstance(coefficient, Samples):
        raise InputError(f"it cannot be derived from the table in {coefficient.name}; write it out")
    return Formula("", number(coefficient)) if isinstance(coefficient, float) else coefficient


def _differentiable(coefficient: Coefficient) -> Node:
    if not isinstance(datum := _datum(coefficient), Formula):
        key = datum.name.rpartition(": ")[2]
        raise InputError(f"it can be derived only if the {key} is a formula; write it out")
    return datum.node
