"""A quadrature of a few thousand points for the small differences between solutions.

Those lie where a solution bends sharply, and beside the boundary. So that is where most points go.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.shape import Shape
from ndtnn.tensors.random import Random

POINTS = 6000  # They give a norm to a few per cent.
FEWEST = 60  # If fewer fall inside, the shape is far thinner than the cells.


class Sample(NamedTuple):
    points: Tensor  # (P, d), in the domain.
    weights: Tensor  # (P,)

    def norm(self, values: Tensor) -> float:
        """In L², of (P, …) values. Their squares may be beyond the range of float64."""
        peak = float(values.abs().max()) or 1.0
        squares = (values / peak).square().reshape(len(values), -1).sum(1)
        return peak * float(self.weights @ squares) ** 0.5


def sample_for(
    grid: Discretisation, shape: Shape, functions: Sequence[Tensor], random: Random
) -> Sample:
    """For functions with these (n,) nodal values.

    A third of the points are spread evenly, a third lie on the rim, and a third follow the bends.
    """
    lattice = grid.lattice
    nodes = lattice.stencil(grid.points, 1)[0][:, 0]

    def on_the_lattice(values: Tensor, elsewhere: float) -> Tensor:
        whole = values.new_full(lattice.sizes, elsewhere)
        whole.view(-1)[nodes] = values
        return whole

    known = on_the_lattice(torch.ones_like(grid.weights), 0.0)
    rim = _dilated(lattice, known, 0.0) * _dilated(lattice, 1 - known, 1.0)
    bends = sum(_shares(_bends(lattice, on_the_lattice(own, torch.nan))) for own in functions)
    chances = _shares(_shares(known.maximum(rim)) + _shares(rim) + _shares(bends + 0 * rim))

    strata = torch.arange(POINTS, device=nodes.device) + random.uniform(POINTS)
    drawn = torch.searchsorted(chances.flatten().cumsum(0)[:-1], strata / POINTS, right=True)
    places = torch.stack(torch.unravel_index(drawn, lattice.sizes), 1)
    places = places + random.uniform(POINTS, lattice.dim) - 0.5
    points = places.new_tensor(lattice.origin) + places * places.new_tensor(lattice.spacings)
    points = shape.domain.wrapped(points, lattice.periodic)
    inside = shape.contains(points)
    if inside.sum() < FEWEST:
        return Sample(
            shape.sample(POINTS, random), points.new_full((POINTS,), shape.volume / POINTS)
        )
    return Sample(points[inside], lattice.cell_volume / (POINTS * chances.flatten()[drawn[inside]]))


def _shares(sizes: Tensor) -> Tensor:
    return sizes / (float(sizes.sum()) or 1.0)


def _neighbours(lattice: Lattice, values: Tensor, axis: int, beyond: float) -> list[Tensor]:
    both = [values.roll(1, axis), values.roll(-1, axis)]
    if axis not in lattice.periodic:
        both[0].select(axis, 0).fill_(beyond)
        both[1].select(axis, -1).fill_(beyond)
    return both


def _dilated(lattice: Lattice, mask: Tensor, beyond: float) -> Tensor:
    for axis in range(lattice.dim):
        mask = mask.maximum(torch.maximum(*_neighbours(lattice, mask, axis, beyond)))
    return mask


def _bends(lattice: Lattice, values: Tensor) -> Tensor:
    """The squares of the second differences, where all their values are known."""
    values = values / (float(values.nan_to_num().abs().max()) or 1.0)
    total = torch.zeros_like(values)
    for axis in range(lattice.dim):
        before, after = _neighbours(lattice, values, axis, torch.nan)
        total += (before + after - 2 * values).square().nan_to_num()
    return total
