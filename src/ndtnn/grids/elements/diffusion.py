"""∫ ∇v · K ∇u, with one K = a ν for each cell.

The integrand is taken at a cell's corners, each weighted by its hat function's integral. That is
exact for a linear u, bounds the true energy from above, and in whole cells is the usual stencil of
2d + 1 nodes.
"""

import torch
from torch import Tensor

from ndtnn.grids.elements.mesh import Blocks, Mesh
from ndtnn.grids.elements.sampling import Sampling
from ndtnn.grids.problem import GridProblem
from ndtnn.problem.data import Datum
from ndtnn.problem.operators import Laplacian
from ndtnn.problem.roles import Role

MIXED = 1.01  # A cell whose arithmetic mean is so many times its harmonic one has two materials.
TINY = 1e-300


def stiffness(mesh: Mesh, conductances: Tensor) -> Blocks:
    gradients = mesh.corner_gradients
    table = torch.einsum("cai,cbj->cabij", gradients, gradients).flatten(0, 2)
    cells = torch.arange(len(mesh.shares), device=table.device)
    for batch in mesh.batches(len(cells)):
        weighted = mesh.shares[batch, :, None, None] * conductances[batch, None]
        yield cells[batch], torch.tensordot(weighted.flatten(1), table, 1)


def conductances(problem: GridProblem, mesh: Mesh) -> Tensor:
    """(C, d, d): K. A cell with an interface conducts like a laminate.

    That is by the harmonic mean of a across the interface, and by the arithmetic mean along it.
    """
    case, count = problem.case, len(mesh.shares)
    entries = (e for part in case.operator if isinstance(part, Laplacian) for e in part.entries)
    has_fields = any(isinstance(entry.value, Datum) for entry in entries)
    places = mesh.interior_points
    if not has_fields and isinstance(case.materials[Role.CONDUCTIVITY], float):
        return problem.diffusivity(places[:1]).expand(count, -1, -1)

    def size(points: Tensor) -> Tensor:
        if has_fields:
            return problem.diffusivity(points).diagonal(0, 1, 2).sum(1).clamp_min(TINY)
        return problem.material(Role.CONDUCTIVITY, points)

    sampling = Sampling.guided(mesh, lambda points: size(points).log())
    sizes, own = size(sampling.points), size(places)
    nu = problem.diffusivity(places) / own[:, None, None]
    arithmetic = sampling.by_cell(sizes).sum(1) / mesh.volumes
    # A cell that only the boundary touches has no samples.
    harmonic = torch.where(arithmetic > 0, mesh.volumes / sampling.by_cell(1 / sizes).sum(1), own)
    found = harmonic[:, None, None] * nu
    if len(mixed := (arithmetic > MIXED * harmonic).nonzero()[:, 0]):
        normals, nu = _normals(mesh, sampling.by_cell(sizes.log()), mixed), nu[mixed]
        across = nu @ normals
        along = nu - across @ across.mT / (normals.mT @ across).clamp_min(TINY)
        found[mixed] += (arithmetic - harmonic)[mixed, None, None] * along
    return found


def kinks(mesh: Mesh, conductances: Tensor) -> Tensor:
    """(n,): whether K changes so much around each node that u's slope should be taken to jump."""
    sizes = conductances.diagonal(0, 1, 2).clamp_min(TINY).log().mean(1)
    sizes = sizes[:, None].expand(mesh.corners.shape).flatten()
    least, most = (
        sizes.new_zeros(mesh.size).scatter_reduce_(
            0, mesh.corners.flatten(), sizes, kind, include_self=False
        )
        for kind in ("amin", "amax")
    )
    # A smooth K changes by the spacing, and a jump by 1. This lies midway, on a logarithmic scale.
    return most - least > max(mesh.lattice.sizes) ** -0.5


def _normals(mesh: Mesh, integrals: Tensor, cells: Tensor) -> Tensor:
    """(B, d, 1): where a function with these integrals changes most, around each of the cells.

    It is the structure tensor's main axis, which unlike the gradient also finds a thin layer's.
    """
    means = mesh.at_nodes(integrals) / mesh.at_nodes(mesh.shares)
    slopes = means[mesh.corners] @ mesh.corner_gradients.mean(0).T
    squares = slopes[:, :, None] * slopes[:, None] * mesh.volumes[:, None, None]
    around = squares.new_zeros(mesh.size, mesh.dim, mesh.dim)
    for corner in mesh.corners.T:
        around.index_add_(0, corner, squares)
    return torch.linalg.eigh(around[mesh.corners[cells]].sum(1)).eigenvectors[:, :, -1:]
