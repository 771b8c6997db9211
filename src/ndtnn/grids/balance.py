"""Where nothing fixes the level of a steady solution on a lattice, its data must add up to zero."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.equations.balance import BALANCED, unbalanced
from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.model import GridModel
from ndtnn.problem.domain import describe_point
from ndtnn.problem.operators import Advection

ROUGH_ORDER = 1.5  # In the spacing: that of a quadrature's error, if the data jump.


def gains_of(model: GridModel, load: Tensor, excesses: Tensor) -> list[tuple[float, float]]:
    """On each floating group: what the data add up to, and what their sizes do.

    The paper's model smooths the data, which unbalances them by O(δ). So its data are added up as
    they were written. Otherwise the `excesses`, which were taken off the source, tell.
    """
    grid, problem = model.grid, model.problem
    if problem.case.operator:
        gains, sizes = excesses * grid.weights, load.abs()
    else:
        gains = grid.weights * grid.nodal(problem.source)
        sizes, boundary = gains.abs(), cut_cells(problem.shape, grid.lattice).boundary
        for rule in range(len(problem.case.conditions)):
            own = boundary.rules == rule
            points = boundary.points[own]
            flows = boundary.weights[own] * problem.boundary_data(
                rule, points, boundary.normals[own]
            )
            nodes = _nodes_beside(model, points)
            gains, sizes = gains.index_add(0, nodes, flows), sizes.index_add(0, nodes, flows.abs())
    return [(float(gains[nodes].sum()), float(sizes[nodes].sum())) for nodes in model.floating]


def check_gains(
    model: GridModel, gains: Sequence[tuple[float, float]], coarser: Sequence[tuple[float, float]]
) -> None:
    """Refuse a gain that is well above its usual error, and its change from the last lattice."""
    grid, case = model.grid, model.problem.case
    if len(gains) != len(coarser):
        return
    for nodes, (gain, size), (before, _) in zip(model.floating, gains, coarser, strict=True):
        cells = float(nodes.sum()) ** (1 / case.dim)
        if abs(gain) > size * max(BALANCED, cells**-ROUGH_ORDER) + 3 * abs(gain - before):
            cause = f"the source and the Neumann data add up to {gain:.3g}, not 0"
            if case.has(Advection):
                excess = gain / float(grid.weights[nodes].sum())
                cause = f"under this advection they would with the source less {excess:.3g}"
            raise unbalanced(describe_point(grid.points[(grid.weights * nodes).argmax()]), cause)


def _nodes_beside(model: GridModel, points: Tensor) -> Tensor:
    """For each boundary point, the number of the unknown whose hat function is largest there."""
    grid, lattice = model.grid, model.grid.lattice
    numbers = torch.full(lattice.sizes, -1, device=points.device).flatten()
    numbers[lattice.stencil(grid.points, 1)[0][:, 0]] = torch.arange(
        len(grid.points), device=points.device
    )
    rows, hats = lattice.stencil(points)
    best = hats.where(numbers[rows] >= 0, -torch.inf).argmax(1, keepdim=True)
    return numbers[rows].gather(1, best)[:, 0].clamp_min(0)
