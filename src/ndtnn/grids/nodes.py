"""A lattice's `Nodes`, at which the sources and the Neumann values that depend on u are read."""

from abc import abstractmethod
from functools import cache, cached_property

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.line import nodal_values
from ndtnn.linalg.nodes import Nodes
from ndtnn.linalg.sparse import Sparse
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

OUTER = 0.9  # Of a cell. The boundary passes near a node whose hat has less in the domain.


class LatticeNodes(Nodes):
    """`unit` is what the equation's A and b are divided by."""

    def __init__(self, grid: Discretisation, unit: float) -> None:
        self.grid, self.unit = grid, unit
        self.slack = max(grid.lattice.sizes) ** -2.0  # About the lattice's own error.

    def values_of(self, function: Piecewise) -> Tensor:
        return self.values(nodal_values(function)[None])[0]

    def tested(self, values: Tensor, v: Separated) -> Tensor:
        return self.unit * self.load(values) @ nodal_values(Piecewise([v]))

    @abstractmethod
    def read(self, field: Tensor) -> Tensor:
        """(k, N) values of a smooth function at all the lattice's nodes -> (k, Q)."""


class VolumeNodes(LatticeNodes):
    """The source is lumped, as the reaction is: each unknown's is read at its own value of u."""

    def __init__(self, grid: Discretisation, unit: float) -> None:
        super().__init__(grid, unit)
        self._sites, self._smoother = grid.sites(), cache(grid.smoother)
        # A node past a wall continues u, and so has the other sign where u vanishes there.
        is_outer = grid.volumes < OUTER * grid.lattice.cell_volume
        self.slack = self.slack + self.values(is_outer[None].double())

    def points(self) -> Tensor:
        return self._sites.points if self._sites else self.grid.points

    def values(self, block: Tensor) -> Tensor:
        return block[:, self._sites.owners] if self._sites else block

    def load(self, values: Tensor) -> Tensor:
        return self.grid.loads(self._by_unknown(values) * self._weights)

    def integral(self, values: Tensor) -> Tensor:
        return self._by_unknown(values) @ self.grid.volumes

    def smoothed(self, values: Tensor, width: float, target: Nodes) -> Tensor:
        assert isinstance(target, LatticeNodes)
        amounts = values.new_zeros(len(values), self.grid.lattice.count)
        amounts.index_add_(1, self.grid.numbers, self._by_unknown(values) * self.grid.volumes)
        return target.read(torch.stack([*map(self._smoother(width), amounts)]))

    def read(self, field: Tensor) -> Tensor:
        return self.values(field[:, self.grid.numbers])

    @cached_property
    def _weights(self) -> Tensor:
        return self.grid.weights / self.unit

    def _by_unknown(self, values: Tensor) -> Tensor:
        if not (sites := self._sites):
            return values
        sums = values.new_zeros(len(values), len(self.grid.weights))
        return sums.index_add_(1, sites.owners, sites.shares * values)


class RuleNodes(LatticeNodes):
    """The quadrature on one Neumann rule's boundary, where u is multilinear in each cell."""

    def __init__(self, grid: Discretisation, unit: float, rule: int) -> None:
        super().__init__(grid, unit)
        boundary, count = cut_cells(grid.problem.shape, grid.lattice).boundary, grid.lattice.count
        is_own = boundary.rules == rule
        self._points, self._weights = boundary.points[is_own], boundary.weights[is_own]
        rows = torch.arange(len(self._points), device=is_own.device)[:, None]
        self._hats = Sparse.summed(rows, *grid.lattice.stencil(self._points), (len(rows), count))
        # A node that a jump has split stands for the mean of its unknowns.
        shares = grid.weights / grid.numbers.bincount(grid.weights)[grid.numbers]
        unknowns = torch.arange(len(shares), device=shares.device)
        self._reading = self._hats @ Sparse(grid.numbers, unknowns, shares, (count, len(shares)))

    def points(self) -> Tensor:
        return self._points

    def values(self, block: Tensor) -> Tensor:
        return torch.stack([*map(self._reading, block)])

    def load(self, values: Tensor) -> Tensor:
        amounts = values * self._weights * (self.grid.neumann_gain / self.unit)
        return self.grid.loads(torch.stack([*map(self._reading.transposed, amounts)]))

    def integral(self, values: Tensor) -> Tensor:
        return values @ self._weights

    def smoothed(self, values: Tensor, width: float, target: Nodes) -> Tensor:
        raise TypeError("only the domain's nodes smooth")

    def read(self, field: Tensor) -> Tensor:
        return torch.stack([*map(self._hats, field)])
