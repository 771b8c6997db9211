"""Gaussians and kernels beside a fractional part, where each node stands for a whole cell."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids.convolution import Convolution, stencil_symbol
from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.exterior import Exterior
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels

LONGEST = 256  # Cells. To a boundary layer, a longer jump is simply a loss.


class IntegrableParts:
    """L u = rate · u − J ∗ u, on (N,) values."""

    def __init__(self, problem: GridProblem, lattice: Lattice) -> None:
        self.problem, self.lattice, self.kernels = problem, lattice, Kernels.of(problem)
        self._stencil = self.kernels.stencil(lattice)
        self._arrivals = Convolution.of_stencil(lattice, self._stencil)

    def __call__(self, values: Tensor) -> Tensor:
        return self.kernels.rate * values - self._arrivals(values)

    def symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        """That of L's even part, with the jumps that are longer than the lattice as a loss."""
        return self.kernels.rate - stencil_symbol(self.lattice, self._stencil)(frequencies)

    def across_wall(self, frequencies: Tensor) -> Tensor:
        """Likewise for a plane wave, on average over the axes. Both are on the CPU."""
        total = torch.zeros_like(frequencies)
        for axis, spacing in enumerate(self.lattice.spacings):
            rates = (
                self._stencil.movedim(axis, 0).reshape(self._stencil.shape[axis], -1).sum(1).cpu()
            )
            steps = torch.arange(len(rates), device="cpu") - len(rates) // 2
            rates, steps = rates[steps.abs() <= LONGEST], steps[steps.abs() <= LONGEST]
            angles = (frequencies * spacing).clamp_max(torch.pi)[:, None] * steps
            total += 2 * (angles / 2).sin().square() @ rates
            total += (self.kernels.rate - rates.sum()).clamp_min(0)
        return total / self.lattice.dim

    def inflow(self, values: Tensor, nodes: Tensor, time: float | None) -> Tensor:
        """What arrives from all but the `nodes`, of an exterior that has these (N,) values."""
        exterior, shares = self._outside
        corrections = shares.index_put((nodes,), shares[nodes] - 1) * values
        return exterior.inflow(time) + self._arrivals(corrections)

    @cached_property
    def _outside(self) -> tuple[Exterior, Tensor]:
        """The true exterior, and the share of each node's hat that it leaves."""
        cut = cut_cells(self.problem.shape, self.lattice)
        shares = cut.weights / self.lattice.cell_volume
        return Exterior(self.problem, self.kernels, self.lattice, cut), shares
