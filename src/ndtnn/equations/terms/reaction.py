"""The reaction, ∫_Ω K κ̄ u(y) dy, with κ̄ = (κ(x) + κ(y))/2."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ndtnn.equations.convolution import Bell
from ndtnn.equations.terms.coefficient import Coefficient, mean_averages
from ndtnn.equations.terms.diffusion import averages
from ndtnn.equations.terms.term import Coupling
from ndtnn.problem.domain import Box


@dataclass(frozen=True)
class Reaction:
    weight: float
    bells: Sequence[Bell]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.weight:
            yield from averages(boxes, self.bells, self.weight)


@dataclass(frozen=True)
class VaryingReaction:
    reaction: Coefficient
    bells: Sequence[Bell]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        return mean_averages(self.reaction, boxes, self.bells, 1.0)
