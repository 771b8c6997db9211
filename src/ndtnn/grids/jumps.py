"""An operator's Gaussians and kernels on a lattice, by Nyström's method with the hats' weights."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.grids import masks
from ndtnn.grids.convolution import Convolution, stencil_symbol
from ndtnn.grids.cut_cells import CutCells, end_corrected
from ndtnn.grids.exterior import TAIL_SHARE, Exterior
from ndtnn.grids.gaps import bridges
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.linalg.pencil import Map

NOISE = 1e-13  # Of the largest entry of a convolution: the FFT's rounding stays below it.


class Jumps:
    """L u = rates · u − arrivals(weights · u) − the exterior's inflow, at all N nodes.

    `rates` are those of the jumps from each node, and `losses` those that leave the domain.
    """

    def __init__(
        self, problem: GridProblem, lattice: Lattice, cut: CutCells, *, corrects_ends: bool = False
    ) -> None:
        self.problem, self.lattice = problem, lattice
        weights = end_corrected(lattice, cut.weights) if corrects_ends else cut.weights
        self.weights = weights
        self.kernels = kernels = Kernels.of(problem)
        self._stencil = kernels.stencil(lattice)
        self._convolution = Convolution.of_stencil(lattice, self._stencil)
        self._bridges = bridges(
            problem.shape, lattice, cut.weights > 0, self._stencil, kernels.horizon
        )
        if problem.case.exterior is None:
            # A jump that would leave does not take place, which a shift makes differ from one
            # that would arrive from outside.
            self.exterior, self.losses = None, torch.zeros_like(cut.weights)
            self.rates = self._convolved(self._convolution.transposed(), weights).clamp_min(0)
        else:
            self.exterior = Exterior(problem, kernels, lattice, cut, corrects_ends=corrects_ends)
            self.losses = self.exterior.rates
            self.rates = self.arrivals(weights) + self.losses

    def arrivals(self, amounts: Tensor) -> Tensor:
        """Σ_j J(x_i − x_j) amounts_j."""
        return self._convolved(self._convolution, amounts)

    def inflow(self, time: float | None) -> Tensor:
        return self.exterior.inflow(time) if self.exterior else self.losses

    def apply(self, u: Tensor) -> Tensor:
        """A u, which is integrated against the hats."""
        return self.weights * (self.rates * u - self.arrivals(self.weights * u))

    def load(self, time: float | None) -> Tensor:
        """The exterior's part of b."""
        return self.weights * self.inflow(time)

    def symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        """That of L's even part, without a boundary."""
        return self._stencil.sum() - stencil_symbol(self.lattice, self._stencil)(frequencies)

    @cached_property
    def groups(self) -> Tensor:
        """(N,) labels of the groups of nodes that no jump joins, or −1 outside."""
        back = self._convolution.transposed()
        return joined(
            self.lattice, self.weights, lambda w: self.arrivals(w) + self._convolved(back, w)
        )

    def warnings(self) -> list[str]:
        lost = self.kernels.lost(self.lattice) / self.kernels.rate
        if lost <= TAIL_SHARE * self.problem.tolerance:
            return []
        return [
            f"a share {lost:.1e} of the jumps goes round a periodic axis more often than the grid "
            "follows, and is left out; give the kernel a shorter tail"
        ]

    def _convolved(self, convolution: Convolution, amounts: Tensor) -> Tensor:
        (starts, ends), rates = self._bridges
        image = convolution(amounts).index_add_(0, starts, rates * amounts[ends], alpha=-1)
        return image / self.lattice.cell_volume


def joined(lattice: Lattice, weights: Tensor, convolution: Map) -> Tensor:
    """(N,) labels of the domain's pieces, the same for those that a symmetric kernel joins."""
    pieces = masks.pieces(lattice, weights > 0)
    count = int(pieces.max()) + 1
    if count == 1:
        return pieces
    noise = NOISE * float(convolution(weights).max())
    labels, group = pieces.new_full((count + 1,), -1), 0  # The last stands for the outside.
    for first in range(count):
        found = pieces.new_tensor([first] * bool(labels[first] < 0))
        group += len(found)
        while len(found):
            labels[found] = group - 1
            is_reached = convolution(weights * torch.isin(pieces, found)) > noise
            found = pieces[is_reached & (pieces >= 0) & (labels[pieces] < 0)].unique()
    return labels[pieces]
