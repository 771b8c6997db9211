"""Exchange through faces, u(x) ∫_Γ K p(y) dS: Robin faces, and Dirichlet faces of a material."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ndtnn.equations.densities import Density, Smoother
from ndtnn.equations.terms.potential import Potential
from ndtnn.equations.terms.term import Coupling
from ndtnn.problem.domain import Box


@dataclass(frozen=True)
class Exchange:
    densities: Sequence[Density]
    smoother: Smoother

    name = "faces"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for test, near in self.smoother.near(boxes, self.densities).items():
            for density in near:
                rate = self.smoother.convolved(density, self.smoother.grid(boxes[test], [density]))
                for _, _, tt_operator in Potential(rate).couplings([boxes[test]]):
                    yield Coupling(test, test, tt_operator)
