"""Upwinding for continuous elements: damping of each element's highest Legendre polynomial.

Under a drift b, Galerkin's method carries an element's error upstream, undamped, as a sawtooth.
Adding 2|b| u_p v_p on each element, for the coefficients of its highest degree p, stops that. For a
constant b, the method is then the upwind discontinuous one of degree p − 1, made continuous. The
term is as small as the elements' own error, and it takes constants to zero.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling, Factor, Operator, multiplication_by
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import kronecker_sum

ABSENT = 1e-9  # Of a panel's largest coefficient: a degree that only rounding has put there.


@dataclass(frozen=True)
class HighestDegree:
    """2 Σ u_p v_p over the elements of an interval, each times the mean of any `profile` on it.

    It belongs to the basis, and not to the equation. So it has no image, and no matrix between two
    different bases.
    """

    interval: Interval
    profile: AxisFunctions | None = None

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        if tests is not trials:
            return tests.values.new_zeros(tests.values.shape[1], trials.values.shape[1])
        panels = tests.panels
        span = panels.span(self.interval)
        values = tests.values[span].unflatten(0, (-1, panels.order))
        coefficients = panels.rule.transform @ values
        sizes = coefficients.abs().amax(2)
        degrees = torch.arange(panels.order, device=values.device)
        highest = (degrees * (sizes > ABSENT * sizes.amax(1, keepdim=True))).amax(1)
        rows = coefficients[range(len(highest)), highest]
        weights = 2 * (2 * highest + 1) * (highest > 0)
        if self.profile:
            speeds = self.profile(panels.nodes[span]).view(-1, panels.order)
            weights = weights * (speeds @ panels.rule.transform[0])
        return rows.T * weights @ rows

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: x.new_zeros(len(x), functions.values.shape[1])


@dataclass(frozen=True)
class Upwinding:
    """`speeds[i]` is |b| along unit axis i, or a bound on it; zero if it needs no upwinding."""

    speeds: Sequence[float | Separated]

    name = "upwinding"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        bounds = [0.0 if isinstance(speed, Separated) else speed for speed in self.speeds]
        for number, box in enumerate(boxes):
            if any(bounds):
                pairs = zip(bounds, box, strict=True)
                across = [[(speed, HighestDegree(ends))] if speed else [] for speed, ends in pairs]
                along = [(1.0, Times(ends)) for ends in box]
                yield Coupling(number, number, kronecker_sum(along, across))
            for axis, speed in enumerate(self.speeds):
                if isinstance(speed, Separated):
                    yield Coupling(number, number, _along(axis, speed, box))


def _along(axis: int, speed: Separated, box: Box) -> Operator:
    def factor(own: int, profile: AxisFunctions) -> Factor:
        return (HighestDegree if own == axis else Times)(box[own], profile)

    return multiplication_by(speed, factor)
