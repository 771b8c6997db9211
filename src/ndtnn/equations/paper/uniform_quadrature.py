"""The paper's quadrature: equal Gauss–Legendre panels along each axis."""

from functools import cache

import torch

from ndtnn.equations.convolution import convolved
from ndtnn.equations.regularity import Layers
from ndtnn.problem.kernel import gaussian_mass
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Grid, Panels

PANEL_WIDTH = 2.0  # In standard deviations. Sixteen nodes then interpolate γ to 1e-12.
PANEL_ORDER = 16


def uniform_grid(
    layers: Layers,
    device: torch.device,
    subintervals: int | None = None,
    points: int | None = None,
) -> Grid:
    """A quadrature with an edge at each end and jump. By default it resolves γ to rounding."""

    @cache
    def panels(breaks: tuple[float, ...], sigma: float) -> Panels:
        width = 1 / subintervals if subintervals else min(PANEL_WIDTH * sigma, 0.25)
        return Panels.covering(breaks, width, points or PANEL_ORDER, device)

    ends = (
        sorted({end for interval in layers.stretches(i) for end in interval})
        for i in range(layers.domain.dim)
    )
    return [panels(tuple(own), sigma) for own, sigma in zip(ends, layers.sigmas, strict=True)]


def quadrature_error(layers: Layers, grid: Grid) -> float:
    """The largest relative error of the grid on ∫_0^1 γ(x − y) dy."""
    errors = []
    for panels, sigma in set(zip(grid, layers.sigmas, strict=True)):
        one = AxisFunctions(panels, torch.ones_like(panels.nodes)[:, None], sampled=True)
        summed = convolved(one, panels.nodes, sigma)[:, 0]
        errors.append(float((summed / gaussian_mass(panels.nodes, (0, 1), sigma) - 1).abs().max()))
    return max(errors)
