"""A Laplacian or a drift on any shape, with any integrable jumps beside it."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import chain

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Discretisation, NodalData
from ndtnn.grids.elements import diffusion, drift
from ndtnn.grids.elements.boundary import BoundaryTerms
from ndtnn.grids.elements.mesh import Mesh
from ndtnn.grids.elements.reconstruction import BentCells
from ndtnn.grids.elements.sampling import Sampling, nodal_values
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.multigrid import Multigrid
from ndtnn.linalg.pencil import Map, Subspace
from ndtnn.linalg.sparse import Sparse, components
from ndtnn.problem.data import Formula
from ndtnn.problem.operators import Drift
from ndtnn.problem.roles import Role

# Shares of a run's span, at which the source's jumps are looked for. No period fits them all.
GLANCES = (0.0, 0.5**0.5, 1.0)


class CutElements(Discretisation):
    """The mass and the reaction are lumped."""

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        case, self.problem = problem.case, problem
        self.lattice = Lattice.covering(
            case.domain.bounds, case.periodic, spacing, 0, problem.device
        )
        cut = cut_cells(problem.shape, self.lattice)
        mesh = self.mesh = Mesh(self.lattice, cut)
        self.points, self.weights = self.lattice.points()[mesh.nodes], mesh.at_nodes(mesh.shares)
        capacities, reactions = map(self._by_cell, (Role.CAPACITY, Role.REACTION))
        self.masses, self.reactions = mesh.at_nodes(capacities), mesh.at_nodes(reactions)

        conductances = diffusion.conductances(problem, mesh)
        absorption = reactions.abs() + (capacities / case.span if case.span else 0)
        self.boundary = BoundaryTerms(problem, mesh, conductances, absorption.sum(1) / mesh.volumes)
        blocks = diffusion.stiffness(mesh, conductances), drift.convection(problem, mesh)
        self.matrix = mesh.assembled(chain(*blocks, self.boundary.blocks()))
        crossings = drift.crossing_rates(problem, mesh)
        if case.has(Drift):
            self.matrix += drift.dissipation(mesh, crossings, conductances)
        rates = (2 * conductances.diagonal(0, 1, 2) / mesh.spacings**2).sum(1) + crossings
        self.fastest_rate = float(
            (rates @ mesh.volumes + reactions.abs().sum()) / self.masses.sum()
        )
        self.reconstruction = BentCells.on(mesh, diffusion.kinks(mesh, conductances))

    @classmethod
    def bytes_per_node(cls, problem: GridProblem) -> float:
        return 1000.0

    def apply(self, u: Tensor) -> Tensor:
        return self.matrix(u).addcmul_(self.reactions, u)

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        return [self._multigrid.subspace(shift)]

    def data(self, time: float | None) -> NodalData:
        load, entering = self.boundary.data(time)
        source = self.problem.case.source
        if isinstance(source, Formula) and not source.varies_in_space(self.mesh.dim):
            load += self.weights * self.problem.source(self.mesh.interior_points[:1], time)
        else:
            load += self._sources.integrals(lambda points: self.problem.source(points, time))
        return NodalData(load, entering)

    def nodal(self, function: Map) -> Tensor:
        return nodal_values(self.mesh, self.problem.shape, self.points, function)

    def floating(self) -> list[Tensor]:
        mesh, is_drained = self.mesh, self.reactions != 0
        is_drained[mesh.corners[self.boundary.drained()]] = True
        if is_drained.all():
            return []
        labels = components(mesh.corners[:, :1], mesh.corners[:, 1:], mesh.size)
        groups = labels.unique()
        return [labels == group for group in groups[~torch.isin(groups, labels[is_drained])]]

    def fluxes(self, u: Tensor, rate: Tensor, data: NodalData) -> Tensor:
        return self.boundary.meter(u) - data.given

    def _by_cell(self, role: Role) -> Tensor:
        """(C, 2^d): a material's integrals against each cell's hat functions."""
        if isinstance(value := self.problem.case.materials[role], float):
            return value * self.mesh.shares
        material = partial(self.problem.material, role)
        sampling = Sampling.guided(self.mesh, material)
        return sampling.by_cell(material(sampling.points))

    @cached_property
    def _sources(self) -> Sampling:
        """One quadrature for all times, so that the load is linear in the source."""
        interval, source = self.problem.case.interval, self.problem.source
        times = (
            [interval[0] + share * (interval[1] - interval[0]) for share in GLANCES]
            if interval
            else [None]
        )
        return Sampling.guided(self.mesh, lambda points: sum(source(points, time) for time in times))

    @cached_property
    def _multigrid(self) -> Multigrid:
        growth = (-self.reactions / self.masses).max().clamp_min(0)
        matrix = self.matrix
        if self.reactions.any():
            matrix += Sparse.of_diagonal(self.reactions + growth * self.masses)
        return Multigrid(matrix, self.masses, is_symmetric=not self.problem.case.has(Drift))
