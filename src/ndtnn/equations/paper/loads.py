"""The paper's right-hand side on each cell.

∫_Ω K f + (2/δ) ∫_Γ_D K a g + 2 ∫_Γ_N K h + 2 ∫_Γ_R K β u∞, less λ w where the level is free.
"""

import math
from collections.abc import Sequence

import torch

from ndtnn.equations.cells import holders
from ndtnn.equations.convolution import over_weight
from ndtnn.equations.densities import Density, multiplied
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import LOAD_ROUNDING, Load, RightHandSide
from ndtnn.problem.domain import Box, volume
from ndtnn.problem.roles import Role
from ndtnn.surrogates.exact import constant_on
from ndtnn.surrogates.region import Region
from ndtnn.tensors.algebra import normalised, total
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

PUSHING = (Role.SOURCE, Role.DIRICHLET, Role.NEUMANN, Role.AMBIENT)


def assemble(model: PaperModel, loads: Sequence[Load], tolerance: float) -> RightHandSide:
    """Convolve the loads with the kernel, and round their sum to a relative `tolerance`."""
    device = loads[0].fit.surrogate.cores[0].device
    pushing = [load for load in loads if load.role in PUSHING]
    densities = [density_of(model, load, loads) for load in pushing if not load.is_zero]
    losses: list[float] = []
    function, imbalances = smoothed(model, densities, tolerance, device, losses), list[float]()
    if model.floating:
        weight = smoothed(model, unit_densities(model, device), tolerance, device)
        function, imbalances = _balanced(model, function, weight, tolerance, losses)
    size = misfit = 0.0
    for load in pushing:
        measure = _measure(model, load, loads)
        size += measure * load.fit.size
        misfit += measure * load.fit.size * load.fit.error
    holding = model.stiffness * model.scales.softest
    is_plain = not (
        model.conductivities or model.reactions or model.robins or model.floating or model.pace
    )
    if is_plain and not model.growth and model.scales.weakness == 1:
        holding = sum(
            _measure(model, load, loads)
            * (model.reaction if load.role is Role.SOURCE else load.role is Role.DIRICHLET)
            for load in pushing
        )
    error = misfit / size if size else 0.0
    shift = misfit / holding if misfit else 0.0
    dropped = math.hypot(*losses) / model.scales.softest
    noise = LOAD_ROUNDING * size / holding if size else 0.0
    return RightHandSide(function, tolerance, error, shift, 0.0, tuple(imbalances), dropped, noise)


def density_of(model: PaperModel, load: Load, loads: Sequence[Load]) -> Density:
    """What the kernel is applied to, for a load."""
    surrogate = load.fit.surrogate
    if load.role is Role.DIRICHLET:
        return model.on_walls(surrogate)
    if load.role is Role.AMBIENT:
        surrogate = multiplied(transfer_of(load, loads).fit.surrogate, surrogate)
    return Density(surrogate, (1 if surrogate.region.is_volume else 2) / model.stiffness)


def transfer_of(ambient: Load, loads: Sequence[Load]) -> Load:
    region = ambient.fit.surrogate.region
    return next(
        load for load in loads if load.role is Role.ROBIN and load.fit.surrogate.region == region
    )


def unit_densities(model: PaperModel, device: torch.device) -> list[Density]:
    """The source 1, whose convolution is w over the stiffness."""
    boxes = model.domain.boxes
    return [Density(constant_on(Region(box), device), 1 / model.stiffness) for box in boxes]


def smoothed(
    model: PaperModel,
    densities: Sequence[Density],
    tolerance: float,
    device: torch.device,
    losses: list[float] | None = None,
) -> Piecewise:
    """The sum of the densities' convolutions. `losses` are as for `rounded`."""
    near, like = model.smoother.near(model.cells, densities), torch.zeros(0, device=device)
    cells = enumerate(model.cells)
    return Piecewise(
        [_on_cell(model, cell, near[i], tolerance, like.double(), losses) for i, cell in cells]
    )


def _on_cell(
    model: PaperModel,
    cell: Box,
    near: list[Density],
    tolerance: float,
    like: torch.Tensor,
    losses: list[float] | None,
) -> Separated:
    grid = model.smoother.grid(cell, near, like)
    if not near:
        return normalised(Separated.one(grid)).times(0)
    parts = [
        over_weight(model.axis_kernels, model.smoother.convolved(density, grid)) for density in near
    ]
    return over_weight(model.axis_kernels, total(parts, tolerance, losses), -1)


def _balanced(
    model: PaperModel, b: Piecewise, weight: Piecewise, tolerance: float, losses: list[float]
) -> tuple[Piecewise, list[float]]:
    """b − λw, with the λ of each floating group of boxes that leaves no integral there."""
    owners = holders(model.cells, model.domain.unit_boxes)
    supplied, masses = b.integrals(), weight.integrals()
    parts, imbalances, pairs = list(b.parts), [], b.paired_with(weight)
    for group in map(set, model.floating):
        cells = [cell for cell, owner in enumerate(owners) if owner in group]
        imbalances.append(sum(supplied[i] for i in cells) / sum(masses[i] for i in cells))
        for cell in cells:
            terms = pairs[cell][0], pairs[cell][1].times(-imbalances[-1])
            summed = total(
                [over_weight(model.axis_kernels, term) for term in terms], tolerance, losses
            )
            parts[cell] = over_weight(model.axis_kernels, summed, -1)
    return Piecewise(parts), imbalances


def _measure(model: PaperModel, load: Load, loads: Sequence[Load]) -> float:
    """How hard a datum equal to one on the load's region pushes the smoothest solutions.

    A Dirichlet face pulls on them like a spring of stiffness 4a/extent, whatever δ is.
    """
    region, extents = load.fit.surrogate.region, model.domain.extents
    size = volume(model.domain.unit_box(region.box))
    if region.is_volume:
        return size
    axes = [abs(normal) - 1 for normal in region.normals]
    springs = [4 * model.conductivity / extents[i] for i in axes]
    if load.role is Role.NEUMANN:
        springs = [1.0] * len(axes)
    elif load.role is Role.AMBIENT:
        springs = [min(spring, transfer_of(load, loads).fit.size) for spring in springs]
    return size * sum(
        k / (region.box[i][1] - region.box[i][0]) for i, k in zip(axes, springs, strict=True)
    )
