"""Test functions that are one on a rule's faces, by which its flux is read from the weak form.

Where those faces meet another rule's, no continuous function is one on the first and zero on the
second. It is then a half on their edge, and gets from there to each value in a layer whose shape is
orthogonal to polynomials. So the layers add next to nothing if the fluxes are smooth across them,
and what a singular edge adds on its two sides largely cancels.

Each axis is cut at the faces' ends, into points and the pieces between them, which alternate. A
set of faces is a train of zeros and ones over these, and each of them stands for one function.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, pairwise

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.interfaces import Interfaces
from ndtnn.problem.domain import Face
from ndtnn.surrogates.region import Region
from ndtnn.tensors.algebra import inner, total
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, change_basis
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import Panels, legendre
from ndtnn.tensors.separated import Separated

DEGREE = 6  # Of a layer's shape.
WIDTHS = [4.0**-level for level in range(10)]  # Of the layers that are tried, over their piece's.


class WallTests:
    """For each width of layer, the constant one, and a test function for each set of faces.

    `bases[i]` has axis i's functions for all the `levels` of width, and each of the `trains` has
    the cores of one function, for any level. A single set needs only the constant.
    """

    def __init__(
        self, equation: Equation, sets: Sequence[Sequence[Face]], device: torch.device
    ) -> None:
        self._equation = equation
        regions = [Region.of_faces(faces) for faces in sets] if len(sets) > 1 else []
        hosts = [equation.domain.unit_box(region.box) for own in regions for region in own]
        self._points = [
            sorted({0.0, 1.0, *(end for host in hosts for end in host[axis])})
            for axis in range(equation.dim)
        ]
        counts = (2 * len(points) for points in self._points)
        one = Separated.one(
            [Panels(torch.arange(n, dtype=torch.float64, device=device), 1) for n in counts]
        )
        closures = [self._closure(one, own) for own in regions]
        meet = any(inner(*pair) > 0.5 for pair in combinations(closures, 2))
        widths, degree = (WIDTHS, DEGREE) if meet else ([1.0], 1)
        self.levels = len(widths)
        self.bases = [self._functions(i, widths, degree, device) for i in range(equation.dim)]
        self.trains = [_cores(train) for train in (one, *closures)]
        if meet:
            halves = total([one.times(1.5), *(own.times(-0.5) for own in closures)], LOSSLESS)
            self.trains[1:] = [[*map(_times, own, _cores(halves))] for own in self.trains[1:]]

    @cached_property
    def functions(self) -> list[Separated]:
        """Each of the `trains` at each level in turn."""
        grid = [basis.panels for basis in self.bases]
        levels = [*zip(*(basis.values.chunk(self.levels, 1) for basis in self.bases), strict=True)]
        return [Separated(grid, [*bases], train, 1.0) for train in self.trains for bases in levels]

    def _closure(self, one: Separated, regions: Sequence[Region]) -> Separated:
        """One on the regions' faces and their edges, and zero elsewhere."""
        found = one.times(0)
        for region in regions:
            closed, opened = [], []
            for axis, ends in enumerate(self._equation.domain.unit_box(region.box)):
                first, last = (2 * self._points[axis].index(end) for end in ends)
                mask = torch.zeros_like(one.bases[axis])
                mask[first : last + 1] = 1
                if axis in self._equation.periodic:
                    mask[[0, -1]] = mask[[0, -1]].max()
                closed.append(mask.clone())
                mask[[last if side > 0 else first for side in region.sides(axis)]] = 0
                opened.append(mask)
            rest = total([one, found.times(-1)], LOSSLESS)
            parts = [found, _masked(rest, closed), _masked(rest, opened).times(-1)]
            found = total(parts, LOSSLESS)
        return found

    def _functions(
        self, axis: int, widths: Sequence[float], degree: int, device: torch.device
    ) -> AxisFunctions:
        """Each level's functions add up to one. That of a point is one there.

        A plain ramp is level across a good conductor, which would magnify the error of u.
        """
        material = self._equation.interfaces if degree == 1 else Interfaces()
        pieces = list(pairwise(self._points[axis]))
        edges = {*self._equation.breaks(axis), *(material.places[axis] if material.places else ())}
        for low, high in pieces:
            edges |= {x for w in widths for x in (low + w * (high - low), high - w * (high - low))}
        every = Panels(torch.tensor(sorted(edges), dtype=torch.float64, device=device), degree + 1)
        panels = every.merged(every, (0.0, 1.0))
        x, s = panels.nodes, material.resistance(axis, panels.nodes)
        values = x.new_zeros(len(x), len(widths), 2 * len(pieces) + 1)
        for number, (low, high) in enumerate(pieces):
            ends = material.resistance(axis, x.new_tensor([low, high]))
            inside, lengths = panels.mask((low, high))[:, None], ends.diff() * x.new_tensor(widths)
            left, right = (_layer((s[:, None] - end).abs() / lengths, degree) for end in ends)
            for offset, shape in enumerate((left, 1 - left - right, right)):
                values[..., 2 * number + offset] += inside * shape
        return AxisFunctions(panels, values.flatten(1))


def _layer(s: Tensor, degree: int) -> Tensor:
    """One at s = 0, zero from s = 1 on, and orthogonal to all degrees up to two below its own."""
    sizes = s.new_tensor([2 * degree - 1, 2 * degree + 1]).sqrt()
    return (legendre(1 - 2 * s.clamp_max(1), degree + 1)[..., -2:] / sizes).mean(-1) * (s < 1)


def _masked(train: Separated, masks: Sequence[Tensor]) -> Separated:
    return replace(train, bases=[b * mask for b, mask in zip(train.bases, masks, strict=True)])


def _times(first: Tensor, second: Tensor) -> Tensor:
    """A core of the product of two trains."""
    return torch.einsum("amb,cmd->acmbd", first, second).flatten(3).flatten(0, 1)


def _cores(train: Separated) -> list[Tensor]:
    first, *rest = map(change_basis, train.bases, as_train(train.cores))
    return [train.scale * first, *rest]
