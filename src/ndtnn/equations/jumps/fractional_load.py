"""The image under fractional parts of a function that goes on outside the domain.

All is in unit coordinates. The function is continuous across the boundary, but may have a kink
there, and jumps further out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.cells import breaks
from ndtnn.equations.images import summed, without_brackets
from ndtnn.equations.jumps.subordination import Subordination
from ndtnn.equations.sharp_places import sharp_places
from ndtnn.equations.terms.gaussians import densities, tails
from ndtnn.equations.terms.wrapped import WrappedDefects, WrappedGaussians
from ndtnn.problem.domain import Domain
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.algebra import distance, inner, total
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, kronecker
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.pair_integrals import at_points
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import Panels, graded_edges
from ndtnn.tensors.separated import Separated

WIDE_ORDER = 36  # One panel of this order holds a mean under any Gaussian past the first box.
WHOLE = (0.0, 1.0)
REMAINDER = 3  # Times the last change of a sum that converges geometrically: about its error.


@dataclass(frozen=True, eq=False)
class FractionalLoad:
    """Gaussians up to number 0 of the `rule` are narrow, and the others wide."""

    domain: Domain
    periodic: Sequence[int]
    rule: Subordination
    tolerance: float

    def narrow(self, u: Separated, first: int, finest: float) -> Functional:
        """Σ w_k (I − G_k) u on the bounding box, from Gaussian `first` on. u spans their reach.

        No feature of the image is shorter than `finest`.
        """
        numbers, grid, images = range(first, 1), [], []
        for axis, (functions, places) in enumerate(
            zip(u.axis_functions, sharp_places(u), strict=True)
        ):
            grid.append(self._panels(axis, functions.panels, places, finest))
            nodes, weights = grid[-1].nodes, grid[-1].weights[:, None]
            defects = self._defects(axis, functions, nodes, self._sigmas(axis, numbers))
            images.append((functions(nodes) * weights, defects * weights))
        cores = [*map(kronecker, _telescope(u), as_train(u.cores))]
        parts = [
            Separated(grid, [torch.cat([own, d[k]], 1) for own, d in images], cores, u.scale * w)
            for k, w in enumerate(self.rule.weights(numbers).tolist())
        ]
        return summed(parts, grid, self.tolerance)

    def wide(self, pieces: Sequence[tuple[Separated, range]], last: int) -> tuple[Separated, float]:
        """Σ w_k G_k u over all the wide Gaussians, and about its error in L².

        Under Gaussian k ≤ `last`, u is the sum of the pieces whose range has k.
        """
        rule, summands = self.rule, [list[Separated]() for _ in range(last)]
        grid = [Panels(pieces[0][0].cores[0].new_tensor(WHOLE), WIDE_ORDER)] * self.domain.dim
        for piece, numbers in pieces:
            images = [
                self._means(axis, functions, grid[axis].nodes, self._sigmas(axis, numbers))
                for axis, functions in enumerate(piece.axis_functions)
            ]
            for k, *bases in zip(numbers, *images, strict=True):
                summands[k - 1].append(replace(piece, grid=grid, bases=bases))
        means = [total(own, LOSSLESS) for own in summands]
        weights = rule.weights(range(1, last + 1)).tolist()
        parts = [mean.times(weight) for mean, weight in zip(means, weights, strict=True)]
        rest, earlier = self._rest(means), total([self._rest(means[:-1]), parts[-1].times(-1)], 0)
        return total([*parts, rest], self.tolerance), REMAINDER * distance(rest, earlier)

    def _panels(self, axis: int, own: Panels, places: list[float], finest: float) -> Panels:
        """A function's own panels, graded towards the boxes' ends and its sharp places."""
        ends, finest = breaks(self.domain, axis), finest / self.domain.extents[axis]
        marks = Panels(own.edges.new_tensor([x for x in places if 0 < x < 1]), 1)
        centres = without_brackets(marks, ends, finest).edges
        graded = Panels(graded_edges(centres, finest, WHOLE), 1)
        return without_brackets(own.merged(graded, WHOLE), centres.tolist(), finest / 2)

    def _rest(self, means: Sequence[Separated]) -> Separated:
        """The sum past the last of these means."""
        unit = max(own.scale for own in means[-3:]) or 1.0
        before, change = (
            total([means[k], means[k - 1].times(-1)], LOSSLESS).times(1 / unit) for k in (-2, -1)
        )
        ratio = np.array(inner(change, before) / (inner(before, before) or math.inf))
        growth = unit * float(self.rule.extrapolated(len(means), ratio))
        return total([means[-1].times(self.rule.beyond(len(means))), change.times(growth)], 0)

    def _sigmas(self, axis: int, numbers: range) -> tuple[float, ...]:
        return tuple((self.rule.deviations(numbers) / self.domain.extents[axis]).tolist())

    def _means(
        self, axis: int, functions: AxisFunctions, x: Tensor, sigmas: tuple[float, ...]
    ) -> Tensor:
        """(K, N, m): G_k."""
        if axis in self.periodic:
            return WrappedGaussians(sigmas, WHOLE, WHOLE).images(_on_the_period(functions), x)
        reach = REACH * max(sigmas)
        kernels = densities(sigmas)._replace(finest=min(sigmas), reach=reach)
        return at_points(functions, x, kernels)

    def _defects(
        self, axis: int, functions: AxisFunctions, x: Tensor, sigmas: tuple[float, ...]
    ) -> Tensor:
        """(K, N, m): I − G_k, from slopes and jumps, which cancel no digits however narrow G is."""
        if axis in self.periodic:
            return WrappedDefects(sigmas, WHOLE, WHOLE).images(functions, x)
        kernels = tails(sigmas)._replace(finest=min(sigmas), reach=REACH * max(sigmas))
        (low, high), offsets = functions.at_edges(), x[:, None] - functions.panels.edges[1:-1]
        steps = kernels.values(offsets.abs()[..., None]).movedim(2, 0) * offsets.sign()
        slopes = at_points(functions.derivatives(), x, kernels, odd=True)
        return slopes + steps @ (low[1:] - high[:-1])


def _on_the_period(functions: AxisFunctions) -> AxisFunctions:
    """With zeros outside their own interval."""
    panels = functions.panels.merged(functions.panels, WHOLE)
    return AxisFunctions(panels, functions.on(panels) * panels.mask(functions.interval)[:, None])


def _telescope(u: Separated) -> list[Tensor]:
    """The cores of I − ⊗G = Σ_i G ⊗ … ⊗ G ⊗ (I − G) ⊗ I ⊗ … ⊗ I, in the factors I and I − G."""
    core = u.cores[0].new_tensor([[[1, 0], [-1, 1]], [[0, 1], [0, 0]]])
    cores = [core] * len(u.cores)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return cores
