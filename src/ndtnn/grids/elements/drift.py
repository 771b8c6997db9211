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
    around, shape = mesh.at_nodes(torch.ones_like(mesh.shares)), (mesh.size, mesh.size)
    difference = rates.new_tensor([1, -2, 1])
    rows, columns, values = [], [], []
    for axis, spacing in enumerate(mesh.lattice.spacings):
        fading = (rates * spacing**2 / (2 * diagonals[:, axis])).nan_to_num(0).clamp_max(1)
        weights = mesh.at_nodes((rates * fading)[:, None].expand(mesh.shares.shape)) / around
        before, after = mesh.neighbours(axis)
        middle = ((before >= 0) & (after >= 0)).nonzero()[:, 0]
        triples = torch.stack([before[middle], middle, after[middle]], 1)
        first = sum(map(len, rows)) + torch.arange(len(middle), device=middle.device)
        rows.append(first[:, None].expand(-1, 3))
        columns.append(triples)
        values.append(
            (DISSIPATION * mesh.lattice.cell_volume * weights[middle, None]).sqrt() * difference
        )
    jumps = Sparse.summed(*map(torch.cat, (rows, columns, values)), (sum(map(len, rows)), shape[1]))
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
