"""∫ v b·∇u for `advection`, −∫ u b·∇v for `transport`, and what keeps them from oscillating."""

import torch
from torch import Tensor

from ndtnn.grids.elements.mesh import Blocks, Mesh, hats
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.sparse import Sparse
from ndtnn.problem.operators import Advection, Drift, Transport

DISSIPATION = 1 / 12  # It turns central differences into the upwind scheme of third order.


def convection(problem: GridProblem, mesh: Mesh) -> Blocks:
    for kind in filter(problem.case.has, (Advection, Transport)):
        for cells, matrices in _along_the_flow(problem, mesh, kind):
            yield cells, matrices if kind is Advection else -matrices.mT


def crossing_rates(problem: GridProblem, mesh: Mesh) -> Tensor:
    """(C,): how often the drift crosses each cell in a unit of time."""
    return (problem.velocity(Drift, mesh.interior_points).abs() / mesh.spacings).sum(1)


def dissipation(mesh: Mesh, rates: Tensor, diagonals: Tensor) -> Sparse:
    """A penalty on the jumps of u's slope between cells: the continuous interior penalty.

    It conserves u, and needs no change to the source or the mass. It fades with the cells' Péclet
    number.
    """
    counts, difference = mesh.at_nodes(torch.ones_like(mesh.shares)), rates.new_tensor([1, -2, 1])
    nodes, stencils = torch.arange(mesh.size, device=rates.device), []
    for axis, spacing in enumerate(mesh.lattice.spacings):
        fading = (rates * spacing**2 / (2 * diagonals[:, axis])).nan_to_num(0).clamp_max(1)
        means = mesh.at_nodes((rates * fading)[:, None].expand(mesh.shares.shape)) / counts
        before, after = mesh.neighbours(axis)
        weights = DISSIPATION * mesh.lattice.cell_volume * means * (before >= 0) * (after >= 0)
        stencils.append((torch.stack([before, nodes, after], 1), weights.sqrt().outer(difference)))
    columns, values = map(torch.cat, zip(*stencils, strict=True))
    rows = torch.arange(len(columns), device=rates.device)[:, None]
    jumps = Sparse.summed(rows, columns, values, (len(rows), mesh.size))
    return jumps.transposed @ jumps


def _along_the_flow(problem: GridProblem, mesh: Mesh, kind: type[Drift]) -> Blocks:
    """∫ v b·∇u, by Gauss's rule in the whole cells."""
    weighted = hats(mesh.gauss) * mesh.lattice.cell_volume / len(mesh.gauss)
    table = torch.einsum("qi,qaj->qaij", weighted, mesh.gradients(mesh.gauss)).flatten(0, 1)
    for batch in mesh.batches(len(mesh.whole)):
        velocity = problem.velocity(kind, mesh.points(cells := mesh.whole[batch], mesh.gauss))
        yield cells, torch.tensordot(velocity.view(len(cells), -1), table, 1)
    for batch in mesh.batches(len(mesh.inner.cells)):
        points, cells = mesh.inner.points[batch], mesh.inner.cells[batch]
        slopes = problem.velocity(kind, points)[:, None] @ mesh.gradients(mesh.local(points, cells))
        yield cells, mesh.inner_hats[batch, :, None] * slopes
