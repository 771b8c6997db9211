"""The right-hand side ∫_Ω K f + (2/δ) ∫_Γ_D K g + 2 ∫_Γ_N K h, collapsed into one train."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ndtnn.nonlocal_model.equation import Equation
from ndtnn.problem.domain import volume
from ndtnn.problem.kernel import convolve, gaussian
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.algebra import total
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.separated import Separated


class Load(NamedTuple):
    """One fitted part of the data. `dirichlet` tells g from h; it is False for the source."""

    name: str
    dirichlet: bool
    fit: Fit


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """b/c as a train of norm one times its scale, zero outside the domain."""

    function: Separated
    loads: Sequence[Load]
    # The integral of |the data's misfit| against the kernel, and of |the data| likewise.
    misfit: float
    size: float

    @property
    def error(self) -> float:
        """The loads' fit errors, each weighted by its load's share of the right-hand side."""
        return self.misfit / self.size if self.size else self.misfit


def assemble(equation: Equation, grid: Grid, loads: Sequence[Load], tolerance: float) -> RightHandSide:
    """Convolve the loads with the kernel, and round their sum to a relative `tolerance`."""
    function = total([_convolved(equation, grid, load) for load in loads], tolerance)
    boxes = equation.domain.unit_boxes
    if len(boxes) > 1:
        function = total([function.within(box) for box in boxes], tolerance)
    sizes = [load.fit.size * _measure(equation, load) for load in loads]
    misfit = sum(size * load.fit.error for size, load in zip(sizes, loads, strict=True))
    return RightHandSide(function, loads, misfit, sum(sizes))


def _convolved(equation: Equation, grid: Grid, load: Load) -> Separated:
    surrogate, region = load.fit.surrogate, load.fit.surrogate.region
    box = equation.domain.unit_box(region.box)
    bases = []
    for axis, (panels, basis) in enumerate(zip(grid, surrogate.axes, strict=True)):
        own = equation.domain.unit_panels(axis, basis.panels)
        # The datum's panels resolve the datum, and the grid's the kernel: use the edges of both.
        both = own.merged(panels, box[axis])
        masses = both.weights[:, None] * own.interpolate(basis.inside, both.nodes)
        image = convolve(panels.nodes, both.nodes, masses, equation.sigmas[axis])
        weight = equation.face_weight(axis, dirichlet=load.dirichlet)
        for normal, row in zip(region.ends(axis), basis.ends, strict=True):
            offsets = panels.nodes - box[axis][normal > 0]
            image = image + weight * gaussian(offsets, equation.sigmas[axis])[:, None] * row
        bases.append(image)
    scale = surrogate.scale / (equation.kernel.stiffness if region.is_volume else 1)
    return Separated(grid, bases, surrogate.cores, scale)


def _measure(equation: Equation, load: Load) -> float:
    """About what a datum equal to one on the load's region adds to ∫ b/c."""
    region = load.fit.surrogate.region
    box = equation.domain.unit_box(region.box)
    reach = math.prod(min(1, 1 / (sigma * math.sqrt(2 * math.pi))) for sigma in equation.sigmas)
    if region.is_volume:
        return reach * volume(box) / equation.kernel.stiffness
    axes = [abs(normal) - 1 for normal in region.normals]
    weights = [equation.face_weight(i, dirichlet=load.dirichlet) / (box[i][1] - box[i][0]) for i in axes]
    return reach * volume(box) * sum(weights) / 2
