"""The transfer through the Robin faces of a Laplacian, in its weak form ∫_Γ β u v dS."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling, Operator, multiplication_by
from ndtnn.problem.domain import Box, intersection
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.functional import Functional


@dataclass(frozen=True, eq=False)
class Measure:
    """v ↦ v times a density on an interval, plus (k,) masses at k points of it."""

    density: Times
    points: Sequence[float]
    masses: Tensor

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        left, right = self._at_points(tests), self._at_points(trials)
        return self.density.matrix(tests, trials) + (left.T * self.masses) @ right

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        """Without the masses."""
        (low, high), image = self.density.interval, self.density.image(functions)
        return lambda x: torch.where(((low <= x) & (x <= high))[:, None], image(x), 0)

    def _at_points(self, functions: AxisFunctions) -> Tensor:
        panels = functions.panels.merged(functions.panels, self.density.interval)
        return panels.interpolate(functions.on(panels), self.masses.new_tensor(self.points))


@dataclass(frozen=True, eq=False)
class Robin:
    """Each of the `rates` is β on some faces of a part of one of the domain's boxes."""

    rates: Sequence[Functional]

    name = "faces"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for rate in self.rates:
            for number, box in enumerate(boxes):
                if shared := intersection(box, rate.density.box):
                    yield Coupling(number, number, _multiplication(rate, shared))


def _multiplication(rate: Functional, box: Box) -> Operator:
    """The masses ride along as further rows of the bases, so that both are combined alike."""

    def factor(axis: int, rows: AxisFunctions) -> Measure:
        (low, high), count = box[axis], len(rows.panels.nodes)
        inside = [k for k, x in enumerate(rate.points[axis]) if low <= x <= high]
        density = Times(box[axis], replace(rows, values=rows.values[:count]))
        points = [rate.points[axis][k] for k in inside]
        return Measure(density, points, rows.values[count:, 0][inside])

    bases = [torch.cat(pair) for pair in zip(rate.density.bases, rate.masses, strict=True)]
    return multiplication_by(replace(rate.density, bases=bases), factor)
