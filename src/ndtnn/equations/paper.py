"""The paper's model: the nonlocal counterpart, with one narrow Gaussian, of a local problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ndtnn.equations.cells import cut_into_cells
from ndtnn.equations.equation import (
    LEAST_ERROR,
    MAX_CELL_DIM,
    ROUNDING,
    Equation,
    restored_box,
    restored_domain,
    stored_boxes,
)
from ndtnn.equations.terms.diffusion import Diffusion, Mass
from ndtnn.equations.terms.dirichlet import DirichletFaces
from ndtnn.equations.terms.reaction import Reaction
from ndtnn.equations.terms.term import Factor, Term
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import Kernel
from ndtnn.surrogates.region import Region
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True)
class PaperEquation(Equation):
    """`walls` are the Dirichlet faces, in the problem's own coordinates."""

    kernel: Kernel
    reaction: float
    walls: tuple[Region, ...]

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "PaperEquation":
        walls = tuple(Region(restored_box(box), tuple(normals)) for box, normals in state["walls"])
        kernel = Kernel(state["delta"], state["s"])
        return cls(restored_domain(state), kernel, state["reaction"], walls)

    def state(self) -> dict[str, Any]:
        return {
            "boxes": stored_boxes(self.domain.boxes),
            "walls": [(stored_boxes(wall.box), list(wall.normals)) for wall in self.walls],
            "reaction": self.reaction,
            "delta": self.kernel.delta,
            "s": self.kernel.s,
        }

    @cached_property
    def terms(self) -> list[Term]:
        """∫_Ω K (u(x) − u(y)) dy + (κ/c) ∫_Ω K u(y) dy + (2/δc) u(x) ∫_Γ_D K dS."""
        walls = [Region(self.domain.unit_box(wall.box), wall.normals) for wall in self.walls]
        weights = [self.face_weight(axis, dirichlet=True) for axis in range(self.dim)]
        return [
            Diffusion(self.domain.unit_boxes, self.sigmas),
            Reaction(self.reaction / self.stiffness, self.sigmas),
            DirichletFaces(walls, weights, self.sigmas),
        ]

    @property
    def stiffness(self) -> float:
        return self.kernel.stiffness

    @cached_property
    def sigmas(self) -> list[float]:
        """The kernel's standard deviation along each unit axis."""
        return [self.kernel.sigma / extent for extent in self.domain.extents]

    @cached_property
    def cells(self) -> tuple[Box, ...]:
        boxes = self.domain.unit_boxes
        return cut_into_cells(boxes, self.sigmas) if self.dim <= MAX_CELL_DIM else boxes

    @cached_property
    def rounding_error(self) -> float:
        held = {abs(normal) - 1 for wall in self.walls for normal in wall.normals}
        quarter_waves = sum((math.pi * self.sigmas[axis]) ** 2 / 8 for axis in held)
        softest = min(1.0, self.reaction / self.stiffness + quarter_waves)
        return max(ROUNDING / max(softest, ROUNDING), LEAST_ERROR)

    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        """The factor of w(x) = ∫ K dy over the bounding box."""
        return Mass(test, (0.0, 1.0), self.sigmas[axis])

    def face_weight(self, axis: int, *, dirichlet: bool) -> float:
        """What multiplies ∫_Γ K · dS for a face across the axis: 2/δ or 2, in these units."""
        weight = 2 / self.kernel.delta if dirichlet else 2
        return weight / (self.stiffness * self.domain.extents[axis])
