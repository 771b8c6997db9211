"""The residual and the smoothing of a solution, at points in unit coordinates."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, lru_cache
from operator import is_

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline, OutOfTimeError
from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, convolutions, image_panels, reaches
from ndtnn.equations.equation import Equation
from ndtnn.equations.frozen import FrozenSources, Variable
from ndtnn.equations.regularity import Layers
from ndtnn.equations.terms.term import Coupling, Operator
from ndtnn.tensors.algebra import total
from ndtnn.tensors.axis_functions import Combinations, in_shared_bases
from ndtnn.tensors.cores import added, advance
from ndtnn.tensors.piecewise import Cell, Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import alike_runs
from ndtnn.tensors.separated import Separated

KEPT_CELLS = 100  # Whose images are cached.
FEW_POINTS = 256  # At so few, an axis's images cost more to set up than to evaluate.


class Residual:
    """(Au − b)(x) in the problem's own units, for any u on the right-hand side's cells."""

    def __init__(self, equation: Equation, right_hand_side: Piecewise) -> None:
        self.equation, self.stiffness = equation, equation.stiffness
        self.right_hand_side = self._coupled(right_hand_side)
        self._frozen: tuple[Piecewise, Variable] | None = None
        self.couplings: dict[int, list[Coupling]] = defaultdict(list)
        for coupling in equation.couplings(self.right_hand_side.cells, constrained=False):
            self.couplings[coupling.test].append(coupling)

    def __call__(self, u: Piecewise, points: Tensor, deadline: Deadline = NEVER) -> Tensor:
        """(N, d) -> (N,). Raises `OutOfTimeError` at the deadline."""
        sources, u = self._sources(u, points), self._coupled(self.equation.unknown(u))

        # A cell's couplings with its neighbours share most of their factors.
        images = lru_cache(KEPT_CELLS)(lambda cell: _Images(self.equation, u.parts[cell], deadline))

        def applied(coupling: Coupling, x: Tensor) -> Tensor:
            part, own = u.parts[coupling.source], images(coupling.source)
            return part.chunked(lambda chunk: contracted(own.at(coupling.operator, chunk), part), x)

        return (
            self.stiffness * (self._summed(applied, points) - self.right_hand_side(points))
            - sources
        )

    def _sources(self, u: Piecewise, points: Tensor) -> Tensor | float:
        """The part of b that depends on u."""
        if not self.equation.sources:
            return 0.0
        if not self._frozen or self._frozen[0] is not u:
            self._frozen = u, FrozenSources(self.equation, u).in_the_equation()
        return self._frozen[1](points)

    def _coupled(self, u: Piecewise) -> Piecewise:
        """Where every cell acts on every other, one train for them all costs less."""
        return u if self.equation.is_local else Piecewise([u.joined(NOISE)])

    def _summed(self, applied: Callable[[Coupling, Tensor], Tensor], points: Tensor) -> Tensor:
        return self.right_hand_side.by_cell(
            lambda cell, x: added(applied(coupling, x) for coupling in self.couplings[cell]), points
        )


class WatchedResidual(Residual):
    """The residual at the same few points, step after step.

    For as long as the bases stay, so do their images there, and only the cores are contracted.
    """

    def __init__(self, equation: Equation, right_hand_side: Piecewise, points: Tensor) -> None:
        super().__init__(equation, right_hand_side)
        self.source, self.points, self._loads = right_hand_side, points, right_hand_side(points)
        self._kept: dict[tuple[int, int], tuple[list[Tensor], list[_AxisImages]]] = {}

    def of(self, u: Piecewise) -> Tensor:
        sources, u = self._sources(u, self.points), self._coupled(self.equation.unknown(u))

        def applied(coupling: Coupling, x: Tensor) -> Tensor:
            part, key = u.parts[coupling.source], (coupling.test, coupling.source)
            if key not in self._kept or not all(map(is_, self._kept[key][0], part.bases)):
                images = _Images(self.equation, part).at(coupling.operator, x)
                self._kept[key] = part.bases, list(images)
            return contracted(self._kept[key][1], part)

        return self.stiffness * (self._summed(applied, self.points) - self._loads) - sources


_AxisImages = list[tuple[int, int, Tensor]]  # Each block's bond indices, and its (N, m) values.


class _Images:
    """The images of a function's bases under the blocks of a TT operator."""

    def __init__(self, equation: Equation, u: Separated, deadline: Deadline = NEVER) -> None:
        self.is_local, self.functions, self.deadline = equation.is_local, u.axis_functions, deadline
        self.image = cache(lambda basis, factor: factor.image(basis))

    def at(self, operator: Operator, points: Tensor) -> Iterator[_AxisImages]:
        functions = [*map(Combinations, self.functions)]
        if self.is_local and len(points) <= FEW_POINTS:  # Long jumps are integrated point by point.
            functions = in_shared_bases(self.functions, operator)
        kinds = [(own.basis, blocks) for own, blocks in zip(functions, operator, strict=True)]
        for axes, x in alike_runs(kinds, points):
            if self.deadline.passed:
                raise OutOfTimeError
            basis, blocks = kinds[axes.start]
            factors = {factor for block in blocks for _, factor in block.factors}
            values = {factor: self.image(basis, factor)(x) for factor in factors}
            sums = (
                added(weight * values[own] for weight, own in block.factors) for block in blocks
            )
            by_axis = (own.unflatten(0, (len(axes), len(points))) for own in sums)
            for axis, *images in zip(axes, *by_axis, strict=True):
                yield [
                    (block.source, block.target, functions[axis].of(image))
                    for block, image in zip(blocks, images, strict=True)
                ]


def contracted(images: Iterable[_AxisImages], u: Separated) -> Tensor:
    bonds = {0: u.cores[0].new_ones(1, 1)}
    for blocks, core in zip(images, u.cores, strict=True):
        arriving = defaultdict(list)
        for source, target, values in blocks:
            arriving[target].append(advance(bonds[source], values, core))
        bonds = {bond: added(parts) for bond, parts in arriving.items()}
    return u.scale * bonds[0].sum(1)


class Smoothed:
    """S_δu = ∫_Ω K u / ∫_Ω K, as a quotient of two functions on u's cells."""

    def __init__(self, layers: Layers, u: Piecewise) -> None:
        near = defaultdict(list)
        for cell, other in neighbours(u.cells, u.cells, reaches(layers.kernels)):
            near[cell].append(u.parts[other])
        self.on_one_cell = len(u.parts) == 1
        quotients = [_quotient(cell, near[i], layers.kernels) for i, cell in enumerate(u.cells)]
        self.above, self.below = (Piecewise(list(parts)) for parts in zip(*quotients, strict=True))

    def __call__(self, points: Tensor) -> Tensor:
        return self.above(points) / self.below(points)

    def gradient(self, points: Tensor) -> Tensor:
        slopes = self.above.gradient(points) - self(points)[:, None] * self.below.gradient(points)
        return slopes / self.below(points)[:, None]

    def separated(self) -> Piecewise | None:
        """S_δu itself in separated form, which it has on a single box."""
        if not self.on_one_cell:
            return None
        above, below = self.above.parts[0], self.below.parts[0]
        pairs = zip(above.bases, below.bases, strict=True)
        return Piecewise([replace(above, bases=[a / b for a, b in pairs])])


def _quotient(
    cell: Cell, near: list[Separated], axis_kernels: Sequence[AxisKernel]
) -> tuple[Separated, Separated]:
    panels = cache(
        lambda interval, axis_kernel, own: image_panels(
            interval,
            axis_kernel.repeated(torch.cat([panels.edges for panels in own])),
            axis_kernel.sigma,
            max(panels.order for panels in own),
        )
    )
    grids = zip(*(part.grid for part in near), strict=True)
    grid = [panels(*axis) for axis in zip(cell, axis_kernels, grids, strict=True)]
    mass = cache(lambda axis_kernel, new, interval: axis_kernel.mass(new.nodes, interval))
    above, below = [], []
    for part in near:
        bases = convolutions(axis_kernels, part.axis_functions, grid)
        above.append(replace(part, grid=grid, bases=bases))
        below.append(Separated.product(grid, [*map(mass, axis_kernels, grid, part.box)]))
    if len(near) == 1:
        return above[0], below[0]
    return total(above, NOISE), total(below, NOISE)
