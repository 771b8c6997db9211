"""Integrals of a function that may jump within cells."""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.grids.elements.mesh import Mesh, hats
from ndtnn.problem.inflow import spread_over

Function = Callable[[Tensor], Tensor]  # (P, d) points of the domain -> (P,) values.

SURVEY = 2**17  # Points that look for features smaller than a cell, and then as many resolve them.
MOST_SAMPLES = 512  # In one cell.
INSET = 1e-3  # Of a cell, from its corners: a jump along its face is not a jump within it.


class Sampling:
    """A quadrature over the domain that is denser in the whole cells where `guide` is rough."""

    def __init__(self, mesh: Mesh, guide: Function) -> None:
        self.mesh, gauss = mesh, mesh.gauss
        is_rough = self._roughness(guide, gauss)
        self.rough = mesh.whole[is_rough]
        budget = max(SURVEY, len(gauss) * len(mesh.whole))
        dense = self._spread(max(budget // max(len(self.rough), 1), 4 * len(gauss)))
        self.groups = [(mesh.whole[~is_rough], gauss), (self.rough, dense)]
        self.points = torch.cat([mesh.inner.points, *(mesh.points(*own) for own in self.groups)])

    def by_cell(self, values: Tensor) -> Tensor:
        """Values at the `points` -> (C, 2^d) integrals against each cell's hat functions."""
        counts = [len(cells) * len(local) for cells, local in self.groups]
        inner, *others = values.split([len(self.mesh.inner.cells), *counts])
        # As means, so that a constant's integrals are the mesh's shares.
        weights, integrals = self.mesh.inner_integrals(1.0), self.mesh.inner_integrals(inner)
        means = integrals / weights.masked_fill_(weights == 0, 1)
        for (cells, local), own in zip(self.groups, others, strict=True):
            means[cells] = own.view(len(cells), len(local)) @ (hats(local) / hats(local).sum(0))
        return means * self.mesh.shares

    def integrals(self, function: Function) -> Tensor:
        """(n,): against the nodes' hat functions."""
        return self.mesh.at_nodes(self.by_cell(function(self.points)))

    def _roughness(self, guide: Function, gauss: Tensor) -> Tensor:
        """Whether each whole cell's values stray from the multilinear ones through Gauss's points.

        A smooth function strays by the square of the spacing, and a jump below the spacing's first
        power does no more harm than that.
        """
        mesh, count = self.mesh, len(self.mesh.whole)
        if not count:
            return mesh.whole.bool()
        tests = INSET + (1 - 2 * INSET) * mesh.offsets.to(gauss.dtype)
        if 2 * count <= SURVEY:
            tests = torch.cat([tests, self._spread(SURVEY // count)])
        known, found = (
            guide(mesh.points(mesh.whole, own)).view(count, -1) for own in (gauss, tests)
        )
        strays = found - known @ torch.linalg.solve(hats(gauss).T, hats(tests).T)
        rounding = 1e3 * torch.finfo(known.dtype).eps * known.abs().max()
        allowed = (known.max() - known.min()) / max(mesh.lattice.sizes) + rounding
        return strays.abs_().amax(1) > allowed

    def _spread(self, count: int) -> Tensor:
        """Up to so many places in the unit cell. Sobol's find a jump along an axis most closely."""
        pairs = 2 ** (min(count, MOST_SAMPLES).bit_length() - 2)
        return spread_over(((0.0, 1.0),) * self.mesh.dim, pairs).to(self.mesh.spacings.device)
