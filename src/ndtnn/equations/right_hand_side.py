"""The right-hand side ∫_Ω K f + (2/δ) ∫_Γ_D K g + 2 ∫_Γ_N K h, collapsed into one train."""

from collections.abc import Sequence
from typing import NamedTuple

from ndtnn.equations.equation import Equation
from ndtnn.problem.domain import volume
from ndtnn.problem.kernel import convolve, gaussian
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.algebra import restricted, total
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.separated import Separated


class Load(NamedTuple):
    """One fitted part of the data. `dirichlet` tells g from h; it is False for the source."""

    name: str
    dirichlet: bool
    fit: Fit


class RightHandSide(NamedTuple):
    """b/c as a train of norm one times its scale, zero outside the domain."""

    function: Separated
    error: float  # The loads' fit errors, each weighted by its load's effect on the solution.
    shift: float  # About the most that those errors can move the solution's mean.


def assemble(
    equation: Equation, grid: Grid, loads: Sequence[Load], tolerance: float
) -> RightHandSide:
    """Convolve the loads with the kernel, and round their sum to a relative `tolerance`."""
    function = total([_convolved(equation, grid, load) for load in loads], tolerance)
    function = restricted(function, equation.domain.unit_boxes, tolerance)
    size = misfit = stiffness = 0.0
    for load in loads:
        measure = _measure(equation, load)
        size += measure * load.fit.size
        misfit += measure * load.fit.size * load.fit.error
        stiffness += measure * (
            equation.reaction if load.fit.surrogate.region.is_volume else load.dirichlet
        )
    return RightHandSide(function, misfit / size if size else 0.0, misfit / stiffness)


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
    scale = 1 / equation.kernel.stiffness if region.is_volume else 1.0
    return Separated(grid, bases, surrogate.cores, scale)


def _measure(equation: Equation, load: Load) -> float:
    """How hard a datum equal to one on the load's region pushes the smoothest solutions.

    A Dirichlet face pulls on them like a spring of stiffness 4/extent, whatever δ is.
    """
    region, extents = load.fit.surrogate.region, equation.domain.extents
    size = volume(equation.domain.unit_box(region.box))
    if region.is_volume:
        return size
    axes = [abs(normal) - 1 for normal in region.normals]
    springs = [4 / extents[i] if load.dirichlet else 1 for i in axes]
    return size * sum(
        k / (region.box[i][1] - region.box[i][0]) for i, k in zip(axes, springs, strict=True)
    )
