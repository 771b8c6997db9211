"""Multiplying by a constant, or by a function κ(x)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from ndtnn.equations.terms.term import Coupling, Factor, Operator, multiplication_by, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True)
class Times:
    """v ↦ v on an interval, times the single function in `profile` if that is given."""

    interval: Interval
    profile: AxisFunctions | None = None

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        panels = tests.panels
        if tests.sampled:
            tests, trials = tests.within(self.interval), trials.within(self.interval)
            panels = tests.panels
        elif self.profile or trials.panels is not panels:
            panels = common_panels(panels, trials.panels, self.profile and self.profile.panels)
        weights = panels.weights * panels.mask(self.interval)
        if self.profile:
            weights = torch.where(weights > 0, weights * self.profile.on(panels)[:, 0], 0)
        left = tests.on(panels)
        return (left.T * weights) @ (left if tests is trials else trials.on(panels))

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: self.profile(x) * functions(x) if self.profile else functions(x)


@dataclass(frozen=True)
class Decay:
    """rate · u."""

    rate: float

    name = "decay"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for number, box in enumerate(boxes if self.rate else ()):
            yield Coupling(number, number, product([*map(Times, box)], self.rate))


@dataclass(frozen=True)
class UnitMass(Decay):
    """M = I."""

    rate: float = 1.0

    name = "mass"

    def factor(self, axis: int, test: Interval) -> Factor:
        return Times(test)

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        return u


@dataclass(frozen=True)
class Potential:
    """κ(x) u, for a train κ whose box contains all the boxes of the couplings."""

    function: Separated

    name = "reaction"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for number, box in enumerate(boxes):
            yield Coupling(number, number, self._on(box))

    def _on(self, box: Box) -> Operator:
        return multiplication_by(self.function, lambda axis, profile: Times(box[axis], profile))


# The profiles of one axis are taken one after another, and share their panels.
@lru_cache(maxsize=8)
def common_panels(tests: Panels, trials: Panels, profile: Panels | None) -> Panels:
    """A quadrature for the products of functions on all these panels."""
    panels = tests.merged(trials, tests.interval)
    if not profile:
        return panels
    return Panels(panels.merged(profile, tests.interval).edges, panels.order + profile.order // 2)
