"""A spring that holds the mean of one box, where nothing else fixes the level.

Balanced data leave it slack, so it picks one of the solutions and changes none.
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

    def image(self, lines: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: self._means(lines).expand(len(x), -1)

    def _means(self, lines: AxisFunctions) -> Tensor:
        own = lines.within(self.interval)
        return own.panels.weights @ own.values / own.panels.weights.sum()


@dataclass(frozen=True)
class Pins:
    """One spring for each of the `groups`, which hold the numbers of boxes of `domain`."""

    domain: Sequence[Box]
    groups: Sequence[Sequence[int]]
    weight: float

    name = "null-space constraint"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        owners = holders(boxes, self.domain)
        for group in map(set, self.groups):
            members = (number for number, owner in enumerate(owners) if owner in group)
            number = max(members, key=lambda it: volume(boxes[it]))
            yield Coupling(number, number, product([*map(Mean, boxes[number])], self.weight))
