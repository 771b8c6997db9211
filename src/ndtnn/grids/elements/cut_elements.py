"""A Laplacian or a drift on any shape, with any integrable jumps beside it."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import chain

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Discretisation, NodalData
from ndtnn.grids.elements import diffusion, drift
from ndtnn.grids.elements.bends import Bends
from ndtnn.grids.elements.boundary import BoundaryTerms
from ndtnn.grids.elements.contacts import contact_warnings
from ndtnn.grids.elements.diffusion import Diffusivity
from ndtnn.grids.elements.mesh import Mesh
from ndtnn.grids.elements.reconstruction import BentCells
from ndtnn.grids.elements.sampling import Sampling, nodal_values
from ndtnn.grids.exterior import snapshots
from ndtnn.grids.jumps import Jumps
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.linalg.gmres import gmres
from ndtnn.linalg.multigrid import Multigrid
from ndtnn.linalg.pencil import Map, Pencil, Subspace
from ndtnn.linalg.sparse import Sparse, components
from ndtnn.problem.data import Formula
from ndtnn.problem.operators import Drift, Gaussian, Radial
from ndtnn.problem.roles import Role

# Above it, an error of u that no tolerance sees may be a large one of a good conductor's flux.
HIGH_CONTRAST = 10.0
REDUCTION, ITERATIONS = 1e-7, 100  # For the influences. Their error only multiplies a residual.


class CutElements(Discretisation):
    """The mass and the reaction are lumped. `matrix` is A without the reaction, bends and jumps."""

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        case, self.problem = problem.case, problem
        lattice = Lattice.covering(case.domain.bounds, case.periodic, spacing, 0, problem.device)
        cut = cut_cells(problem.shape, lattice)
        self.lattice, self.mesh = lattice, (mesh := Mesh(lattice, cut))
        self.points, self.weights = lattice.points()[mesh.nodes], mesh.at_nodes(mesh.shares)
        self.jumps = Jumps(problem, lattice, cut) if case.has(Gaussian, Radial) else None
        capacities, reactions = map(self._by_cell, (Role.CAPACITY, Role.REACTION))
        self.masses, self.reactions = mesh.at_nodes(capacities), mesh.at_nodes(reactions)

        diffusivity = Diffusivity.of(problem, mesh)
        diagonals, crossings = diffusivity.diagonals(), drift.crossing_rates(problem, mesh)
        absorption = (reactions.abs() + capacities / (case.span or math.inf)).sum(1) / mesh.volumes
        absorption += self.jumps.kernels.rate if self.jumps else 0
        self.boundary = BoundaryTerms(problem, mesh, diffusivity, absorption)
        blocks = diffusion.stiffness(mesh, diffusivity), drift.convection(problem, mesh)
        self.matrix = mesh.assembled(chain(*blocks, self.boundary.blocks()))
        if case.has(Drift):
            self.matrix += drift.dissipation(mesh, crossings, diagonals)

        self._least_conductances = diagonals.amin(0)
        self._contrast = float(diffusivity.edges.max() / diffusivity.edges.min())
        rates = (2 * diagonals / mesh.spacings**2).sum(1) + crossings + absorption
        self.fastest_rate = float(rates @ mesh.volumes / self.masses.sum())
        self.reconstruction = BentCells.on(mesh, kinks := diffusion.kinks(mesh, diagonals))
        # In a steady problem, the load's own error cancels most of what the bends would mend.
        # A drift's density and a source in u need the signs that the plain stencil keeps.
        has_bends = not (case.is_steady or case.nonlinear or case.has(Drift))
        self._bends = Bends(mesh, diffusivity, kinks, self.boundary.held) if has_bends else None

    @classmethod
    def coarsest(cls, problem: GridProblem) -> float:
        return Kernels.of(problem).coarsest if problem.case.has(Gaussian, Radial) else math.inf

    @classmethod
    def bytes_per_node(cls, problem: GridProblem) -> float:
        """Measured. A drift fills the stencil, and jumps pad the lattice."""
        case = problem.case
        jumps = super().bytes_per_node(problem) * case.has(Gaussian, Radial)
        return (600 + 90 * 3**problem.dim) * (3 if case.has(Drift) else 1) + jumps

    def apply(self, u: Tensor) -> Tensor:
        image = self.matrix(u).addcmul_(self.reactions, u)
        if self._bends:
            image += self._bends.matrix(u)
        if self.jumps:
            whole = torch.zeros_like(self.jumps.weights).index_copy_(0, self.mesh.nodes, u)
            image += self.jumps.apply(whole)[self.mesh.nodes]
        return image

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        return [multigrid.subspace(shift) for multigrid in self._multigrids]

    def data(self, time: float | None) -> NodalData:
        (load, entering), problem = self.boundary.data(time), self.problem
        source = problem.case.source
        if isinstance(source, Formula) and not source.varies_in_space(problem.dim):
            amounts = self.weights * problem.source(self.mesh.interior_points[:1], time)
        else:
            amounts = self._sources.integrals(partial(problem.source, time=time))
        load += amounts
        if self._bends and amounts.any():
            load += self._bends.loads(amounts / self.weights)
        if self.jumps:
            load += self.jumps.load(time)[self.mesh.nodes]
        return NodalData(load, entering)

    def nodal(self, function: Map) -> Tensor:
        return nodal_values(self.mesh, self.problem.shape, self.points, function)

    def guess(self, coarser: Map) -> Tensor:
        """Its cells go on past the boundary, so no node needs to search for that."""
        return coarser(self.points)

    def floating(self) -> list[Tensor]:
        return [self._groups == group for group in self._groups[~self._is_held].unique()]

    def fluxes(self, u: Tensor, rate: Tensor, data: NodalData) -> Tensor:
        """A steady u is first raised by the constant that balances what its iteration has left."""
        if self.problem.case.is_steady:
            one = self._is_held.to(u.dtype)
            if (stiffness := one @ self.apply(one)) > 0 and self.reactions.min() >= 0:
                u = u + one * (one @ (data.load - self.apply(u))) / stiffness
        fluxes = self.boundary.meter(u) - data.given
        if self._contrast > HIGH_CONTRAST and len(fluxes):
            fluxes += self._influences @ (data.load - self.apply(u) - self.masses * rate)
        return fluxes

    def warnings(self) -> list[str]:
        return [
            *contact_warnings(self.problem.case),
            *(self.jumps.warnings() if self.jumps else []),
        ]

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
        source, times = self.problem.source, snapshots(self.problem)
        return Sampling.guided(self.mesh, *(partial(source, time=time) for time in times))

    @cached_property
    def _influences(self) -> Tensor:
        """(rules, n): about the share of a load at each node that leaves by each rule."""
        matrix, meter = self._multigrids[0].levels[0].matrix, self.boundary.meter.transposed
        inverse = Pencil(self.mesh.size, matrix, None, self.subspaces(0.0)[:1]).precondition

        def solved(load: Tensor) -> Tensor:
            if self.problem.case.has(Drift):
                return gmres(lambda z: inverse(matrix(z)), inverse(load), REDUCTION, ITERATIONS)[0]
            return conjugate_gradients(matrix, inverse, load, REDUCTION, ITERATIONS).solution

        return torch.stack(
            [solved(meter(unit)) for unit in self.weights.new_ones(meter.shape[1]).diag()]
        )

    @cached_property
    def _groups(self) -> Tensor:
        """(n,) labels, the same for the nodes that cells or jumps join."""
        mesh = self.mesh
        first, second = (
            mesh.corners[:, :1].expand_as(mesh.corners).flatten(),
            mesh.corners.flatten(),
        )
        if not self.jumps:
            return components(first, second, mesh.size)
        # Each of the jumps' groups is one more node, which is joined to its members.
        groups = self.jumps.groups[mesh.nodes]
        members = (groups >= 0).nonzero()[:, 0]
        ends = torch.cat([first, members]), torch.cat([second, mesh.size + groups[members]])
        return components(*ends, mesh.size + int(groups.max()) + 1)[: mesh.size]

    @cached_property
    def _is_held(self) -> Tensor:
        """(n,): whether something drains each node's group."""
        is_drained = (self.reactions != 0) | (self._losses > 0)
        is_drained[self.mesh.corners[self.boundary.drained()]] = True
        return torch.zeros_like(is_drained).index_fill_(0, self._groups[is_drained], True)[
            self._groups
        ]

    @property
    def _losses(self) -> Tensor:
        """(n,): the part of A's diagonal that the jumps out of the domain make."""
        return self.weights * (self.jumps.losses[self.mesh.nodes] if self.jumps else 0)

    @cached_property
    def _multigrids(self) -> list[Multigrid]:
        """Jumps act on long waves as a diffusion does, and on short ones as a reaction.

        Where they outweigh the Laplacian, A⁻¹ is about the sum of the inverses with each.
        """
        growth = (-self.reactions / self.masses).max().clamp_min(0)
        mesh, matrix = self.mesh, self.matrix
        if (diagonal := self.reactions + growth * self.masses + self._losses).any():
            matrix += Sparse.of_diagonal(diagonal)
        matrices = [matrix]
        if self.jumps:
            lowest = math.pi / mesh.spacings.new_tensor(self.problem.case.domain.extents)
            waves = [self.jumps.symbol(own.split(1)).reshape(()) for own in lowest.diag()]
            spreads = torch.stack(waves).clamp_min(0) / lowest**2
            spreading = diffusion.stiffness(mesh, Diffusivity.uniform(mesh, spreads.diag()))
            matrices = [matrix + mesh.assembled(spreading)]
            if (spreads > self._least_conductances).any():
                matrices.append(matrix + Sparse.of_diagonal(self.jumps.kernels.rate * self.weights))
        is_symmetric = not self.problem.case.has(Drift)
        return [Multigrid(own, self.masses, is_symmetric=is_symmetric) for own in matrices]
