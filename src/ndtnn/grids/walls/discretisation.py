"""(L + V + κ) u = f + V g on a lattice, with u = g at the nodes that are past the wall.

V is the wall potential. It rises smoothly to infinity, so u stays band-limited, and its offset puts
the wall where it belongs, whichever way that runs between the nodes.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Discretisation, NodalData
from ndtnn.grids.function import GridFunction
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.grids.walls import half_line
from ndtnn.grids.walls.continuation import Continuation
from ndtnn.grids.walls.differences import WIDEST, Differences
from ndtnn.grids.walls.exterior import VaryingExterior
from ndtnn.grids.walls.integrable import IntegrableParts
from ndtnn.grids.walls.layers import DAMPINGS, SMOOTH, LayeredReconstruction, calibrated
from ndtnn.grids.walls.placement import INSET, Placement
from ndtnn.grids.walls.preconditioners import Preconditioners
from ndtnn.grids.walls.symbols import band_limited, symbol
from ndtnn.linalg.pencil import Map, Subspace
from ndtnn.problem.data import Datum
from ndtnn.problem.operators import Drift, Fractional, Gaussian, Laplacian, Radial
from ndtnn.problem.roles import Role

# Cells over which V rises. Where a drift is as strong as the jumps even within a cell, the errors
# of its differences would distort a steep layer, by an amount that depends on the wall's direction.
RAMP, GENTLE_RAMP = 3.0, 5.0


class Walls(Discretisation):
    """Each node stands for a whole cell, also beside the wall, where V has been calibrated so."""

    reconstruction: LayeredReconstruction
    has_direct = True

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        self.problem, case = problem, problem.case
        self._parts = [part for part in case.operator if isinstance(part, Fractional)]
        self._order = max(part.order for part in self._parts)
        is_carried = case.has(Drift) and not case.has(Laplacian) and self._order <= 0.5
        # A well would make the offset depend on a reaction, and so on a mode's eigenvalue.
        self._ramp = half_line.Ramp(GENTLE_RAMP if is_carried else RAMP, has_well=not case.modes)
        margin = math.ceil(self._ramp.width / 2) + WIDEST * case.has(Laplacian, Drift)
        self.lattice = lattice = Lattice.covering(
            case.domain.bounds, case.periodic, spacing, margin, problem.device
        )
        self._placement = placement = Placement(problem.shape, lattice)
        self._fractional = band_limited(self._parts, lattice)
        self._integrable = IntegrableParts(problem, lattice) if case.has(Gaussian, Radial) else None
        self._differences = Differences.of(problem, lattice, self._means)
        ramp, self._potential, self.reconstruction = self._wall()
        self._nodes = nodes = self.reconstruction.nodes
        self.points = placement.points[nodes]
        self.weights = self.points.new_full((len(nodes),), lattice.cell_volume)
        self.masses = self.weights * self._material(Role.CAPACITY)
        self._mass = float(self.masses.mean())
        self.reactions = self.weights * self._material(Role.REACTION)
        self._diagonal = self.reactions + self.weights * self._potential
        if case.modes:  # V grows with a reaction, and so with κ − λ c. The wall then stays put.
            self.masses *= 1 + ramp
            self._diagonal += ramp * self.reactions.clamp_max(0)

    @classmethod
    def coarsest(cls, problem: GridProblem) -> float:
        return Kernels.of(problem).coarsest if problem.case.has(Gaussian, Radial) else math.inf

    @classmethod
    def bytes_per_node(cls, problem: GridProblem) -> float:
        """An exterior that varies has a wider lattice, and the far field's samples."""
        return super().bytes_per_node(problem) * (3 if _has_varying_exterior(problem) else 1)

    def apply(self, u: Tensor) -> Tensor:
        values = self._on_lattice(u)
        image = self._jumps(values)
        if self._differences.terms:
            image += self._differences(values)
        return (self._diagonal * u).add_(image[self._nodes], alpha=self.lattice.cell_volume)

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        return self._preconditioners.subspaces(shift)

    def direct(self, shift: complex) -> Map | None:
        """It serves a drift whose mean is most of it."""
        velocities = self.problem.velocity(
            Drift, self.points[self._placement.depths[self._nodes] > INSET]
        )
        mean = velocities.mean(0)
        if not mean.norm() > (velocities - mean).square().sum(1).mean().sqrt():
            return None
        return self._preconditioners.carried(mean.tolist(), shift)

    def data(self, time: float | None) -> NodalData:
        problem, nodes = self.problem, self._nodes
        load = self.nodal(partial(problem.source, time=time))
        exterior = partial(problem.exterior, time=time)
        if self._exterior:
            values, inflow = self._exterior(exterior, nodes)
            if self._integrable:
                inflow += self._integrable.inflow(values, nodes, time)
            load += self._from_exterior(values, inflow)
            return NodalData(self.weights * load, values[self.reconstruction.layer])
        given = exterior(self.points[:1])
        if given.any():
            load += given * self._from_unit_exterior
        return NodalData(self.weights * load, given)

    def nodal(self, function: Map) -> Tensor:
        return self._continuation(function)[self._nodes]

    def guess(self, coarser: Map) -> Tensor:
        """It needs no search for the wall, which costs more than all else that `nodal` does."""
        assert isinstance(coarser, GridFunction)
        before = coarser.reconstruction
        assert isinstance(before, LayeredReconstruction)
        placement, own, nodes = self._placement, self.reconstruction, self._nodes
        points, outer = placement.points.clone(), own.layer[own.depths < 1]
        points[outer] = placement.beside_wall(outer, 1.0)
        distances = placement.cell * placement.depths[nodes].clamp_min(1)
        u = before.at_distances(coarser.values, coarser.given, points[nodes], distances)
        within, shares = own.depths.clamp_max(SMOOTH), torch.ones_like(placement.depths)
        shares[own.layer] = own.profiles.lattice_profile(own.places, within)
        shares[own.layer] /= own.profiles.true_profile(own.places, within.clamp_min(1))
        shares[placement.depths >= SMOOTH] = 1
        g = before.lattice.interpolate(before.exterior(coarser.given), self.points)
        return g.lerp(u, shares[nodes])

    def floating(self) -> list[Tensor]:
        is_drained = len(self._placement.layer) or self.reactions.any()
        return [] if is_drained else [torch.ones_like(self.weights, dtype=torch.bool)]

    @cached_property
    def volumes(self) -> Tensor:
        return cut_cells(self.problem.shape, self.lattice).weights[self._nodes]

    def _jumps(self, values: Tensor) -> Tensor:
        image = self._fractional(values)
        return image + self._integrable(values) if self._integrable else image

    def _across_wall(self, angles: Tensor) -> Tensor:
        """The jumps' symbol along a wall's normal, at frequencies in radians a cell."""
        frequencies = angles / self._placement.cell
        total = symbol(self._parts, [frequencies])
        return total + self._integrable.across_wall(frequencies) if self._integrable else total

    def _wall(self) -> tuple[Tensor, Tensor, LayeredReconstruction]:
        """The ramp and V at the nodes that keep their unknowns, and their reconstruction."""
        problem, placement, cell = self.problem, self._placement, self._placement.cell
        layer = placement.layer
        feet, inward = placement.beside_wall(layer, INSET), -placement.normals(layer)
        coefficients = [
            torch.einsum("pi,pij,pj->p", inward, problem.diffusivity(feet), inward) / cell**2,
            (problem.velocity(Drift, feet) * inward).sum(1) / cell,
            problem.material(Role.REACTION, feet).clamp_min(0),
        ]
        wall = self._across_wall, self._order, self._ramp, torch.stack(coefficients, 1)
        profiles, places, units = calibrated(*wall)
        depths = placement.depths[layer]
        ramp = profiles.potential(places, depths, self._ramp.width)
        is_kept = placement.depths > 0
        is_kept[layer] = ramp < half_line.HIGHEST
        nodes = is_kept.nonzero()[:, 0]
        ramps = torch.zeros_like(placement.depths).index_copy_(0, layer, ramp)
        own = LayeredReconstruction(
            self.lattice, problem.shape, profiles, nodes, layer, places, depths
        )
        if problem.case.modes and len(layer):
            capacities = problem.material(Role.CAPACITY, feet)
            growths = -problem.material(Role.REACTION, feet).clamp_max(0) / capacities
            inertia, growth = float((capacities / units).mean()), float(growths.mean())
            # The profiles have only about 1/2α derivatives in the damping to be continued by.
            degree = 1 if problem.case.has(Laplacian) or self._order > 1 / 3 else 2
            damped = [calibrated(*wall, damping)[0] for damping in DAMPINGS[:degree]]
            own = replace(own, damped=damped, inertia=inertia, growth=growth)
        return ramps[nodes], ramps.index_copy(0, layer, units * ramp)[nodes], own

    def _material(self, role: Role) -> Tensor:
        return self._placement.inner(partial(self.problem.material, role))[self._nodes]

    def _means(self, function: Map, lattice: Lattice) -> Tensor:
        if lattice == self.lattice:
            return self._placement.inner(function)
        return Placement(self.problem.shape, lattice).inner(function)

    def _on_lattice(self, u: Tensor) -> Tensor:
        return u.new_zeros(math.prod(self.lattice.sizes)).index_copy_(0, self._nodes, u)

    def _from_exterior(self, values: Tensor, inflow: Tensor) -> Tensor:
        """The source that (N,) values of g make, given what their jumps bring in."""
        nodes = self._nodes
        local = self._differences(values.index_fill(0, nodes, 0))
        return (inflow - local)[nodes] + self._potential * values[nodes]

    @cached_property
    def _from_unit_exterior(self) -> Tensor:
        """The jumps leave a constant alone, so as much comes in as would go out."""
        outflow = self._jumps(self._on_lattice(torch.ones_like(self.weights)))
        return self._from_exterior(torch.ones_like(outflow), outflow)

    @cached_property
    def _continuation(self) -> Continuation:
        return Continuation(self._placement, self.reconstruction)

    @cached_property
    def _exterior(self) -> VaryingExterior | None:
        varies = _has_varying_exterior(self.problem)
        return VaryingExterior(self.problem, self._parts, self._placement) if varies else None

    @cached_property
    def _preconditioners(self) -> Preconditioners:
        lattice, reactions = self.lattice, self.reactions / self.weights

        def jumps(frequencies: Sequence[Tensor]) -> Tensor:
            total = symbol(self._parts, frequencies)
            return total + self._integrable.symbol(frequencies) if self._integrable else total

        is_torus = len(lattice.periodic) == lattice.dim
        return Preconditioners(
            lattice,
            self._nodes,
            jumps,
            self._differences,
            self._potential.clamp_min(0),
            reactions - reactions.min().clamp_max(0),
            self.masses / self.weights,
            self._mass / lattice.cell_volume,
            float(self._from_unit_exterior.mean()) if is_torus else 0.0,
        )


def _has_varying_exterior(problem: GridProblem) -> bool:
    exterior = problem.case.exterior
    return isinstance(exterior, Datum) and exterior.varies_in_space(problem.dim)
