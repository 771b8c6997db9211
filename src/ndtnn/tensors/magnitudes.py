"""The magnitude of a coefficient that may change its sign, everywhere or on a face."""

from dataclasses import replace

import torch

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.multiplier import Multiplier, whole_axis
from ndtnn.tensors.quadrature import SAME_EDGE, Panels
from ndtnn.tensors.separated import Separated

SAMPLES = 1024  # Along an axis. Two zeros between neighbouring samples are missed.
HALVINGS = 43  # They take the samples' distance to rounding error.


def magnitude(coefficient: Multiplier) -> Multiplier | None:
    """|coefficient|, if it is a product of functions of one variable."""
    function = coefficient.function
    if any(core.numel() > 1 for core in function.cores):
        return None
    grid = [*map(_cut_at_zeros, function.axis_functions)]
    bases = [
        own.on(panels).abs() for own, panels in zip(function.axis_functions, grid, strict=True)
    ]
    cores = [core.abs() for core in function.cores]
    return replace(coefficient, function=Separated(grid, bases, cores, abs(function.scale)))


def at_a_place(coefficient: Multiplier, axis: int, place: float, tolerance: float) -> Multiplier:
    """The coefficient with one coordinate held fixed, in its least rank."""
    function = coefficient.function
    grid, bases = list(function.grid), list(function.bases)
    if axis in coefficient.axes:
        own = coefficient.axes.index(axis)
        bases[own] = function.axis_functions[own](bases[own].new_tensor([place]))
        grid[own] = whole_axis(function.device)
    fixed = replace(function, grid=grid, bases=bases)
    return Multiplier.rounded(coefficient.axes, fixed, tolerance)


def _cut_at_zeros(function: AxisFunctions) -> Panels:
    edges = function.panels.edges
    x = torch.linspace(0, 1, SAMPLES + 1, dtype=edges.dtype, device=edges.device)
    signs = function(x)[:, 0] > 0
    changes = signs[1:] != signs[:-1]
    low, high, sign = x[:-1][changes], x[1:][changes], signs[:-1][changes]
    for _ in range(HALVINGS if len(low) else 0):
        is_short = (function(middle := (low + high) / 2)[:, 0] > 0) == sign
        low, high = torch.where(is_short, middle, low), torch.where(is_short, high, middle)
    zeros = low[((low[:, None] - edges).abs() > SAME_EDGE).all(1)]
    return Panels(torch.cat([edges, zeros]).sort().values, function.panels.order)
