"""Preconditioners for L + V + κ + shift · c: waves, scaled down where the diagonal is high."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids.convolution import Symbol, crossed, fast_size
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.transforms import Transform
from ndtnn.grids.walls.differences import CARRIED, Differences
from ndtnn.linalg.pencil import Map, Subspace


@dataclass(frozen=True, eq=False)
class Preconditioners:
    """The tensors are (n,) values at the `nodes`, and not integrals."""

    lattice: Lattice
    nodes: Tensor
    jumps: Symbol
    differences: Differences
    potential: Tensor
    reactions: Tensor  # None is negative.
    capacities: Tensor
    capacity: float  # Their mean, without what modes add at the wall.
    drainage: float  # The rate at which a constant decays on a torus, where the symbol has none.

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        """The box's sines, and the nodes themselves where the diagonal is above the sines' own."""
        volume, (scales, shares, diagonal) = self.lattice.cell_volume, self._split(shift)
        stiffness = self._symbol(self._transform.frequencies)
        waves = self._transform.subspace(volume * stiffness, volume * self.capacity, scales)
        rows = shares.nonzero()[:, 0]
        shares, masses = shares[rows], volume * self.capacities[rows]

        def add_to(vector: Tensor, weights: Tensor) -> None:
            vector[rows] += shares * weights

        stiffness = volume * diagonal[rows] - shift * masses
        return waves, Subspace(lambda residual: shares * residual[rows], add_to, stiffness, masses)

    def carried(self, velocity: Sequence[float], shift: complex) -> Map:
        """About the inverse under a uniform drift, by the FFT on a torus around the lattice."""
        lattice, axes = self.lattice, list(enumerate(self.lattice.sizes))
        periods = [size if axis in lattice.periodic else fast_size(size) for axis, size in axes]
        angles = crossed([2 * math.pi * _fractions(period, self.nodes) for period in periods])
        frequencies = [own / h for own, h in zip(angles, lattice.spacings, strict=True)]
        rates = [b / h for b, h in zip(velocity, lattice.spacings, strict=True)]
        # What goes round the torus must decay on its way, since in truth it has left.
        leaving = sum(
            abs(rates[axis]) / size for axis, size in axes if axis not in lattice.periodic
        )
        symbol = self._symbol(frequencies) + (leaving + shift * self.capacity + 0j)
        symbol = sum(
            (b * CARRIED.symbol(own) for b, own in zip(rates, angles, strict=True)), symbol
        )
        scales, shares, diagonal = self._split(abs(shift), math.hypot(*rates))
        inner = tuple(slice(size) for size in lattice.sizes)

        def inverse(residual: Tensor) -> Tensor:
            values = residual.new_zeros(math.prod(lattice.sizes))
            values = values.index_copy_(0, self.nodes, scales * residual).view(lattice.sizes)
            solved = torch.fft.ifftn(torch.fft.fftn(values, periods) / symbol)[inner].flatten()
            solved = scales * (solved if residual.is_complex() else solved.real)[self.nodes]
            found: Tensor = (solved + shares.square() / diagonal * residual) / lattice.cell_volume
            return found

        return inverse

    def _split(self, shift: float, crossing: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """The waves' scales, the nodes' own, and the diagonal that the two make up together."""
        pointwise = self.reactions + shift * self.capacities
        level = float(self.reactions.mean()) + shift * self.capacity
        diagonal = self._diagonal + crossing + pointwise + self.potential
        shares = ((pointwise - level).clamp_min(0) + self.potential) / diagonal
        usual = float(self._diagonal.mean()) + crossing + level
        return (usual / diagonal * (1 - shares)).sqrt(), shares.sqrt(), diagonal

    def _symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        """That of the symmetric part, with the coefficients' means."""
        total = self.jumps(frequencies) + self.differences.symbol(frequencies, self.nodes)
        total.view(-1)[0] += self.drainage
        return total + self.reactions.mean()

    @cached_property
    def _diagonal(self) -> Tensor:
        return self.jumps(self._transform.frequencies).mean() + self.differences.diagonal(
            self.nodes
        )

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.lattice, self.nodes, [(True, True)] * self.lattice.dim)


def _fractions(period: int, like: Tensor) -> Tensor:
    fractions: Tensor = torch.fft.fftfreq(period, dtype=torch.float64, device=like.device)
    return fractions
