"""The residual and the smoothing of a solution, at points in unit coordinates."""

from collections import defaultdict
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import convolved, image_panels
from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.term import Coupling, Operator
from ndtnn.problem.kernel import gaussian_mass
from ndtnn.tensors.algebra import total
from ndtnn.tensors.chain import state_counts
from ndtnn.tensors.cores import added, advance
from ndtnn.tensors.piecewise import Cell, Piecewise
from ndtnn.tensors.separated import Separated

SUM_TOLERANCE = 1e-13


class Residual:
    """(Au − b)(x) in the problem's own units, for any u on the right-hand side's cells."""

    def __init__(self, equation: Equation, right_hand_side: Piecewise) -> None:
        self.stiffness, self.right_hand_side = equation.kernel.stiffness, right_hand_side
        self.couplings: dict[int, list[Coupling]] = defaultdict(list)
        for coupling in equation.couplings(right_hand_side.cells):
            self.couplings[coupling.test].append(coupling)

    def __call__(self, u: Piecewise, points: Tensor) -> Tensor:
        """(N, d) -> (N,)."""
        return self.stiffness * (self.applied(u, points) - self.right_hand_side(points))

    def applied(self, u: Piecewise, points: Tensor) -> Tensor:
        """(Au)(x) / c."""

        def in_cell(cell: int, x: Tensor) -> Tensor:
            parts = [_applied(it.chain, u.parts[it.source], x) for it in self.couplings[cell]]
            return torch.stack(parts).sum(0)

        return u.by_cell(in_cell, points)


def _applied(chain: Operator, u: Separated, points: Tensor) -> Tensor:
    lines = u.lines
    image = cache(lambda axis, factor: factor.image(lines[axis]))

    def at(chunk: Tensor) -> Tensor:
        states = [chunk.new_ones(len(chunk), 1)]
        for axis, (links, core) in enumerate(zip(chain, u.cores, strict=True)):
            factors = {factor for link in links for _, factor in link.factors}
            images = {factor: image(axis, factor)(chunk[:, axis]) for factor in factors}
            following = [chunk.new_zeros(())] * state_counts(links)[1]
            for link in links:
                values = added(weight * images[factor] for weight, factor in link.factors)
                following[link.target] = following[link.target] + advance(
                    states[link.source], values, core
                )
            states = following
        return u.scale * states[0].sum(1)

    return u.chunked(at, points)


class Smoothed:
    """S_δu = ∫_Ω K u / ∫_Ω K, as a quotient of two functions on u's cells."""

    def __init__(self, equation: Equation, u: Piecewise) -> None:
        near = defaultdict(list)
        for cell, other in neighbours(u.cells, u.cells, equation.sigmas):
            near[cell].append(u.parts[other])
        self.on_one_cell = len(u.parts) == 1
        quotients = [_quotient(cell, near[i], equation.sigmas) for i, cell in enumerate(u.cells)]
        self.above, self.below = (Piecewise(list(it)) for it in zip(*quotients, strict=True))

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
    cell: Cell, near: list[Separated], sigmas: list[float]
) -> tuple[Separated, Separated]:
    panels = cache(
        lambda interval, sigma, own: image_panels(
            interval, torch.cat([it.edges for it in own]), sigma, max(it.order for it in own)
        )
    )
    grids = zip(*(part.grid for part in near), strict=True)
    grid = [panels(*axis) for axis in zip(cell, sigmas, grids, strict=True)]
    above, below = [], []
    for part in near:
        axes = list(zip(part.lines, grid, sigmas, strict=True))
        bases = [convolved(lines, new.nodes, sigma) for lines, new, sigma in axes]
        masses = [gaussian_mass(new.nodes, lines.interval, sigma) for lines, new, sigma in axes]
        above.append(replace(part, grid=grid, bases=bases))
        below.append(Separated.product(grid, masses))
    if len(near) == 1:
        return above[0], below[0]
    return total(above, SUM_TOLERANCE), total(below, SUM_TOLERANCE)
