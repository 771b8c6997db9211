"""The paper's model: the nonlocal counterpart, with one narrow Gaussian K, of a local problem."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch

from ndtnn.equations.cells import coupled_groups, cut_at, cut_into_cells, neighbours
from ndtnn.equations.convolution import AxisKernel, reaches
from ndtnn.equations.densities import Density, Smoother, multiplied, on_faces
from ndtnn.equations.equation import (
    MAX_CELL_DIM,
    Equation,
    Model,
    restored_box,
    restored_domain,
    stored_boxes,
)
from ndtnn.equations.paper.scales import PaperScales
from ndtnn.equations.regularity import Layers, Places
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.equations.terms.coefficient import FittedCoefficient
from ndtnn.equations.terms.conductivity import MaterialDiffusion
from ndtnn.equations.terms.constraint import MeanConstraint
from ndtnn.equations.terms.diffusion import Diffusion
from ndtnn.equations.terms.dirichlet import DirichletFaces
from ndtnn.equations.terms.exchange import Exchange
from ndtnn.equations.terms.reaction import Reaction, VaryingReaction
from ndtnn.equations.terms.term import Term
from ndtnn.equations.terms.weight import Weight
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import Kernel
from ndtnn.surrogates.exact import constant_on
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import Surrogate
from ndtnn.tensors.piecewise import Piecewise

CONSTRAINT_WEIGHT = 30  # Times σ²: as stiff as the first few modes.
MAX_MATERIAL_PAIRS = 4000  # Of neighbouring cells. Each pair costs a product in every iteration.

_FUNCTIONS = ("conductivities", "reactions")


@dataclass(frozen=True, eq=False)
class PaperModel(Model):
    """A u = c ∫ K ā (u(x) − u(y)) + ∫ K κ̄ u(y) + u(x) ((2/δ) ∫_Γ_D K a + 2 ∫_Γ_R K β).

    a is `conductivity`, times `conductivities` if it varies. κ is `reaction` or `reactions`.
    """

    kernel: Kernel
    reaction: float
    walls: tuple[Region, ...]  # Γ_D, in the problem's own coordinates.
    conductivity: float = 1.0
    periodic: tuple[int, ...] = ()
    seams: Places = ()
    conductivities: Piecewise | None = None
    reactions: Piecewise | None = None
    interfaces: Places = ()
    robins: tuple[Density, ...] = ()  # β on Γ_R.
    floating: tuple[tuple[int, ...], ...] = ()
    contrast: float = 1.0  # `conductivity` over the least a.
    coefficient_error: float = 0.0

    @cached_property
    def equation(self) -> Equation:
        boxes = self.domain.unit_boxes
        constraint = MeanConstraint(boxes, self.floating, self.constraint_weight)
        return Equation(
            model=self,
            domain=self.domain,
            cells=self.cells,
            terms=self._terms(),
            mass=self.capacity.times(Weight(boxes, self.axis_kernels)),
            capacity=self.capacity,
            stiffness=self.stiffness,
            scales=self.scales,
            regularity=self.layers,
            is_local=True,
            periodic=self.periodic,
            floating=self.floating,
            constraints=(constraint,) if self.floating else (),
            data_kernels=tuple(self.axis_kernels),
            face_weight=2.0,
        )

    def _terms(self) -> tuple[Term, ...]:
        diffusion, walls = self.diffusion_terms
        return diffusion, self.reaction_term, Exchange(self.robins, self.smoother), walls

    @property
    def reaction_term(self) -> Term:
        if not self.reactions:
            return Reaction(self.reaction / self.stiffness, self.axis_kernels)
        rates = FittedCoefficient(self.reactions.times(1 / self.stiffness))
        return VaryingReaction(rates, self.axis_kernels)

    @property
    def diffusion_terms(self) -> tuple[Term, Term]:
        """Within the domain, and to the walls."""
        domain, kernels = self.domain, self.axis_kernels
        if self._material:
            device = self._material.function.device
            pulls = [self.on_walls(constant_on(wall, device)) for wall in self.walls]
            return MaterialDiffusion(self._material, kernels), Exchange(pulls, self.smoother)
        walls = [Region(domain.unit_box(wall.box), wall.normals) for wall in self.walls]
        weights = [self.wall_weight / extent for extent in domain.extents]
        return Diffusion(domain.unit_boxes, kernels), DirichletFaces(walls, weights, kernels)

    @cached_property
    def cells(self) -> tuple[Box, ...]:
        boxes = self.domain.unit_boxes
        if self.domain.dim > MAX_CELL_DIM:
            return boxes
        pairs = 1
        for places, sigma in zip(self.interfaces, self.sigmas, strict=False):
            slabs = [(interval,) for interval in cut_at([(0.0, 1.0)], places)]
            pairs *= len(list(neighbours(slabs, slabs, [sigma])))
        interfaces = self.interfaces if pairs <= MAX_MATERIAL_PAIRS else ()
        return cut_into_cells(boxes, self.sigmas, interfaces)

    @cached_property
    def scales(self) -> PaperScales:
        return PaperScales(self)

    @cached_property
    def layers(self) -> Layers:
        places, has_walls = (self.interfaces, self.seams), bool(self.walls or self.robins)
        return Layers(self.domain, self.axis_kernels, *places, self.contrast, has_walls)

    @property
    def delta(self) -> float:
        return self.kernel.delta

    @property
    def stiffness(self) -> float:
        return self.kernel.stiffness * self.conductivity

    @property
    def wall_weight(self) -> float:
        return 2 / (self.kernel.delta * self.kernel.stiffness)

    @property
    def constraint_weight(self) -> float:
        return min(1.0, CONSTRAINT_WEIGHT * min(self.sigmas) ** 2)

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

    @property
    def groups(self) -> list[tuple[int, ...]]:
        """The boxes' numbers, in groups between which the kernel does not reach."""
        return coupled_groups(self.domain.unit_boxes, reaches(self.axis_kernels))

    @property
    def holding_faces(self) -> list[Region]:
        """Γ_D and Γ_R."""
        return [*self.walls, *(robin.surrogate.region for robin in self.robins)]

    @property
    def has_corners(self) -> bool:
        """Whether the material has interfaces across more than one axis."""
        return sum(map(bool, self.interfaces)) > 1

    def on_walls(self, surrogate: Surrogate) -> Density:
        """(2/δ) a times a function on Dirichlet faces."""
        if self._material:
            own = self._material.on(self.domain.unit_box(surrogate.region.box))
            surrogate = multiplied(on_faces(self.domain, own, surrogate), surrogate)
        return Density(surrogate, self.wall_weight)

    @cached_property
    def _material(self) -> FittedCoefficient | None:
        return FittedCoefficient(self.conductivities) if self.conductivities else None

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "PaperModel":
        walls = tuple(Region(restored_box(box), tuple(normals)) for box, normals in state["walls"])
        kernel, materials = Kernel(state["delta"], state["s"]), dict(state["materials"])
        for key in _FUNCTIONS:
            materials[key] = Piecewise.from_state(materials[key]) if materials.get(key) else None
        materials["robins"] = tuple(map(Density.from_state, materials.get("robins", ())))
        materials["interfaces"] = materials.pop("jumps", ())
        materials["capacity"] = Capacity.from_state(state.get("capacity"))
        return cls(restored_domain(state), kernel, state["reaction"], walls, **materials)

    def state(self) -> dict[str, Any]:
        materials = {
            "conductivity": self.conductivity,
            "periodic": self.periodic,
            "jumps": self.interfaces,
            "floating": self.floating,
            "robins": [robin.state() for robin in self.robins],
        }
        return {
            "boxes": stored_boxes(self.domain.boxes),
            "walls": [(stored_boxes(wall.box), list(wall.normals)) for wall in self.walls],
            "reaction": self.reaction,
            "capacity": self.capacity.state(),
            "delta": self.kernel.delta,
            "s": self.kernel.s,
            "materials": materials | {key: f.state() for key, f in self._functions.items()},
        }

    def to(self, device: torch.device) -> Self:
        moved: dict[str, Any] = {key: f.to(device) for key, f in self._functions.items()}
        moved["capacity"] = self.capacity.to(device)
        return replace(self, **moved, robins=tuple(robin.to(device) for robin in self.robins))

    @property
    def _functions(self) -> dict[str, Piecewise]:
        return {key: function for key in _FUNCTIONS if (function := getattr(self, key))}
