"""Convolving piecewise polynomials with γ, at a cost that does not grow as γ narrows.

Away from the edges of its panels, a polynomial's convolution is a polynomial again. So only the
*layers*, within the kernel's reach of an edge, need panels as narrow as the kernel.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.kernel import REACH, convolve, gaussian_mass
from ndtnn.tensors.axis_functions import AxisFunctions, in_shared_bases
from ndtnn.tensors.cores import added
from ndtnn.tensors.precision import ROUNDOFF
from ndtnn.tensors.quadrature import Grid, Interval, Panels, unified
from ndtnn.tensors.separated import Separated

LAYER_WIDTH = 4.0  # Of a panel in a layer, in standard deviations.
LAYER_DEGREE = 30  # Polynomials of this degree give γ to rounding on such a panel.
FLAT = 1.5  # Summed over the period, a Gaussian this wide is constant to 1e-19.


class AxisKernel(NamedTuple):
    """γ along one unit axis. On a periodic one, it is summed over the period."""

    sigma: float
    is_periodic: bool = False

    @property
    def width(self) -> float:
        """A deviation that gives the same sum over the period, with few terms."""
        return min(self.sigma, FLAT) if self.is_periodic else self.sigma

    @property
    def shifts(self) -> range:
        count = math.ceil(REACH * self.width) * self.is_periodic
        return range(-count, count + 1)

    def repeated(self, points: Tensor) -> Tensor:
        """The points, and their copies in the periods within reach."""
        return torch.cat([points + shift for shift in self.shifts])

    def mass(self, x: Tensor, interval: Interval) -> Tensor:
        """∫_interval γ(x − y) dy."""
        return added(gaussian_mass(x + shift, interval, self.width) for shift in self.shifts)

    def convolved(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        return added(convolved(functions, x + shift, self.width) for shift in self.shifts)


def reaches(axis_kernels: Sequence[AxisKernel]) -> list[float]:
    """The deviations by which `neighbours` should judge. Along a periodic axis, all may be near."""
    return [math.inf if kernel.is_periodic else kernel.sigma for kernel in axis_kernels]


def convolutions(
    kernels: Sequence[AxisKernel], functions: Sequence[AxisFunctions], grid: Grid
) -> list[Tensor]:
    """Each axis's functions, convolved with its kernel, at the nodes of a grid."""
    image = cache(lambda basis, kernel, panels: kernel.convolved(basis, panels.nodes))
    maps = list(zip(kernels, unified(grid), strict=True))
    axes = zip(in_shared_bases(functions, maps), maps, strict=True)
    return [own.of(image(own.basis, *map_)) for own, map_ in axes]


def over_weight(kernels: Sequence[AxisKernel], u: Separated, power: int = 1) -> Separated:
    """u divided by a power of w = ∫ K dy over u's box.

    b carries w as a factor. In many dimensions w spans many orders of magnitude, so that rounding
    b itself would lose the solution wherever w is small.
    """
    weight = cache(lambda own, kernel: kernel.mass(own.nodes, own.interval)[:, None] ** power)
    axes = zip(u.bases, u.grid, kernels, strict=True)
    return replace(u, bases=[basis / weight(panels, kernel) for basis, panels, kernel in axes])


def layered(interval: Interval, edges: Tensor, sigma: float, order: int) -> Panels:
    """Panels on an interval that are narrow within the kernel's reach of `edges`."""
    low, high = interval
    count = math.ceil((high - low) / (LAYER_WIDTH * sigma))
    steps = min(count, math.ceil(REACH * sigma * count / (high - low) + 0.5))
    near = edges[(edges > low - REACH * sigma) & (edges < high + REACH * sigma)]
    centres = ((near - low) * (count / (high - low))).round().clamp(0, count).unique()
    lattice = centres[:, None] + torch.arange(-steps, steps + 1, device=edges.device)
    lattice = torch.cat([lattice.flatten(), edges.new_tensor([0, count])]).clamp(0, count).unique()
    ends = edges.new_tensor(interval)
    return Panels(torch.lerp(ends[0], ends[1], lattice / count), order)


def resolving(tests: AxisFunctions, edges: Tensor, sigma: float, order: int) -> Panels:
    """A quadrature for `tests` times polynomials of an order times functions with these layers."""
    if tests.sampled:
        return tests.panels
    order = (tests.panels.order + order + LAYER_DEGREE) // 2
    panels = layered(tests.interval, edges, sigma, order).merged(tests.panels, tests.interval)
    return Panels(panels.edges, order)


def convolved(functions: AxisFunctions, x: Tensor, sigma: float) -> Tensor:
    """∫ γ(x − y) v(y) dy over the functions' interval, at (N,) sorted points: (N, m)."""
    if not functions.sampled and _are_constant(functions):
        return functions.values[:1] * gaussian_mass(x, functions.interval, sigma)[:, None]
    panels = resolving(functions, x, sigma, 0)
    weights = panels.weights[:, None]
    sums = convolve(x, panels.nodes, torch.cat([weights, weights * functions.on(panels)], 1), sigma)
    if functions.sampled:
        return sums[:, 1:]
    # The nodes' positions are rounded by far more than σ², the size of the nonlocal Laplacian.
    # Giving the sum the kernel's exact mass takes that error out.
    averages = sums[:, 1:] / sums[:, :1].clamp_min(torch.finfo(x.dtype).tiny)
    return averages * gaussian_mass(x, functions.interval, sigma)[:, None]


def image_panels(interval: Interval, edges: Tensor, sigma: float, order: int) -> Panels:
    """Panels that hold the convolution of any polynomials of an order between these edges."""
    return layered(interval, edges, sigma, max(order, LAYER_DEGREE))


def _are_constant(functions: AxisFunctions) -> bool:
    first = functions.values[:1]
    return bool(((functions.values - first).abs() <= ROUNDOFF * first.abs()).all())
