"""The nonlocal operator, written once as a list of separable terms.

The energy, the residual and the sweeps all read `Equation.terms`. It is the operator A divided
by c = s²/δ², in coordinates that scale the domain's bounding box to [0, 1]^d.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.kernel import REACH, Kernel, convolve, gaussian
from ndtnn.tensors.chain import Link, merge_products
from ndtnn.tensors.quadrature import Grid, Interval, Panels

PANEL_WIDTH = 2.0  # In standard deviations. Sixteen nodes then interpolate γ to 1e-12.
PANEL_ORDER = 16
ALL_ROWS = slice(None)


class Factor(NamedTuple):
    """An operator on one axis, whose result is zero outside the interval `test`.

    mass:         v(x) ↦ weight · v(x) ∫_source γ(x − y) dy, or γ(x − source) for a single point
    convolution:  v(x) ↦ weight · ∫_source γ(x − y) v(y) dy
    """

    kind: Literal["mass", "convolution"]
    test: Interval
    source: Interval
    weight: float = 1.0


Term = list[Factor]


@dataclass(frozen=True)
class Equation:
    """`dirichlet_faces` are flat boxes in the problem's own coordinates."""

    domain: Domain
    kernel: Kernel
    reaction: float
    dirichlet_faces: tuple[Box, ...]

    @property
    def dim(self) -> int:
        return self.domain.dim

    @cached_property
    def sigmas(self) -> list[float]:
        """The kernel's standard deviation along each unit axis."""
        return [self.kernel.sigma / extent for extent in self.domain.extents]

    def face_weight(self, axis: int, *, dirichlet: bool) -> float:
        """What multiplies ∫_Γ K · dS for a face across the axis: 2/δ or 2, in these units."""
        weight = 2 / self.kernel.delta if dirichlet else 2
        return weight / (self.kernel.stiffness * self.domain.extents[axis])

    def terms(self) -> Iterator[Term]:
        """u(x) ∫_Ω K dy − (1 − κ/c) ∫_Ω K u(y) dy + (2/δc) u(x) ∫_Γ_D K dS."""
        boxes = self.domain.unit_boxes
        faces = [self.domain.unit_box(face) for face in self.dirichlet_faces]
        for test, source in filter(self._within_reach, product(boxes, boxes)):
            yield _term("mass", test, source)
            yield _term("convolution", test, source, self.reaction / self.kernel.stiffness - 1)
        for test, face in filter(self._within_reach, product(boxes, faces)):
            axis = next(i for i, (low, high) in enumerate(face) if low == high)
            yield _term("mass", test, face, self.face_weight(axis, dirichlet=True), axis)

    @cached_property
    def chain(self) -> list[list[Link[Factor]]]:
        return merge_products(self.terms(), self.dim)

    def apply_links(self, axis: int, panels: Panels, values: Tensor) -> Iterator[Tensor]:
        """Each of the axis's links applied to (n, m) functions at the nodes."""
        mass = cache(lambda source: self.mass(axis, panels, source))
        for link in self.chain[axis]:
            masses = [
                f.weight * panels.mask(f.test) * mass(f.source)
                for f in link.factors
                if f.kind == "mass"
            ]
            image = sum(masses, torch.zeros_like(panels.nodes))[:, None] * values
            for factor in (f for f in link.factors if f.kind == "convolution"):
                rows = panels.span(factor.test)
                image[rows] += factor.weight * self.convolve(
                    axis, panels, values, factor.source, rows
                )
            yield image

    def convolve(
        self, axis: int, panels: Panels, values: Tensor, source: Interval, rows: slice = ALL_ROWS
    ) -> Tensor:
        """∫_source γ(x − y) v(y) dy at the nodes, or some rows of them, for (n, m) functions v."""
        inside = panels.span(source)
        masses = panels.weights[inside, None] * values[inside]
        return convolve(panels.nodes[rows], panels.nodes[inside], masses, self.sigmas[axis])

    def mass(self, axis: int, panels: Panels, source: Interval) -> Tensor:
        """∫_source γ(x − y) dy at the nodes.

        It is summed by the quadrature, not taken from erf, so that the nonlocal Laplacian of a
        constant is zero to rounding under any quadrature.
        """
        if source[0] == source[1]:
            return gaussian(panels.nodes - source[0], self.sigmas[axis])
        return self.convolve(axis, panels, torch.ones_like(panels.nodes)[:, None], source)[:, 0]

    def breaks(self, axis: int) -> list[float]:
        return sorted({end for box in self.domain.unit_boxes for end in box[axis]})

    def pieces(self, axis: int) -> list[Interval]:
        """The intervals between the boxes' ends that some box covers."""
        covered = [box[axis] for box in self.domain.unit_boxes]
        intervals = pairwise(self.breaks(axis))
        return [
            (a, b) for a, b in intervals if any(low <= a and b <= high for low, high in covered)
        ]

    def grid(
        self, device: torch.device, subintervals: int | None = None, points: int | None = None
    ) -> Grid:
        """A quadrature with the boxes' ends as edges. By default it resolves γ to rounding."""
        grid = []
        for axis, sigma in enumerate(self.sigmas):
            width = 1 / subintervals if subintervals else min(PANEL_WIDTH * sigma, 0.25)
            grid.append(Panels.covering(self.breaks(axis), width, points or PANEL_ORDER, device))
        return grid

    def quadrature_error(self, grid: Grid) -> float:
        """The largest relative error of the grid on ∫_0^1 γ(x − y) dy."""
        errors = []
        for axis, (panels, sigma) in enumerate(zip(grid, self.sigmas, strict=True)):
            ends = torch.stack([panels.nodes, 1 - panels.nodes]) / (sigma * math.sqrt(2))
            ratio = self.mass(axis, panels, (0, 1)) / ends.erf().mean(0)
            errors.append(float((ratio - 1).abs().max()))
        return max(errors)

    def _within_reach(self, pair: tuple[Box, Box]) -> bool:
        axes = zip(*pair, self.sigmas, strict=True)
        return all(max(a[0] - b[1], b[0] - a[1]) < REACH * sigma for a, b, sigma in axes)


def _term(
    kind: Literal["mass", "convolution"], test: Box, source: Box, weight: float = 1, axis: int = 0
) -> Term:
    """The weight goes on one axis, so that terms share their factors on the others."""
    pairs = enumerate(zip(test, source, strict=True))
    return [Factor(kind, a, b, weight if i == axis else 1.0) for i, (a, b) in pairs]
