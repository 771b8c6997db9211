"""The paper's S_δu = ∫_Ω K u / ∫_Ω K, of a function on a lattice."""

import math

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.function import GridFunction, gradient_of
from ndtnn.grids.shape import Shape
from ndtnn.grids.stencils import smoother

ORDER = 4  # Cubics, so that the gradient is as accurate as u.


class SmoothedOnGrid:
    """It is taken at the lattice's nodes, and goes on smoothly past the boundary."""

    def __init__(self, u: GridFunction, shape: Shape, sigma: float) -> None:
        self.lattice = lattice = u.reconstruction.lattice
        weights = cut_cells(shape, lattice).weights
        nodes = lattice.points()[weights > 0]
        nearest = shape.nearest(nodes, 2 * math.hypot(*lattice.spacings))
        values = torch.zeros_like(weights)
        values[weights > 0] = u(torch.where(nearest.distances[:, None] < 0, nearest.points, nodes))
        convolve = smoother(lattice, sigma)
        self.values = (convolve(weights * values) / convolve(weights)).flatten().nan_to_num(0, 0, 0)

    def __call__(self, points: Tensor) -> Tensor:
        return self.lattice.interpolate(self.values, points, ORDER)

    def gradient(self, points: Tensor) -> Tensor:
        return gradient_of(self, points)
