"""Laplacians and drifts beside a fractional part, by differences of high order.

Those of second order would move the wall by an amount that depends on its direction.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.pencil import Map
from ndtnn.problem.operators import Advection, Drift, Laplacian, Transport

WIDEST = 3  # Cells that a term reaches.


class Difference(NamedTuple):
    """Σ_k weights_k u(j + first + k), at unit spacing."""

    first: int
    weights: tuple[float, ...]

    def __call__(self, values: Tensor, axis: int) -> Tensor:
        """Every axis wraps round, so the results near a closed end mean nothing."""
        total, size = torch.zeros_like(values), values.shape[axis]
        for step, weight in enumerate(self.weights, self.first):
            cut = step % size
            for start, source, count in ((0, cut, size - cut), (size - cut, 0, cut)):
                shifted = values.narrow(axis, source, count)
                total.narrow(axis, start, count).add_(shifted, alpha=weight)
        return total

    def transposed(self) -> "Difference":
        return Difference(1 - self.first - len(self.weights), self.weights[::-1])

    def symbol(self, angles: Tensor) -> Tensor:
        """The weights sum to zero, so exp(iθk) − 1 serves, and keeps a small θ's digits."""
        steps = enumerate(self.weights, self.first)
        return torch.stack([weight * torch.expm1(1j * k * angles) for k, weight in steps]).sum(0)


STAGGERED = Difference(-1, (1 / 24, -9 / 8, 9 / 8, -1 / 24))  # The slope at j + ½.
CENTRAL = Difference(-2, (1 / 12, -2 / 3, 0, 2 / 3, -1 / 12))  # It is never above the staggered.
CARRIED = Difference(-3, (-1 / 60, 3 / 20, -3 / 4, 0, 3 / 4, -3 / 20, 1 / 60))
THIRD = Difference(-1, (-1, 3, -3, 1))
UPWINDING = 1 / 60  # Times |b| THIRDᵀ THIRD, it turns CARRIED into the upwind rule of fifth order.


class Term(NamedTuple):
    """outer(coefficient · inner(u)). Each is a difference and its axis, or else absent."""

    outer: tuple[Difference, int] | None
    coefficient: Tensor
    inner: tuple[Difference, int] | None

    def __call__(self, values: Tensor) -> Tensor:
        values = self.coefficient * (self.inner[0](values, self.inner[1]) if self.inner else values)
        return self.outer[0](values, self.outer[1]) if self.outer else values


@dataclass(frozen=True)
class Differences:
    """The `terms` act on values in the lattice's shape. The `squares` are those that are Dᵀ c D."""

    lattice: Lattice
    terms: Sequence[Term]
    squares: Sequence[Term]

    @classmethod
    def of(
        cls, problem: GridProblem, lattice: Lattice, means: Callable[[Map, Lattice], Tensor]
    ) -> "Differences":
        """`means` gives a function's (N,) means over the cells of a lattice that may be shifted."""
        case, spacings = problem.case, lattice.spacings
        terms, squares = list[Term](), list[Term]()

        def at_nodes(function: Map) -> Tensor:
            return means(function, lattice).view(lattice.sizes)

        def add_square(difference: Difference, axis: int, coefficient: Tensor) -> None:
            squares.append(Term((difference.transposed(), axis), coefficient, (difference, axis)))

        def entry(row: int, column: int) -> Map:
            return lambda points: problem.diffusivity(points)[:, row, column]

        def velocity(kind: type[Drift], axis: int) -> Map:
            return lambda points: problem.velocity(kind, points)[:, axis]

        for axis, spacing in enumerate(spacings):
            if case.has(Laplacian):
                conductances = _harmonic_means(entry(axis, axis), lattice, axis, means)
                add_square(STAGGERED, axis, conductances / spacing**2)
            if case.has(Drift):
                speeds = at_nodes(velocity(Drift, axis)).abs() / spacing
                add_square(THIRD, axis, UPWINDING * (speeds + speeds.roll(-1, axis)) / 2)
            for kind in filter(case.has, (Advection, Transport)):
                rates, slope = at_nodes(velocity(kind, axis)) / spacing, (CARRIED, axis)
                terms.append(
                    Term(None, rates, slope) if kind is Advection else Term(slope, rates, None)
                )
        entries = {e[:2] for p in case.operator if isinstance(p, Laplacian) for e in p.entries}
        for row, column in permutations(range(lattice.dim), 2):
            if (min(row, column), max(row, column)) in entries:
                coefficient = at_nodes(entry(row, column)) / (spacings[row] * spacings[column])
                terms.append(Term((CENTRAL.transposed(), row), coefficient, (CENTRAL, column)))
        return cls(lattice, terms + squares, squares)

    def __call__(self, values: Tensor) -> Tensor:
        """(N,) -> (N,)."""
        image = torch.zeros_like(values)
        for term in self.terms:
            image += term(values.view(self.lattice.sizes)).flatten()
        return image

    def diagonal(self, nodes: Tensor) -> Tensor:
        """About that of the `squares`, at some nodes."""
        total = torch.zeros(len(nodes), dtype=torch.float64, device=nodes.device)
        for _, coefficient, inner in self.squares:
            assert inner
            squared = Difference(inner[0].first, tuple(w * w for w in inner[0].weights))
            total += squared.transposed()(coefficient, inner[1]).flatten()[nodes]
        return total

    def symbol(self, frequencies: Sequence[Tensor], nodes: Tensor) -> Tensor:
        """That of the `squares`, with the coefficients' means over some nodes."""
        total = frequencies[0].new_zeros(())
        for _, coefficient, inner in self.squares:
            assert inner
            angles = frequencies[inner[1]] * self.lattice.spacings[inner[1]]
            total = total + coefficient.flatten()[nodes].mean() * inner[0].symbol(angles).abs() ** 2
        return total


def _harmonic_means(
    conductivity: Map, lattice: Lattice, axis: int, means: Callable[[Map, Lattice], Tensor]
) -> Tensor:
    """Between each node and the next along an axis, where materials conduct in series."""
    origin = list(lattice.origin)
    origin[axis] += lattice.spacings[axis] / 2
    tiny = torch.finfo(torch.float64).tiny ** 0.5
    resistances = means(lambda x: 1 / (conductivity(x) + tiny), replace(lattice, origin=(*origin,)))
    return resistances.reciprocal().nan_to_num(posinf=0).view(lattice.sizes)
