"""The boxes and the faces on which a train's sources are sampled, each as a product of axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

from torch import Tensor

from ndtnn.equations.cells import behind
from ndtnn.equations.equation import Equation
from ndtnn.formats.train.train_space import TrainSpace
from ndtnn.formats.train.weighted import Weight
from ndtnn.problem.domain import Box, intersection
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.spaces.axis_nodes import AxisNodes
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated


class SourceRegion(NamedTuple):
    """A unit box of the domain; or for a `rule`, its low or high `side` along an `axis`."""

    box: Box
    rule: int | None = None
    axis: int = -1
    side: int = 0

    def part_of(self, function: Piecewise) -> Separated:
        middle = [(low + high) / 2 for low, high in self.box]
        return next(
            part
            for part in function.parts
            if all(low < x < high for x, (low, high) in zip(middle, part.box, strict=True))
        )


def regions_of(
    equation: Equation, sources: Sequence[Nonlinearity], patch: Box | None = None
) -> list[SourceRegion]:
    """Each lies in one cell, and in any patch."""
    cells = [box for cell in equation.cells if (box := intersection(cell, patch or cell))]
    is_inside = any(source.rule is None or source.forms for source in sources)
    regions = [SourceRegion(cell) for cell in cells if is_inside]
    for source in sources:
        for face in source.faces:
            boxes = filter(None, (behind(equation.domain, face, cell) for cell in cells))
            regions += [SourceRegion(box, source.rule, face.axis, face.side) for box in boxes]
    return regions


@dataclass(frozen=True, eq=False)
class RegionAxis:
    """One axis of a region, with q nodes, in a space with m functions there."""

    nodes: AxisNodes
    trial: Tensor  # (q, m)
    test: Tensor  # (m, q)
    roots: Tensor  # (q,): those of the weights under which the cross measures its errors.

    @cached_property
    def smoothing(self) -> Callable[[float, "RegionAxis"], Tensor]:
        """(width, target) -> (q′, q)."""
        return cache(lambda width, target: self.nodes.smoothing(width, target.nodes))


class RegionAxes:
    """Those of one space. Each is made when it is first asked for."""

    def __init__(self, equation: Equation, space: TrainSpace, weight: Weight | None) -> None:
        self.equation, self.space, self.weight = equation, space, weight
        self._made = cache(weakly(self._make))
        self._others = lru_cache(maxsize=1)(lambda other: RegionAxes(equation, other, weight))

    def of(self, space: TrainSpace) -> "RegionAxes":
        return self if space is self.space else self._others(space)

    def __call__(self, region: SourceRegion, axis: int) -> RegionAxis:
        return self._made(axis, region.box[axis], region.side * (axis == region.axis))

    def _make(self, axis: int, interval: Interval, side: int) -> RegionAxis:
        eigenbasis = self.space.whole.axes[axis]
        nodes = AxisNodes.on(self.equation, axis, eigenbasis.frame, interval, side)
        weights = nodes.weights / (1 if side else self.equation.domain.extents[axis])
        if self.weight:
            weights = weights * self.weight.factor(axis, nodes.unit_points)
        matrices = nodes.trial(eigenbasis.basis), nodes.test(self.space.tests[axis])
        return RegionAxis(nodes, *matrices, weights.sqrt())
