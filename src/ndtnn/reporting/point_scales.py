"""What a probe's error is relative to: its own value, unless it lies on a zero of u.

A value within its error of zero may be zero or merely tiny, and the solution cannot tell which.
Its surroundings can: u is zero on a wall that holds it so, and where it changes sign. Points are
in unit coordinates.
"""

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.problem.distances import wall_distances
from ndtnn.solvers.point_errors import NEIGHBOURS, REACH, Reading
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

DISTINCT = 5  # A value that is so many times its estimated error is not zero.
CLOSE = REACH / 4  # In sides of the point's cell: how far to look for a change of sign.
WALL_SHIFT = 1 / 8  # An element of degree p resolves 1/(2p²) of its length at an end; here p = 2.


def error_scales(
    equation: Equation,
    u: Piecewise,
    points: Tensor,
    reading: Reading,
    errors: Tensor,
    random: Random,
) -> Tensor:
    """(N,): |u| at each point, or at its neighbours if it is on a zero. `errors` are absolute."""
    own = reading.values.abs()
    is_small = reading.sizes > own
    if not is_small.any():
        return own
    on_a_zero = (own <= DISTINCT * errors) & (_sign_change(equation, u, points, random) > errors)
    if equation.boundary.walls:
        on_a_zero |= wall_distances(equation.domain, equation.periodic, points) == 0
    return torch.where(is_small & on_a_zero, reading.sizes, own)


def in_end_elements(equation: Equation, u: Piecewise, points: Tensor) -> Tensor:
    """(N,) relative errors of points in an element that touches a wall with an infinite slope.

    No polynomial follows that slope. On an element of length h it acts as if the wall had moved by
    a share of h, which at the distance x changes u by that share times h/x.
    """
    domain = equation.domain

    def errors(cell: int, x: Tensor) -> Tensor:
        distances, found = wall_distances(domain, equation.periodic, x), torch.zeros_like(x[:, 0])
        for axis in set(range(domain.dim)).difference(equation.periodic):
            panels, own, extent = u.parts[cell].grid[axis], x[:, axis], domain.extents[axis]
            element = panels.find(own.contiguous())
            low, high = panels.edges[element], panels.edges[element + 1]
            gaps = (own - low).minimum(high - own) * extent
            touches = (distances > 0) & torch.isclose(gaps, distances, rtol=1e-3, atol=0)
            found = found.maximum(torch.where(touches, (high - low) * extent / distances, 0))
        return WALL_SHIFT * found

    return u.by_cell(errors, points)


def _sign_change(equation: Equation, u: Piecewise, points: Tensor, random: Random) -> Tensor:
    """(N,): how far u goes both above and below zero close to each point, over `DISTINCT`."""
    domain, dim = equation.domain, equation.dim
    steps = random.normal(NEIGHBOURS, dim)
    steps = CLOSE * torch.cat([steps, -steps]) / dim**0.5
    sides = u.by_cell(lambda cell, x: x.new_tensor(u.cells[cell]).diff().T.expand_as(x), points)
    near = (points[:, None] + steps * sides[:, None]).flatten(0, 1)
    near[:, list(equation.periodic)] %= 1
    near, inside = domain.locate(domain.from_unit(near.clamp(0, 1)))
    values = torch.where(inside, u(near), 0).view(len(points), -1)
    return values.amax(1).minimum(-values.amin(1)) / DISTINCT
