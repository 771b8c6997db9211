"""The local Laplacian, −νΔu, with no flux through the faces where u is free."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import kronecker_sum


@dataclass(frozen=True)
class Stiffness:
    """v ↦ −v″ on an interval, in its weak form."""

    interval: Interval

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return Times(self.interval).matrix(tests.derivatives(), trials.derivatives())

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        curvatures = functions.derivatives().derivatives()
        return lambda x: -curvatures(x)


@dataclass(frozen=True)
class LocalDiffusion:
    """`weights[i]` is ν along unit axis i."""

    weights: Sequence[float]

    name = "laplacian"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for number, box in enumerate(boxes if any(self.weights) else ()):
            across = [[(nu, Stiffness(ends))] for nu, ends in zip(self.weights, box, strict=True)]
            along = [(1.0, Times(ends)) for ends in box]
            yield Coupling(number, number, kronecker_sum(along, across))
