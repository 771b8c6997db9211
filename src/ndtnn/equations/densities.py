"""Fitted functions in a box or on its faces, their products, and their convolutions with K."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, convolutions, image_panels, reaches
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.kernel import gaussian
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, contract
from ndtnn.tensors.quadrature import Grid, Interval, Panels
from ndtnn.tensors.separated import Separated


class Density(NamedTuple):
    """weight · surrogate, for each unit of the problem's own volume or area."""

    surrogate: Surrogate
    weight: float

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Density":
        return cls(Surrogate.from_state(state[:-1]), state[-1])

    def state(self) -> list[Any]:
        return [*self.surrogate.state(), self.weight]

    def to(self, device: torch.device) -> "Density":
        return self._replace(surrogate=self.surrogate.to(device))


@dataclass(frozen=True)
class Smoother:
    """Convolves densities with K. Cells and grids are in unit coordinates."""

    domain: Domain
    axis_kernels: Sequence[AxisKernel]

    def near(self, cells: Sequence[Box], densities: Sequence[Density]) -> dict[int, list[Density]]:
        """The densities within reach of each cell."""
        boxes = [self.domain.unit_box(density.surrogate.region.box) for density in densities]
        found = defaultdict(list)
        for cell, number in neighbours(cells, boxes, reaches(self.axis_kernels)):
            found[cell].append(densities[number])
        return found

    def grid(self, cell: Box, densities: Sequence[Density], like: Tensor | None = None) -> Grid:
        """Panels on a cell that hold the densities' convolutions."""
        empty = densities[0].surrogate.cores[0] if like is None else like

        @cache  # Axes that are alike share their panels, and all that is computed from them.
        def panels(
            interval: Interval, edges: tuple[float, ...], axis_kernel: AxisKernel, order: int
        ) -> Panels:
            every = axis_kernel.repeated(empty.new_tensor([*interval, *edges]))
            return image_panels(interval, every, axis_kernel.sigma, order)

        grid = []
        for axis, (interval, axis_kernel) in enumerate(zip(cell, self.axis_kernels, strict=True)):
            own = [
                self.domain.unit_panels(axis, density.surrogate.axes[axis].panels)
                for density in densities
            ]
            edges = tuple(edge for known in own for edge in known.edges.tolist())
            grid.append(
                panels(interval, edges, axis_kernel, max((known.order for known in own), default=0))
            )
        return grid

    def convolved(self, density: Density, grid: Grid) -> Separated:
        surrogate, kernels = density.surrogate, self.axis_kernels
        box = self.domain.unit_box(surrogate.region.box)
        insides = [
            AxisFunctions(self.domain.unit_panels(axis, basis.panels), basis.inside)
            for axis, basis in enumerate(surrogate.axes)
        ]
        bases = convolutions(kernels, insides, grid)
        peak_at = cache(lambda panels, end, sigma: gaussian(panels.nodes - end, sigma))
        for axis, basis in enumerate(surrogate.axes):
            for normal, row in zip(surrogate.region.ends(axis), basis.ends, strict=True):
                peak = peak_at(grid[axis], box[axis][normal > 0], kernels[axis].sigma)
                weight = density.weight / self.domain.extents[axis]
                bases[axis] = bases[axis].addr(peak, row, alpha=weight)
        scale = density.weight if surrogate.region.is_volume else 1.0
        return Separated(grid, bases, surrogate.cores, scale)


def supplied(domain: Domain, surrogate: Surrogate) -> float:
    """A function's integral over its region, divided by the bounding box's volume."""
    axes = zip(surrogate.axes, domain.extents, strict=True)
    rows = [
        (along.panels.weights @ along.inside + along.ends.sum(0))[None] / extent
        for along, extent in axes
    ]
    return float(contract(rows, surrogate.cores))


def multiplied(first: Surrogate, second: Surrogate) -> Surrogate:
    """The product of two functions on one region."""
    axes, cores = [], []
    for a, b in zip(first.axes, second.axes, strict=True):
        edges = a.panels.merged(b.panels, a.panels.interval).edges
        panels = Panels(edges, a.panels.order + b.panels.order - 1)
        inside = (side.panels.resample(side.inside, panels) for side in (a, b))
        axes.append(AxisBasis(panels, _by_row(*inside), _by_row(a.ends, b.ends)))
    for one, other in zip(as_train(first.cores), as_train(second.cores), strict=True):
        product = torch.einsum("amb,cnd->acmnbd", one, other)
        cores.append(product.reshape(len(one) * len(other), -1, one.shape[2] * other.shape[2]))
    return Surrogate(first.region, axes, cores)


def on_faces(domain: Domain, function: Separated, like: Surrogate) -> Surrogate:
    """A function in unit coordinates, whose box is that of another's region, on that region."""
    axes = []
    for axis, functions in enumerate(function.axis_functions):
        low, high = functions.at_edges()
        rows = [high[-1] if normal > 0 else low[0] for normal in like.region.ends(axis)]
        edges = domain.bounds[axis][0] + domain.extents[axis] * functions.panels.edges
        ends = torch.stack(rows) if rows else functions.values[:0]
        axes.append(AxisBasis(Panels(edges, functions.panels.order), functions.values, ends))
    return Surrogate(like.region, axes, [function.scale * function.cores[0], *function.cores[1:]])


def _by_row(first: Tensor, second: Tensor) -> Tensor:
    return (first[:, :, None] * second[:, None]).flatten(1)
