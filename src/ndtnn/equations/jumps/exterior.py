"""The load that jumps from an exterior which varies in space put on the domain."""

from dataclasses import replace
from functools import cache

import torch

from ndtnn.equations.cells import breaks
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.scales import ROUNDING
from ndtnn.equations.terms.gaussians import densities, layered
from ndtnn.tensors.algebra import total
from ndtnn.tensors.pair_integrals import at_points
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.separated import Separated

LAYER_ORDER = 24  # On `layered` panels, polynomials of this order hold Gaussian layers.


def arriving(
    model: JumpModel,
    outside: Separated,
    cell: Separated,
    tolerance: float,
    losses: list[float],
) -> Separated:
    """Σ_k w_k G_k (g outside the domain), on the box of `cell`. `losses` are as for `rounded`."""

    @cache  # Axes that are alike share their panels.
    def panels(
        axis: tuple[Interval, tuple[float, ...], tuple[float, ...]], *edges: float
    ) -> Panels:
        interval, places, sigmas = axis
        return layered(
            Panels(cell.cores[0].new_tensor(edges), LAYER_ORDER), places, sigmas, interval
        )

    ends = (tuple(breaks(model.domain, axis)) for axis in range(model.domain.dim))
    axes = zip(cell.box, ends, model.sigmas, strict=True)
    grid = [
        panels(axis, *known.edges.tolist()) for axis, known in zip(axes, outside.grid, strict=True)
    ]
    parts = []
    for sign, box in [(1.0, outside.box), *((-1.0, inner) for inner in model.domain.unit_boxes)]:
        own = outside.on(
            [known.merged(known, ends) for known, ends in zip(outside.grid, box, strict=True)]
        )
        images = [
            at_points(functions, new.nodes, densities(sigmas)._replace(reach=high - low))
            for functions, new, sigmas, (low, high) in zip(
                own.axis_functions, grid, model.sigmas, outside.box, strict=True
            )
        ]
        for weight, *bases in zip(model.gaussians.weights, *map(torch.unbind, images), strict=True):
            parts.append(replace(own, grid=grid, bases=bases).times(sign * weight))
    # The parts are as large as the rate of jumps, and their sum may be as small as the stiffness.
    closely = max(tolerance * model.stiffness / sum(model.gaussians.weights), ROUNDING)
    return total(parts, closely, losses)
