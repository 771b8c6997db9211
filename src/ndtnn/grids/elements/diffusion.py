"""∫ ∇v · a ν ∇u, with one ν for each cell and one a for each of its edges.

The integrand is taken at a cell's corners, each weighted by its hat function's integral. That is
exact for a linear u, bounds the true energy from above, and in whole cells is the usual stencil of
2d + 1 nodes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.elements.mesh import Blocks, Mesh
from ndtnn.grids.elements.sampling import INSET, SURVEY, Function, Sampling
from ndtnn.grids.problem import GridProblem
from ndtnn.problem.data import Datum
from ndtnn.problem.operators import Laplacian
from ndtnn.problem.roles import Role

MIXED = 1.01  # An edge whose arithmetic mean is so many times its harmonic one has two materials.
EDGE_SAMPLES = 4, 128  # The fewest and the most.
TINY = 1e-150


class Diffusivity(NamedTuple):
    nu: Tensor  # (C, d, d)
    edges: Tensor  # (C, 2^d, d): a, on the edge along each axis from each corner.

    @classmethod
    def uniform(cls, mesh: Mesh, nu: Tensor) -> "Diffusivity":
        count = len(mesh.shares)
        return cls(nu.expand(count, -1, -1), nu.new_ones(()).expand(*mesh.shares.shape, mesh.dim))

    @classmethod
    def of(cls, problem: GridProblem, mesh: Mesh) -> "Diffusivity":
        """If ν varies, its trace is moved into a, which is what may jump within a cell."""
        case, places = problem.case, mesh.interior_points
        entries = (e for part in case.operator if isinstance(part, Laplacian) for e in part.entries)
        nu_varies = any(isinstance(entry.value, Datum) for entry in entries)
        if not nu_varies and isinstance(case.materials[Role.CONDUCTIVITY], float):
            return cls.uniform(mesh, problem.diffusivity(places[:1]))

        def a(points: Tensor) -> Tensor:
            if nu_varies:
                traces = problem.diffusivity(points).diagonal(0, 1, 2).sum(1)
                return traces.clamp_min(TINY)
            return problem.material(Role.CONDUCTIVITY, points)

        sampling = Sampling.guided(mesh, lambda points: a(points).log())
        values, own, rough = a(sampling.points), a(places), sampling.rough
        resistances = sampling.by_cell(1 / values).sum(1)
        # A cell that only the boundary touches has no samples.
        harmonic = torch.where(resistances > 0, mesh.volumes / resistances, own)
        edges = harmonic[:, None, None].repeat(1, len(mesh.offsets), mesh.dim)
        if len(rough):
            means = (sampling.by_cell(values).sum(1) / mesh.volumes)[rough]
            edges[rough] = _at_an_interface(mesh, a, rough, means)
        return cls(problem.diffusivity(places) / own[:, None, None], edges)

    def weighted(self, mesh: Mesh, cells: Tensor) -> Tensor:
        """(B, 2^d, d, d): a ν at each corner of the cells, times the corner's share."""
        roots = (self.edges[cells] * mesh.shares[cells, :, None]).sqrt()
        return roots[..., None] * roots[:, :, None] * self.nu[cells, None]

    def diagonals(self) -> Tensor:
        """(C, d): how well each cell conducts along each axis."""
        return self.edges.mean(1) * self.nu.diagonal(0, 1, 2)


def stiffness(mesh: Mesh, diffusivity: Diffusivity) -> Blocks:
    gradients = mesh.corner_gradients
    table = torch.einsum("cai,cbj->cabij", gradients, gradients)
    cells = torch.arange(len(mesh.shares), device=table.device)
    for batch in mesh.batches(len(cells)):
        yield cells[batch], torch.tensordot(diffusivity.weighted(mesh, cells[batch]), table, 3)


def kinks(mesh: Mesh, diagonals: Tensor) -> Tensor:
    """(n,): whether a ν changes so much around each node that u's slope is taken to jump."""
    sizes = diagonals.clamp_min(TINY).log().mean(1)[:, None].expand(mesh.corners.shape).flatten()
    least, most = (
        sizes.new_zeros(mesh.size).scatter_reduce_(
            0, mesh.corners.flatten(), sizes, kind, include_self=False
        )
        for kind in ("amin", "amax")
    )
    # A smooth one changes by the spacing, and a jump by 1. This lies midway, on a log scale.
    return most - least > max(mesh.lattice.sizes) ** -0.5


def _at_an_interface(mesh: Mesh, a: Function, cells: Tensor, means: Tensor) -> Tensor:
    """(B, 2^d, d): a for the edges of whole cells that have these arithmetic means.

    Each edge conducts by its harmonic mean, which is right across an interface. Along it the cell
    should conduct by its arithmetic mean, and the edges within the better conductor make that up.
    To spread it over all edges would tie the poorer conductor's nodes together.
    """
    along = torch.stack([_edge_means(mesh, a, cells, axis) for axis in range(mesh.dim)], -1)
    (harmonic, arithmetic), means = along, means[:, None, None]
    is_pure = arithmetic < MIXED * harmonic
    carries = is_pure & (MIXED * harmonic > means)
    # A thin sheet crosses all the edges along one axis, and conducts by those beside it.
    has_sheet = (~is_pure).all(1, keepdim=True).any(2, keepdim=True)
    carries |= has_sheet & is_pure.all(1, keepdim=True) & ~carries.any(1, keepdim=True)
    shares = carries * harmonic / (carries * harmonic).mean(1, keepdim=True).clamp_min(TINY)
    found = harmonic + shares * (means - harmonic.mean(1, keepdim=True))
    return found.maximum(harmonic.amin(1, keepdim=True).minimum(means))


def _edge_means(mesh: Mesh, a: Function, cells: Tensor, axis: int) -> Tensor:
    """(2, B, 2^d): the harmonic and the arithmetic mean, on the edge from each corner."""
    starts = mesh.offsets[mesh.offsets[:, axis] == 0].to(mesh.spacings.dtype)
    budget = max(SURVEY, len(mesh.whole)) // (len(cells) * len(starts))
    count = min(max(budget, EDGE_SAMPLES[0]), EDGE_SAMPLES[1])
    local = (INSET + (1 - 2 * INSET) * starts)[:, None].repeat(1, count, 1)
    local[:, :, axis] = (torch.arange(count, dtype=local.dtype, device=local.device) + 0.5) / count
    values = a(mesh.points(cells, local.flatten(0, 1))).view(len(cells), 2**axis, 1, -1, count)
    both = torch.stack([1 / (1 / values).mean(-1), values.mean(-1)])
    return both.expand(-1, -1, -1, 2, -1).flatten(2)
