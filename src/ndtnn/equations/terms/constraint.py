"""The null-space constraint, for parts of the domain where u is free up to an additive constant.

It adds a penalty on the mean of u over one box. If the data are compatible, the penalty vanishes at
one of the solutions, and so selects that one without changing it.
"""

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
    """v ↦ its mean over an interval."""

    interval: Interval

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        low, high = self.interval
        return torch.outer(self._means(tests), self._means(trials)) * (high - low)

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: self._means(functions).expand(len(x), -1)

    def _means(self, functions: AxisFunctions) -> Tensor:
        own = functions.within(self.interval)
        return own.panels.weights @ own.values / own.panels.weights.sum()


@dataclass(frozen=True)
class MeanConstraint:
    """One penalty for each of the `groups` of numbers of `domain`'s boxes, on the largest box."""

    domain: Sequence[Box]
    groups: Sequence[Sequence[int]]
    weight: float

    name = "null-space constraint"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        owners = holders(boxes, self.domain)
        for group in map(set, self.groups):
            members = (number for number, owner in enumerate(owners) if owner in group)
            number = max(members, key=lambda member: volume(boxes[member]))
            yield Coupling(number, number, product([*map(Mean, boxes[number])], self.weight))
