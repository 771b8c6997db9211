"""The paper's model: the nonlocal counterpart, with one narrow Gaussian, of a local problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import torch

from ndtnn.equations.cells import cut_at, cut_into_cells, holders, neighbours
from ndtnn.equations.convolution import AxisKernel
from ndtnn.equations.densities import Density, Smoother, multiplied, on_faces, supplied
from ndtnn.equations.equation import (
    LEAST_ERROR,
    MAX_CELL_DIM,
    ROUNDING,
    Equation,
    restored_box,
    restored_domain,
    stored_boxes,
)
from ndtnn.equations.softness import Network, lowest_rate
from ndtnn.equations.terms.coefficient import Coefficient
from ndtnn.equations.terms.conductivity import MaterialDiffusion
from ndtnn.equations.terms.diffusion import Diffusion, Mass
from ndtnn.equations.terms.dirichlet import DirichletFaces
from ndtnn.equations.terms.exchange import Exchange
from ndtnn.equations.terms.pin import Pins
from ndtnn.equations.terms.reaction import Reaction, VaryingReaction
from ndtnn.equations.terms.term import Factor, Term
from ndtnn.equations.terms.weight import Weight
from ndtnn.problem.domain import Box, volume
from ndtnn.problem.kernel import Kernel
from ndtnn.surrogates.exact import constant_on
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Surrogate
from ndtnn.tensors.algebra import plus_constant
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval

PIN = 30  # Times σ²: as stiff as the first few modes.
HIGH_CONTRAST = 50
SLOW_CONTRAST = 300
MAX_MATERIAL_PAIRS = 4000

Places = tuple[tuple[float, ...], ...]  # For each axis, in unit coordinates; or empty.


@dataclass(frozen=True)
class PaperEquation(Equation):
    """`walls` are the Dirichlet faces, in the problem's own coordinates.

    a is `conductivity`, times `conductivities` if it varies. κ is `reaction` or `reactions`.
    """

    kernel: Kernel
    reaction: float
    walls: tuple[Region, ...]
    conductivity: float = 1.0
    periodic: tuple[int, ...] = ()
    ends: Places = ()  # Of the parts of faces that the rules take.
    conductivities: Piecewise | None = None
    reactions: Piecewise | None = None
    jumps: Places = ()  # Of those two.
    robins: tuple[Density, ...] = ()
    floating: tuple[tuple[int, ...], ...] = ()  # Groups of boxes whose level nothing fixes.
    contrast: float = 1.0  # `conductivity` over the least a.
    coefficient_error: float = 0.0

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "PaperEquation":
        walls = tuple(Region(restored_box(box), tuple(normals)) for box, normals in state["walls"])
        kernel, materials = Kernel(state["delta"], state["s"]), dict(state["materials"])
        for key in _FUNCTIONS:
            materials[key] = Piecewise.from_state(materials[key]) if materials.get(key) else None
        materials["robins"] = tuple(map(Density.from_state, materials.get("robins", ())))
        return cls(restored_domain(state), kernel, state["reaction"], walls, **materials)

    def state(self) -> dict[str, Any]:
        plain = {
            key: getattr(self, key) for key in ("conductivity", "periodic", "jumps", "floating")
        }
        functions = {key: it.state() for key in _FUNCTIONS if (it := getattr(self, key))}
        return {
            "boxes": stored_boxes(self.domain.boxes),
            "walls": [(stored_boxes(wall.box), list(wall.normals)) for wall in self.walls],
            "reaction": self.reaction,
            "delta": self.kernel.delta,
            "s": self.kernel.s,
            "materials": plain | functions | {"robins": [it.state() for it in self.robins]},
        }

    def to(self, device: torch.device) -> "PaperEquation":
        moved = {key: it.to(device) for key in _FUNCTIONS if (it := getattr(self, key))}
        return replace(self, **moved, robins=tuple(it.to(device) for it in self.robins))

    @cached_property
    def terms(self) -> list[Term]:
        """c ∫ K ā (u(x) − u(y)) + ∫ K κ̄ u(y) + u(x) ((2/δ) ∫_Γ_D K a + 2 ∫_Γ_R K β)."""
        domain, axis_kernels = self.domain, self.axis_kernels
        reaction: Term = Reaction(self.reaction / self.stiffness, axis_kernels)
        if self.reactions:
            reaction = VaryingReaction(
                Coefficient(self.reactions.times(1 / self.stiffness)), axis_kernels
            )
        terms = [reaction, Exchange(self.robins, self.smoother)]
        if self._material:
            device = self._material.function.device
            pulls = [self.on_walls(constant_on(wall, device)) for wall in self.walls]
            return [
                MaterialDiffusion(self._material, axis_kernels),
                *terms,
                Exchange(pulls, self.smoother),
            ]
        walls = [Region(domain.unit_box(wall.box), wall.normals) for wall in self.walls]
        weights = [self._wall_weight / extent for extent in domain.extents]
        return [
            Diffusion(domain.unit_boxes, axis_kernels),
            *terms,
            DirichletFaces(walls, weights, axis_kernels),
        ]

    @cached_property
    def pins(self) -> list[Term]:
        boxes = self.domain.unit_boxes
        return [Pins(boxes, self.floating, self._pin_weight)] if self.floating else []

    @property
    def mass(self) -> Weight:
        return Weight(self.domain.unit_boxes, self.axis_kernels)

    def weighted(self, u: Piecewise, tolerance: float) -> Piecewise:
        return self.mass.times(u, tolerance)

    @property
    def wrapped(self) -> tuple[int, ...]:
        return self.periodic

    @property
    def gap(self) -> float:
        return min(1.0, (math.pi * min(self.sigmas)) ** 2 / 2)

    @property
    def smoothing(self) -> float:
        return 1 / (2 * self.contrast)

    def levelled(self, u: Piecewise) -> Piecewise:
        """With the integral zero on each floating group."""
        if not self.floating:
            return u
        owners, parts, integrals = (
            holders(u.cells, self.domain.unit_boxes),
            [*u.parts],
            u.integrals(),
        )
        for group in map(set, self.floating):
            cells = [cell for cell, owner in enumerate(owners) if owner in group]
            mean = sum(integrals[i] for i in cells) / sum(volume(u.cells[i]) for i in cells)
            for cell in cells:
                parts[cell] = plus_constant(parts[cell], -mean)
        return Piecewise(parts)

    def on_walls(self, surrogate: Surrogate) -> Density:
        """(2/δ) a times a function on Dirichlet faces."""
        if self._material:
            own = self._material.on(self.domain.unit_box(surrogate.region.box))
            surrogate = multiplied(on_faces(self.domain, own, surrogate), surrogate)
        return Density(surrogate, self._wall_weight)

    @property
    def stiffness(self) -> float:
        return self.kernel.stiffness * self.conductivity

    @property
    def fit_error(self) -> float:
        return self.coefficient_error

    @property
    def is_slow(self) -> bool:
        """The pull of a far better conductor's corners is no sum over the axes."""
        return self.contrast > SLOW_CONTRAST and sum(map(bool, self.jumps)) > 1

    @property
    def is_plain(self) -> bool:
        """Whether only a constant reaction and Dirichlet faces hold the solution."""
        return not (
            self.conductivities or self.reactions or self.robins or self.floating or self.pace
        )

    @cached_property
    def sigmas(self) -> list[float]:
        """The kernel's standard deviation along each unit axis."""
        return [self.kernel.sigma / extent for extent in self.domain.extents]

    @cached_property
    def axis_kernels(self) -> list[AxisKernel]:
        return [AxisKernel(sigma, axis in self.periodic) for axis, sigma in enumerate(self.sigmas)]

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.domain, self.axis_kernels)

    @cached_property
    def cells(self) -> tuple[Box, ...]:
        boxes = self.domain.unit_boxes
        if self.dim > MAX_CELL_DIM:
            return boxes
        # Cells are dear in pairs, and thin ones reach many others.
        layers = [[(it,) for it in cut_at([(0.0, 1.0)], places)] for places in self.jumps]
        pairs = (
            neighbours(it, it, [sigma]) for it, sigma in zip(layers, self.sigmas, strict=False)
        )
        is_few = math.prod(len(list(it)) for it in pairs) <= MAX_MATERIAL_PAIRS
        return cut_into_cells(boxes, self.sigmas, self.jumps if is_few else ())

    def stretches(self, axis: int, intervals: Sequence[Interval] = ()) -> list[Interval]:
        """Intervals, or else the pieces, cut wherever the solution has a jump or a layer."""
        jumps, ends = (it[axis] if it else () for it in (self.jumps, self.ends))
        places = {*jumps, *ends}
        if self.contrast > HIGH_CONTRAST:
            # A poor conductor follows a good one as far as the kernel's tail makes up the contrast,
            # and there its own profile sets in within a fraction of σ.
            sigma, depth = self.sigmas[axis], math.sqrt(2 * math.log(self.contrast / 10))
            interfaces = (*jumps, *self.breaks(axis)[1:-1])
            for interface, side, width in product(interfaces, (-1, 1), (-1, 1)):
                place = interface + side * (depth + width) * sigma
                if all(abs(place - it) > sigma / 2 for it in (*places, *self.breaks(axis))):
                    places.add(place)
        return cut_at(intervals or self.pieces(axis), sorted(places))

    @cached_property
    def softest(self) -> float:
        domain, boxes = self.domain, self.domain.unit_boxes
        network = Network(boxes, np.array(self.sigmas))
        masses, evening = network.masses, network.slowest_waves / self.contrast
        rates = np.zeros(len(boxes))
        if self.reactions:
            rates = np.array(self.reactions.integrals()) / [*map(volume, boxes)] / self.stiffness
        for group in self.floating:
            rates[list(group)[np.argmax(masses[list(group)])]] = self._pin_weight
        # A reaction or a pin that acts in one place holds the rest only through diffusion.
        drains = masses * np.minimum(rates.clip(min=0), evening)
        drains += masses * (self.reaction + self.pace) / self.stiffness
        # Half of the kernel around a point of a face lies in the domain.
        faces = [(wall, self._wall_weight / (2 * self.contrast)) for wall in self.walls]
        for surrogate, weight in self.robins:
            area = supplied(domain, constant_on(surrogate.region, surrogate.cores[0].device))
            faces.append((surrogate.region, weight * supplied(domain, surrogate) / (2 * area)))
        for region, pull in faces:
            axes = [abs(normal) - 1 for normal in region.normals]
            pulls = [(axis, pull / domain.extents[axis]) for axis in axes]
            drains += network.drains(domain.unit_box(region.box), pulls, self.contrast)
        return min(1.0, lowest_rate(network.links / self.contrast, drains, masses))

    @property
    def usual_softest(self) -> float:
        return self.gap / self.contrast

    @cached_property
    def rounding_error(self) -> float:
        return max(ROUNDING / max(self.softest, ROUNDING), LEAST_ERROR)

    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        """The factor of w(x) = ∫ K dy over the bounding box."""
        return Mass(test, (0.0, 1.0), self.axis_kernels[axis])

    @property
    def _pin_weight(self) -> float:
        return min(1.0, PIN * min(self.sigmas) ** 2)

    @property
    def _wall_weight(self) -> float:
        return 2 / (self.kernel.delta * self.kernel.stiffness)

    @cached_property
    def _material(self) -> Coefficient | None:
        return Coefficient(self.conductivities) if self.conductivities else None


_FUNCTIONS = ("conductivities", "reactions")
