"""Integrals of a function that may jump within cells."""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.grids.elements.mesh import Mesh, hats
from ndtnn.grids.problem import ROUNDING
from ndtnn.grids.shape import Shape
from ndtnn.grids.sites import mirrored
from ndtnn.problem.inflow import spread_over

Function = Callable[[Tensor], Tensor]  # (P, d) points of the domain -> (P,) values.

SURVEY = 2**17  # Points that look for features smaller than a cell, and then as many resolve them.
MOST_SAMPLES = 512  # In one cell.
INSET = 1e-3  # Of a cell, from its corners: a jump along its face is not a jump within it.


class Sampling:
    """A quadrature over the cut cells, and over some whole ones: the `smooth` and the `rough`."""

    def __init__(self, mesh: Mesh, smooth: Tensor, rough: Tensor) -> None:
        budget, least = max(SURVEY, len(mesh.gauss) * len(smooth)), 4 * len(mesh.gauss)
        dense = _spread(mesh, max(budget // max(len(rough), 1), least))
        self.mesh, self.rough = mesh, rough
        self.groups = [(smooth, mesh.gauss), (rough, dense)]
        self.points = torch.cat([mesh.inner.points, *(mesh.points(*own) for own in self.groups)])

    @classmethod
    def guided(cls, mesh: Mesh, *guides: Function) -> "Sampling":
        """Over the whole domain. A cell is rough if one of the guides is."""
        is_rough = torch.stack([_roughness(mesh, guide) for guide in guides]).any(0)
        return cls(mesh, mesh.whole[~is_rough], mesh.whole[is_rough])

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


def nodal_values(mesh: Mesh, shape: Shape, points: Tensor, function: Function) -> Tensor:
    """A function's values at the nodes' `points`, but beside a jump its means under their hats."""
    sites = mirrored(shape, points, 2 * float(mesh.spacings.norm()))
    values = points.new_zeros(mesh.size)
    values.index_add_(0, sites.owners, sites.shares * function(sites.points))

    is_rough = torch.zeros_like(values, dtype=torch.bool)
    allowed = 6 * _harmless(mesh, values)  # A second difference is six times a cell's straying.
    for pair in map(mesh.neighbours, range(mesh.dim)):
        is_rough |= ((values[pair].sum(0) - 2 * values).abs() > allowed) & (pair >= 0).all(0)
    if not is_rough.any():
        return values
    is_rough[mesh.corners[is_rough[mesh.corners].any(1)]] = True
    sampling = Sampling(mesh, mesh.whole[:0], mesh.whole[is_rough[mesh.corners[mesh.whole]].any(1)])
    return torch.where(is_rough, sampling.integrals(function) / mesh.at_nodes(mesh.shares), values)


def _roughness(mesh: Mesh, guide: Function) -> Tensor:
    """Whether each whole cell's values stray from the multilinear ones through Gauss's points."""
    if not (count := len(mesh.whole)):
        return mesh.whole.bool()
    tests = INSET + (1 - 2 * INSET) * mesh.offsets.to(mesh.gauss.dtype)
    if 2 * count <= SURVEY:
        tests = torch.cat([tests, _spread(mesh, SURVEY // count)])
    known, found = (
        guide(mesh.points(mesh.whole, own)).view(count, -1) for own in (mesh.gauss, tests)
    )
    strays = found - known @ torch.linalg.solve(hats(mesh.gauss).T, hats(tests).T)
    return strays.abs_().amax(1) > _harmless(mesh, known)


def _harmless(mesh: Mesh, values: Tensor) -> Tensor:
    """The jump that costs a second-order error if it is missed. Smooth values stray far less."""
    return (values.max() - values.min()) / max(mesh.lattice.sizes) + ROUNDING * values.abs().max()


def _spread(mesh: Mesh, count: int) -> Tensor:
    """Up to so many places in the unit cell. Sobol's find a jump along an axis most closely."""
    pairs = 2 ** (min(count, MOST_SAMPLES).bit_length() - 2)
    return spread_over(((0.0, 1.0),) * mesh.dim, pairs).to(mesh.spacings.device)
