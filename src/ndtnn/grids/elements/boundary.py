"""The boundary rules, all in weak form: Nitsche's method, which passes into Robin's.

Let σ = n·aν∇u, F = σ − (b·n) u with `transport`'s b, and the rule be F = τ (g − u), where
Dirichlet's has τ = ∞. With the penalty p, and θ = max(1 − p/τ, 0), the boundary adds

    ∫ (min(τ, p) (u − g) − θ F) v − θ (u − g + F/τ) σ(v).

The first bracket is the flux that leaves, and the rules' fluxes balance the source exactly.
"""

import math

import torch
from torch import Tensor

from ndtnn.grids.elements.diffusion import Diffusivity
from ndtnn.grids.elements.mesh import Blocks, Mesh, hats
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.sparse import Sparse
from ndtnn.problem.domain import describe_point
from ndtnn.problem.entries import about
from ndtnn.problem.inflow import needs_inflow
from ndtnn.problem.operators import Advection, Drift, Transport
from ndtnn.problem.roles import Role

# Times the least one that keeps the form from being negative. A larger one would hold u to the
# tips of a wall that is rough within a cell, such as an image's.
PENALTY = 2.0
# A source f leaves u off by about f s² / (2 (penalty − 1)) on a wall, where s is the depth of the
# cell's filled part. So the penalty rises with s², to this in a whole cell.
DEEP_PENALTY = 4.0
GRAZING = 0.05  # Of the largest speed: what may cross a curve only because its facets are flat.


class BoundaryTerms:
    """`absorption` is for each cell the largest rate at which u is held to other values there."""

    def __init__(
        self, problem: GridProblem, mesh: Mesh, diffusivity: Diffusivity, absorption: Tensor
    ) -> None:
        self.problem, self.mesh = problem, mesh
        points, cells, normals = mesh.boundary.points, mesh.boundary.cells, mesh.boundary.normals
        # σ is taken from the cell's mean flux, which its energy bounds however it is cut.
        touched, rows = cells.unique(return_inverse=True)
        tensors = diffusivity.weighted(mesh, touched) / mesh.volumes[touched, None, None, None]
        means = torch.einsum("pcab,cbj->paj", tensors, mesh.corner_gradients)
        self.slopes = (normals[:, None] @ means[rows])[:, 0]
        across = (normals[:, None] @ tensors.sum(1)[rows] @ normals[:, :, None]).flatten()
        self.values = hats(mesh.local(points, cells))
        carried = (problem.velocity(Transport, points) * normals).sum(1, keepdim=True)
        self.inflows = self.slopes - carried * self.values

        if problem.case.is_hyperbolic and problem.case.exterior is None:
            self._check_closed()
        transfers = self._transfers()
        self.held = cells[transfers.isinf()]
        penalties = self._penalties(across, absorption[cells])
        self.holds = transfers.minimum(penalties)
        self.shares = torch.where(transfers > penalties, 1 - penalties / transfers, 0)[:, None]
        self.resistances = torch.where(transfers > penalties, 1 / transfers, 0)[:, None]
        # (Q, 2^d): what leaves at each point for each corner's value, and what a datum there adds.
        self.leaving = self.holds[:, None] * self.values - self.shares * self.inflows
        self.gains = self.holds.clone()
        for rule, condition in enumerate(problem.case.conditions):
            if condition.role is Role.NEUMANN:
                self.gains[mesh.boundary.rules == rule] = 1

        rules, count = mesh.boundary.rules[:, None], len(problem.case.conditions)
        weighted = self.leaving * mesh.boundary.weights[:, None] * (rules >= 0)
        self.meter = Sparse.summed(rules, mesh.corners[cells], weighted, (count, mesh.size))

    def blocks(self) -> Blocks:
        boundary = self.mesh.boundary
        misfits = self.shares * (self.values + self.resistances * self.inflows)
        for batch in self.mesh.batches(len(boundary.cells)):
            matrices = self.values[batch, :, None] * self.leaving[batch, None]
            matrices -= self.slopes[batch, :, None] * misfits[batch, None]
            yield boundary.cells[batch], matrices * boundary.weights[batch, None, None]

    def data(self, time: float | None) -> tuple[Tensor, Tensor]:
        """The (n,) load, and what each rule lets in while u is zero."""
        problem, boundary = self.problem, self.mesh.boundary
        data, entering = torch.zeros_like(self.gains), self.gains.new_zeros(self.meter.shape[0])
        for rule in range(len(entering)):
            own = (boundary.rules == rule) & (self.gains > 0)
            data[own] = problem.boundary_data(
                rule, boundary.points[own], boundary.normals[own], time
            )
            entering[rule] = (data * self.gains)[own] @ boundary.weights[own]
        own = (boundary.rules < 0) & (self.gains > 0)
        data[own] = problem.exterior(boundary.points[own], time)
        tests = self.gains[:, None] * self.values - self.shares * self.slopes
        return self.mesh.at_nodes(
            tests * (data * boundary.weights)[:, None], boundary.cells
        ), entering

    def drained(self) -> Tensor:
        """The cells in which the boundary fixes u's level."""
        return self.mesh.boundary.cells[(self.holds > 0) | self.leaving.any(1)]

    def _check_closed(self) -> None:
        """Without diffusion or an exterior, `advection` may not enter, nor `transport` leave."""
        problem, points = self.problem, self.mesh.boundary.points
        velocity = problem.velocity(Transport, points) - problem.velocity(Advection, points)
        across = (velocity * self.mesh.boundary.normals).sum(1)
        if len(points) and across.max() > GRAZING * velocity.norm(dim=1).max():
            with about(problem.case.label):
                raise needs_inflow(f"the boundary at {describe_point(points[across.argmax()])}")

    def _transfers(self) -> Tensor:
        case, boundary = self.problem.case, self.mesh.boundary
        transfers = torch.zeros_like(boundary.weights)
        if case.exterior is not None:
            transfers[boundary.rules < 0] = math.inf
        for rule, condition in enumerate(case.conditions):
            own = boundary.rules == rule
            is_held = condition.role is Role.DIRICHLET
            transfers[own] = (
                math.inf if is_held else self.problem.transfer(rule, boundary.points[own])
            )
        return transfers

    def _penalties(self, conductances: Tensor, absorption: Tensor) -> Tensor:
        """Without diffusion across the boundary, u is held only where the drift enters.

        With it, u is held firmly against the drift and the absorption too. A layer that is thinner
        than a cell then stays a cell wide, so that its error shows between two lattices.
        """
        mesh, boundary = self.mesh, self.mesh.boundary
        areas = torch.zeros_like(mesh.volumes).index_add_(0, boundary.cells, boundary.weights)
        velocity = self.problem.velocity(Drift, boundary.points)
        widths = (boundary.normals * mesh.spacings).norm(dim=1)
        against = (velocity.norm(dim=1) + absorption * widths) * (conductances > 0)
        least = conductances * (areas / mesh.volumes)[boundary.cells] + against
        fills = mesh.volumes[boundary.cells] / mesh.lattice.cell_volume
        factors = PENALTY + (DEEP_PENALTY - PENALTY) * fills.square()
        return factors * least - (velocity * boundary.normals).sum(1).clamp_max(0)
