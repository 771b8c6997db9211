"""The load that jumps from an exterior which varies in space put on the domain."""

from dataclasses import replace
from functools import cache

import torch

from ndtnn.equations.cells import breaks
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.scales import ROUNDING
from ndtnn.equations.terms.gaussians import layered
from ndtnn.problem.domain import Box
from ndtnn.tensors.algebra import total
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.separated import Separated

LAYER_ORDER = 24  # On `layered` panels, polynomials of this order hold Gaussian layers.

# The layers that one family of jumps leaves on an axis: their places, widths and shift.
FamilyLayers = tuple[tuple[float, ...], tuple[float, ...], float]


def arriving(
    model: JumpModel,
    outside: Separated,
    cell: Separated,
    tolerance: float,
    losses: list[float],
) -> Separated:
    """Σ_k w_k G_k (g outside the domain), on the box of `cell`. `losses` are as for `rounded`.

    The box of `outside` holds all of the domain, or none of it.
    """

    @cache  # Axes that are alike share their panels.
    def panels(interval: Interval, layers: tuple[FamilyLayers, ...], *edges: float) -> Panels:
        found = known = Panels(cell.cores[0].new_tensor(edges), LAYER_ORDER)
        for places, sigmas, shift in layers:
            found = found.merged(Panels(known.edges + shift, LAYER_ORDER), interval)
            found = layered(found, tuple(place + shift for place in places), sigmas, interval)
        return found

    parts, grid, families = [], [], model.families
    for axis, (interval, known) in enumerate(zip(cell.box, outside.grid, strict=True)):
        ends = tuple(breaks(model.domain, axis))
        layers = tuple((ends, own.sigmas[axis], own.shifts[axis]) for own in families)
        if axis in model.periodic:  # The datum's edges arrive from two periods.
            layers = tuple((ends, sigmas, m % 1 - n) for _, sigmas, m in layers for n in (0, 1))
        grid.append(panels(interval, layers, *known.edges.tolist()))
        for family in families:
            grid[-1] = family.with_kinks(grid[-1], [*known.edges.tolist(), *ends])
    holes = [box for box in model.domain.unit_boxes if _has_centre_of(outside.box, box)]
    for sign, box in [(1.0, outside.box), *((-1.0, inner) for inner in holes)]:
        own = outside.on(
            [known.merged(known, ends) for known, ends in zip(outside.grid, box, strict=True)]
        )
        for family in families:
            axes = enumerate(zip(own.axis_functions, grid, outside.box, strict=True))
            images = [family.images(axis, *given) for axis, given in axes]
            for weight, *bases in zip(family.weights, *map(torch.unbind, images), strict=True):
                parts.append(replace(own, grid=grid, bases=bases).times(sign * weight))
    # The parts are as large as the rate of jumps, and their sum may be as small as the stiffness.
    closely = max(tolerance * model.stiffness / model.jump_rate, ROUNDING)
    return total(parts, closely, losses)


def _has_centre_of(box: Box, other: Box) -> bool:
    return all(low < sum(ends) / 2 < high for (low, high), ends in zip(box, other, strict=True))
