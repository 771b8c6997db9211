"""The model of a problem with an `operator`: L u + κ u = f, with L a sum of Gaussians."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch

from ndtnn.equations.equation import Equation, Model, restored_domain, stored_boxes
from ndtnn.equations.interfaces import Interfaces
from ndtnn.equations.jumps.diffusivity import Diffusivity
from ndtnn.equations.jumps.drainage import undrained_groups
from ndtnn.equations.jumps.echoes import echo_edges
from ndtnn.equations.jumps.face_corners import with_face_corners
from ndtnn.equations.jumps.flow import Flow
from ndtnn.equations.jumps.gaussian_sums import WaveRange
from ndtnn.equations.jumps.horizons import Horizon
from ndtnn.equations.jumps.scales import JumpScales
from ndtnn.equations.jumps.symbol_fit import GaussianSum
from ndtnn.equations.jumps.terms import jump_families, terms_of
from ndtnn.equations.jumps.transfers import Transfers
from ndtnn.equations.jumps.velocity import Velocity
from ndtnn.equations.regularity import Singularities
from ndtnn.equations.sharp_places import sharp_places
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.equations.terms.constraint import MeanConstraint
from ndtnn.equations.terms.jumps import BoundedJumps
from ndtnn.equations.terms.potential import UnitMass
from ndtnn.problem.boundary import Boundary
from ndtnn.problem.operators import Fractional, Gaussian
from ndtnn.surrogates.pixels import FEW_STEPS
from ndtnn.tensors.algebra import norm
from ndtnn.tensors.separated import Separated

EARLY = 30  # Times the pace: a reaction this strong has the layers of a run's early times.


@dataclass(frozen=True, eq=False)
class JumpModel(Model):
    """`gaussians` is L, in the problem's own units. κ is `reaction` plus the train `potential`.

    `exterior` is the constant outside the domain, or None if that is insulated. An exterior that
    varies counts as zero here, since it is part of the right-hand side.
    """

    is_singular: bool  # Whether L has a fractional part, a Laplacian or a drift.
    exterior: float | None
    reaction: float
    gaussians: GaussianSum = field(default_factory=GaussianSum)
    potential: Separated | None = None
    potential_error: float = 0.0
    narrow_time: float = 0.0  # Gaussians up to this t act on each axis alone.
    least_potential: float = 0.0
    # Whether A is inverted only with a multiple of M, or a source's slope.
    is_shifted: bool = False
    periodic: tuple[int, ...] = ()
    faces: Boundary | None = None  # None if the exterior sets them all alike. See `boundary`.
    transfers: Transfers = field(default_factory=Transfers)  # The β of the Robin faces.

    # The parts of L that are terms of their own. `gaussians` has radial stand-ins for the first
    # three, which give the scales.
    directed: tuple[Gaussian, ...] = ()  # Gaussians with a shift, or with unequal widths.
    horizons: tuple[Horizon, ...] = ()  # Kernels that end at a distance, on a line.
    diffusivity: Diffusivity | None = None  # A Laplacian's a ν, unless that is one number.
    velocity: Velocity = field(default_factory=Velocity)
    is_hyperbolic: bool = False  # Whether a drift has no fractional part or Laplacian beside it.

    # What `gaussians` was fitted to: these parts, and the sum of all others. Neither is stored.
    fractional: tuple[Fractional, ...] = ()
    others: GaussianSum = field(default_factory=GaussianSum)

    @cached_property
    def equation(self) -> Equation:
        is_skewed = bool(self.velocity) or not all(own.symmetric for own in self.families)
        constraint = MeanConstraint(self.domain.unit_boxes, self.floating, 1.0, whole=is_skewed)
        return Equation(
            model=self,
            domain=self.domain,
            cells=self.domain.unit_boxes,
            terms=terms_of(self),
            mass=self.capacity.times(UnitMass()),
            capacity=self.capacity,
            stiffness=self.stiffness,
            scales=self.scales,
            regularity=self._regularity,
            is_local=False,
            is_continuous=self.is_singular,
            boundary=self.boundary,
            periodic=self.periodic,
            is_insulated=self.is_insulated,
            offset=self.offset,
            floating=self.floating,
            constraints=(constraint,) if self.floating else (),
        )

    @cached_property
    def flow(self) -> Flow:
        return Flow(self)

    @property
    def _regularity(self) -> Singularities:
        return Singularities(
            symbol=self._symbol,
            coefficients=self.coefficients,
            interfaces=self.interfaces,
            outflow_layers=self.flow.layers,
            is_hyperbolic=self.is_hyperbolic,
            echoes=partial(echo_edges, self),
        )

    @cached_property
    def coefficients(self) -> list[Separated]:
        """Those whose jumps and kinks the elements must follow, but for the `interfaces`."""
        capacities = self.capacity.shape.parts if self.capacity.shape else []
        if self.is_singular and self.domain.dim > 1:
            # The solution is continuous across a capacity's jumps, and grading to many is dear.
            capacities = [c for c in capacities if max(map(len, sharp_places(c))) <= FEW_STEPS]
        return [
            *filter(None, [self.potential]),
            *capacities,
            *(rate.as_function() for rate in self.transfers.rates),
            *self.velocity.sharp_part(self.domain.dim),
        ]

    def _symbol(self, axis: int, wave: float) -> float:
        square = (wave / self.domain.extents[axis]) ** 2
        low, high = self.along(axis)(self.lowest_wave + np.array([0, square])).tolist()
        early = EARLY * self.pace
        return (self._lowest_rate + high - low + early) / (self.stiffness + early)

    @cached_property
    def scales(self) -> JumpScales:
        return JumpScales(self)

    @property
    def delta(self) -> None:
        return None

    @cached_property
    def stiffness(self) -> float:
        """About the lowest eigenvalue if u is held outside; one, before L has been fitted."""
        return self._lowest_rate or 1.0

    @cached_property
    def _lowest_rate(self) -> float:
        return self.rate(self.lowest_wave) + self.flow.typical_rate + self.typical_reaction

    @cached_property
    def boundary(self) -> Boundary:
        """The walls, on which the unknown is zero, and the free faces."""
        if self.faces:
            return self.flow.opened(self.faces)
        is_held = self.is_singular and self.exterior is not None
        return Boundary.uniform(self.domain, self.periodic, is_held=is_held)

    @property
    def is_insulated(self) -> bool:
        return self.exterior is None and not (self.boundary.walls or self.transfers)

    @cached_property
    def floating(self) -> tuple[tuple[int, ...], ...]:
        """The groups of boxes on which nothing fixes a steady solution's level."""
        return () if self.pace or self.is_shifted else undrained_groups(self)

    @property
    def keeps_integrals(self) -> bool:
        """Whether A u has no integral on a floating group, so that b must have none either."""
        return not self.velocity.advection

    @property
    def extends_by_zero(self) -> bool:
        """Whether jumps see a function that is continuous across the boundary.

        Under boundary rules they also meet the test functions of fluxes, which are not.
        """
        if self.is_torus:
            return self.is_singular
        return self.exterior is not None and self.boundary.is_enclosed and not self.faces

    @cached_property
    def without_fractional(self) -> "JumpModel":
        return replace(self, gaussians=self.others, fractional=()) if self.fractional else self

    @property
    def is_torus(self) -> bool:
        return self.waves.is_torus

    @cached_property
    def waves(self) -> WaveRange:
        """The waves that the domain has room for, whatever the data."""
        return WaveRange(self.domain.extents, math.inf, self.periodic, self.flow.speed_at_walls)

    @property
    def offset(self) -> float:
        return self.exterior or 0.0

    @cached_property
    def sigmas(self) -> list[tuple[float, ...]]:
        """For each unit axis, the standard deviation of each Gaussian."""
        deviations = [math.sqrt(2 * time) for time in self.gaussians.times]
        return [tuple(sigma / extent for sigma in deviations) for extent in self.domain.extents]

    @cached_property
    def families(self) -> list[BoundedJumps]:
        """All the jumps, at their rates in the problem's own units."""
        return jump_families(self)

    @property
    def jump_rate(self) -> float:
        return sum(sum(family.weights) for family in self.families)

    def along(self, axis: int) -> GaussianSum:
        """L's symbol for waves along one axis, where the material conducts least."""
        stand_ins = tuple(
            (part.weight, (part.deviations[axis] ** 2 + part.shift[axis] ** 2) / 2)
            for part in self.directed
        )
        laplacian = self.gaussians.laplacian
        if self.diffusivity:
            laplacian += self.diffusivity.least[axis] - self.diffusivity.isotropic
        return self.gaussians._replace(laplacian=laplacian, stand_ins=stand_ins)

    @cached_property
    def interfaces(self) -> Interfaces:
        """Those of the material, with the corners at which faces make u singular."""
        known, faces = self.diffusivity.interfaces if self.diffusivity else Interfaces(), self.faces
        if not faces or self.is_hyperbolic or len(faces.hosts) < 2:
            return known
        firm = self.transfers.above(self.gaussians.laplacian / max(self.domain.extents))
        return with_face_corners(known, self.domain, faces, firm, self.periodic)

    def for_preconditioning(self) -> Self:
        """With corners, no product of the axes' operators is near the material's.

        One uniform material then serves better: it leaves a cluster of eigenvalues for each true
        one, and a Krylov method needs few steps for each cluster, whatever the contrast.
        """
        if not (self.diffusivity and self.diffusivity.interfaces.has_corners):
            return self
        return replace(self, diffusivity=self.diffusivity.homogeneous())

    def rate(self, squared_wave: float) -> float:
        """L's symbol at this |ξ|²."""
        return float(self.gaussians(np.array(squared_wave)))

    @property
    def lowest_wave(self) -> float:
        """|ξ|² of the longest wave."""
        return self.waves.longest_wave

    @cached_property
    def typical_reaction(self) -> float:
        return abs(self.reaction) + (norm(self.potential) if self.potential else 0.0)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "JumpModel":
        """Older files lack the later keys, and list the fields of `jumps` in order."""
        jumps, faces, diffusivity = state["jumps"], state.get("faces"), state.get("diffusivity")
        return cls(
            restored_domain(state),
            is_singular=state["is_singular"],
            exterior=state["exterior"],
            reaction=state["reaction"],
            gaussians=GaussianSum(**jumps) if isinstance(jumps, Mapping) else GaussianSum(*jumps),
            narrow_time=state.get("narrow_time", 0.0),
            potential=state["potential"] and Separated.from_state(state["potential"]),
            capacity=Capacity.from_state(state.get("capacity")),
            faces=faces and Boundary.from_state(faces),
            transfers=Transfers.from_state(state.get("transfers")),
            periodic=tuple(state.get("periodic", ())),
            directed=tuple(Gaussian(**part) for part in state.get("directed", ())),
            horizons=tuple(map(Horizon.from_state, state.get("horizons", ()))),
            velocity=Velocity.from_state(state.get("velocity")),
            is_hyperbolic=state.get("is_hyperbolic", False),
            diffusivity=diffusivity and Diffusivity.from_state(diffusivity),
        )

    def state(self) -> dict[str, Any]:
        return {
            "boxes": stored_boxes(self.domain.boxes),
            "is_singular": self.is_singular,
            "exterior": self.exterior,
            "reaction": self.reaction,
            "jumps": self.gaussians._asdict(),
            "transfers": self.transfers.state(),
            "periodic": self.periodic,
            "directed": [asdict(part) for part in self.directed],
            "horizons": [horizon.state() for horizon in self.horizons],
            "faces": self.faces and self.faces.state(),
            "capacity": self.capacity.state(),
            "velocity": self.velocity.state(),
            "diffusivity": self.diffusivity and self.diffusivity.state(),
            "is_hyperbolic": self.is_hyperbolic,
            "narrow_time": self.narrow_time,
            "potential": self.potential and self.potential.state(),
        }

    def to(self, device: torch.device) -> Self:
        potential = self.potential and self.potential.to(device)
        return replace(
            self,
            potential=potential,
            horizons=tuple(horizon.to(device) for horizon in self.horizons),
            transfers=self.transfers.to(device),
            capacity=self.capacity.to(device),
            velocity=self.velocity.to(device),
            diffusivity=self.diffusivity and self.diffusivity.to(device),
        )
