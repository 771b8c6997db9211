"""The reaction, κ ∫_Ω K u(y) dy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ndtnn.equations.terms.diffusion import averages
from ndtnn.equations.terms.term import Coupling
from ndtnn.problem.domain import Box


@dataclass(frozen=True)
class Reaction:
    weight: float
    sigmas: Sequence[float]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        if self.weight:
            yield from averages(boxes, self.sigmas, self.weight)
