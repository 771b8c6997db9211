"""The reaction, ∫_Ω K κ̄ u(y) dy, with κ̄ = (κ(x) + κ(y))/2."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ndtnn.equations.convolution import AxisKernel
from ndtnn.equations.terms.coefficient import FittedCoefficient, mean_averages
from ndtnn.equations.terms.diffusion import averages
from ndtnn.equations.terms.term import Coupling
from ndtnn.problem.domain import Box


@dataclass(frozen=True)
class Reaction:
    weight: float
    axis_kernels: Sequence[AxisKernel]

    name = "reaction"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.weight:
            yield from averages(boxes, self.axis_kernels, self.weight)


@dataclass(frozen=True)
class VaryingReaction:
    reaction: FittedCoefficient
    axis_kernels: Sequence[AxisKernel]

    name = "reaction"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        return mean_averages(self.reaction, boxes, self.axis_kernels, 1.0)
