"""The null-space constraint, for parts of the domain where u is free up to an additive constant.

It adds a penalty on the mean of u over one box. If the data are compatible, the penalty vanishes at
one of the solutions, and so selects that one without changing it.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.equations.cells import holders
from ndtnn.equations.terms.term import Coupling, product
from ndtnn.problem.domain import Box, volume
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True)
class Mean:
    """v ↦ its mean over the interval `source`, as a constant on the interval `test`."""

    test: Interval
    source: Interval

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        low, high = self.test
        return torch.outer(_means(tests, self.test), _means(trials, self.source)) * (high - low)

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: _means(functions, self.source).expand(len(x), -1)


def _means(functions: AxisFunctions, interval: Interval) -> Tensor:
    own = functions.within(interval)
    return own.panels.weights @ own.values / own.panels.weights.sum()


@dataclass(frozen=True)
class MeanConstraint:
    """One penalty for each of the `groups` of numbers of `domain`'s boxes, on the largest box.

    If it is not a constant that is free, the penalty must be on the mean over the `whole` group.
    """

    domain: Sequence[Box]
    groups: Sequence[Sequence[int]]
    weight: float
    whole: bool = False

    name = "null-space constraint"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        is_hull = len(boxes) < len(self.domain)  # One function then spans them all.
        boxes = self.domain if is_hull else boxes
        owners = holders(boxes, self.domain)
        for group in map(set, self.groups):
            members = [number for number, owner in enumerate(owners) if owner in group]
            if not self.whole:
                members = [max(members, key=lambda member: volume(boxes[member]))]
            size = sum(volume(boxes[member]) for member in members)
            for test, source in itertools.product(members, repeat=2):
                weight = self.weight * volume(boxes[source]) / size
                means = product([*map(Mean, boxes[test], boxes[source])], weight)
                yield Coupling(0, 0, means) if is_hull else Coupling(test, source, means)
