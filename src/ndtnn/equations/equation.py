"""The nonlocal operator, written once as a list of terms.

The energy, the residual and every solver read `Equation.terms`. They add up to the operator A
divided by c = s²/δ², in coordinates that scale the domain's bounding box to [0, 1]^d.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from ndtnn.equations.cells import cut_into_cells
from ndtnn.equations.terms.diffusion import Diffusion, Mass
from ndtnn.equations.terms.dirichlet import DirichletFaces
from ndtnn.equations.terms.reaction import Reaction
from ndtnn.equations.terms.term import Coupling, Factor, Operator, Term, product
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.kernel import Kernel
from ndtnn.surrogates.region import Region
from ndtnn.tensors.chain import add_chains
from ndtnn.tensors.quadrature import Interval

MAX_CELL_DIM = 3  # Above it, cutting boxes along every axis would make too many cells.
ROUNDING = 2e-16  # Of the operator's entries, whose largest are about one.
LEAST_ERROR = 1e-13


@dataclass(frozen=True)
class Equation:
    """`walls` are the Dirichlet faces, in the problem's own coordinates."""

    domain: Domain
    kernel: Kernel
    reaction: float
    walls: tuple[Region, ...]

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Equation":
        domain = Domain(tuple(_box(box) for box in state["boxes"]))
        walls = tuple(Region(_box(box), tuple(normals)) for box, normals in state["walls"])
        return cls(domain, Kernel(state["delta"], state["s"]), state["reaction"], walls)

    def state(self) -> dict[str, Any]:
        return {
            "boxes": _tensor(self.domain.boxes),
            "walls": [(_tensor(wall.box), list(wall.normals)) for wall in self.walls],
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
            Reaction(self.reaction / self.kernel.stiffness, self.sigmas),
            DirichletFaces(walls, weights, self.sigmas),
        ]

    @property
    def dim(self) -> int:
        return self.domain.dim

    @cached_property
    def sigmas(self) -> list[float]:
        """The kernel's standard deviation along each unit axis."""
        return [self.kernel.sigma / extent for extent in self.domain.extents]

    @cached_property
    def cells(self) -> tuple[Box, ...]:
        """The boxes on each of which a function is one separated function."""
        boxes = self.domain.unit_boxes
        return cut_into_cells(boxes, self.sigmas) if self.dim <= MAX_CELL_DIM else boxes

    @cached_property
    def chain(self) -> Operator:
        """The operator, for a function that spans the bounding box."""
        boxes = self.domain.unit_boxes
        return add_chains(it.chain for term in self.terms for it in term.couplings(boxes))

    @cached_property
    def chain_with_voids(self) -> Operator:
        """The same, with a term that makes the solution zero between the boxes."""
        if len(self.domain.boxes) == 1:
            return self.chain
        whole = product([self.weight(axis) for axis in range(self.dim)])
        holes = (
            product([self.weight(axis, it) for axis, it in enumerate(box)], -1.0)
            for box in self.domain.unit_boxes
        )
        return add_chains([self.chain, whole, *holes])

    @cached_property
    def rounding_error(self) -> float:
        """The relative error that float64 leaves in any solution: the softest mode magnifies it."""
        held = {abs(normal) - 1 for wall in self.walls for normal in wall.normals}
        quarter_waves = sum((math.pi * self.sigmas[axis]) ** 2 / 8 for axis in held)
        softest = min(1.0, self.reaction / self.kernel.stiffness + quarter_waves)
        return max(ROUNDING / max(softest, ROUNDING), LEAST_ERROR)

    def couplings(self, cells: Sequence[Box]) -> list[Coupling]:
        """The operator, for a function on each cell: one chain for each pair of neighbours."""
        chains = defaultdict(list)
        for term in self.terms:
            for test, source, chain in term.couplings(cells):
                chains[test, source].append(chain)
        return [Coupling(*pair, add_chains(parts)) for pair, parts in chains.items()]

    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        """The factor of w(x) = ∫ K dy over the bounding box, under which bases are orthonormal."""
        return Mass(test, (0.0, 1.0), self.sigmas[axis])

    def face_weight(self, axis: int, *, dirichlet: bool) -> float:
        """What multiplies ∫_Γ K · dS for a face across the axis: 2/δ or 2, in these units."""
        weight = 2 / self.kernel.delta if dirichlet else 2
        return weight / (self.kernel.stiffness * self.domain.extents[axis])

    def breaks(self, axis: int) -> list[float]:
        return sorted({end for box in self.domain.unit_boxes for end in box[axis]})

    def pieces(self, axis: int) -> list[Interval]:
        """The intervals between the boxes' ends that some box covers."""
        opened = dict.fromkeys(self.breaks(axis), 0)
        for box in self.domain.unit_boxes:
            opened[box[axis][0]] += 1
            opened[box[axis][1]] -= 1
        covers = zip(pairwise(opened), accumulate(opened.values()), strict=False)
        return [interval for interval, count in covers if count]


def _tensor(boxes: Box | Sequence[Box]) -> Tensor:
    return torch.tensor(boxes, dtype=torch.float64, device="cpu")


def _box(tensor: Tensor) -> Box:
    return tuple((low, high) for low, high in tensor.tolist())
