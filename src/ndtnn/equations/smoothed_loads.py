"""The paper's right-hand side, ∫_Ω K f + (2/δ) ∫_Γ_D K g + 2 ∫_Γ_N K h, on each cell."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import convolved, image_panels
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.right_hand_side import Load, RightHandSide
from ndtnn.problem.data import Role
from ndtnn.problem.domain import Box, volume
from ndtnn.problem.kernel import gaussian, gaussian_mass
from ndtnn.tensors.algebra import normalised, total
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Grid, Interval, Panels
from ndtnn.tensors.separated import Separated


def assemble(equation: PaperEquation, loads: Sequence[Load], tolerance: float) -> RightHandSide:
    """Convolve the loads with the kernel, and round their sum to a relative `tolerance`."""
    placed = [_Placed.of(equation, load) for load in loads]
    near = defaultdict(list)
    for cell, number in neighbours(equation.cells, [it.box for it in placed], equation.sigmas):
        near[cell].append(placed[number])
    parts = [_on_cell(equation, it, near[i], tolerance) for i, it in enumerate(equation.cells)]
    size = misfit = stiffness = 0.0
    for load in loads:
        measure = _measure(equation, load)
        size += measure * load.fit.size
        misfit += measure * load.fit.size * load.fit.error
        stiffness += measure * (
            equation.reaction
            if load.fit.surrogate.region.is_volume
            else load.role is Role.DIRICHLET
        )
    return RightHandSide(
        Piecewise(parts), tolerance, misfit / size if size else 0.0, misfit / stiffness
    )


def over_weight(equation: PaperEquation, u: Separated, power: int = 1) -> Separated:
    """u divided by a power of w = ∫ K dy over u's box.

    b carries w as a factor. In many dimensions w spans many orders of magnitude, so that rounding
    b itself would lose the solution wherever w is small.
    """
    weight = cache(lambda p, sigma: gaussian_mass(p.nodes, p.interval, sigma)[:, None] ** power)
    axes = zip(u.bases, u.grid, equation.sigmas, strict=True)
    return replace(u, bases=[basis / weight(panels, sigma) for basis, panels, sigma in axes])


class _Placed(NamedTuple):
    """A load in unit coordinates."""

    load: Load
    box: Box
    lines: list[Lines]
    is_zero: bool

    @classmethod
    def of(cls, equation: PaperEquation, load: Load) -> "_Placed":
        surrogate, domain = load.fit.surrogate, equation.domain
        axes = list(enumerate(surrogate.axes))
        lines = [Lines(domain.unit_panels(i, it.panels), it.inside) for i, it in axes]
        is_zero = not load.fit.size and not all(
            surrogate.cores[i].any() and (it.inside.any() or it.ends.any()) for i, it in axes
        )
        return cls(load, domain.unit_box(surrogate.region.box), lines, is_zero)

    def convolved(self, equation: PaperEquation, grid: Grid) -> Separated:
        surrogate = self.load.fit.surrogate
        normals = defaultdict(list)
        for normal in surrogate.region.normals:
            normals[abs(normal) - 1].append(normal)
        bases: list[Tensor] = []
        for axis, (panels, sigma) in enumerate(zip(grid, equation.sigmas, strict=True)):
            image = convolved(self.lines[axis], panels.nodes, sigma)
            weight = equation.face_weight(axis, dirichlet=self.load.role is Role.DIRICHLET)
            for normal, row in zip(normals[axis], surrogate.axes[axis].ends, strict=True):
                offsets = panels.nodes - self.box[axis][normal > 0]
                image = image + weight * gaussian(offsets, sigma)[:, None] * row
            bases.append(image)
        scale = 1 / equation.kernel.stiffness if surrogate.region.is_volume else 1.0
        return Separated(grid, bases, surrogate.cores, scale)


def _on_cell(
    equation: PaperEquation, cell: Box, near: list[_Placed], tolerance: float
) -> Separated:
    like = near[0].lines[0].values
    near = [it for it in near if not it.is_zero]

    @cache  # Axes that are alike share their panels, and all that is computed from them.
    def panels(interval: Interval, edges: tuple[float, ...], sigma: float, order: int) -> Panels:
        return image_panels(interval, like.new_tensor([*interval, *edges]), sigma, order)

    grid = []
    for axis, (interval, sigma) in enumerate(zip(cell, equation.sigmas, strict=True)):
        own = [it.lines[axis].panels for it in near]
        edges = tuple(edge for it in own for edge in it.edges.tolist())
        grid.append(panels(interval, edges, sigma, max((it.order for it in own), default=0)))
    if not near:
        return normalised(Separated.one(grid)).times(0)
    parts = [over_weight(equation, it.convolved(equation, grid)) for it in near]
    return over_weight(equation, total(parts, tolerance), -1)


def _measure(equation: PaperEquation, load: Load) -> float:
    """How hard a datum equal to one on the load's region pushes the smoothest solutions.

    A Dirichlet face pulls on them like a spring of stiffness 4/extent, whatever δ is.
    """
    region, extents = load.fit.surrogate.region, equation.domain.extents
    size = volume(equation.domain.unit_box(region.box))
    if region.is_volume:
        return size
    axes = [abs(normal) - 1 for normal in region.normals]
    springs = [4 / extents[i] if load.role is Role.DIRICHLET else 1 for i in axes]
    return size * sum(
        k / (region.box[i][1] - region.box[i][0]) for i, k in zip(axes, springs, strict=True)
    )
