"""Diffusion in a material, ∫_Ω K ā (u(x) − u(y)) dy, with ā = (a(x) + a(y))/2."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, reaches
from ndtnn.equations.terms.coefficient import FittedCoefficient, OnTests, mean_averages, times
from ndtnn.equations.terms.diffusion import Coverage
from ndtnn.equations.terms.term import Coupling, multiplication_by, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True)
class MaterialCoverage(Coverage):
    """v(x) ↦ v(x) ∫_source γ(x − y) p(y) dy."""

    density: AxisFunctions

    def edges(self, like: Tensor) -> Tensor:
        return self.density.panels.edges

    def profile(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        density = self.density
        if functions.sampled:  # Use the convolution's quadrature, as the base class does.
            density = times(functions.one(), density)
        order = x.argsort()
        return self.kernel.convolved(density, x[order])[order.argsort(), 0]


@dataclass(frozen=True)
class MaterialDiffusion:
    conductivity: FittedCoefficient
    axis_kernels: Sequence[AxisKernel]

    name = "diffusion"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        halves = [self.conductivity.on(box).times(1 / 2) for box in boxes]
        for test, source in neighbours(boxes, boxes, reaches(self.axis_kernels)):
            if (mean := self.conductivity.mean_of(boxes[test], boxes[source])) is None:
                yield from self._coverages(test, halves[test], halves[source])
            else:
                axes = zip(boxes[test], boxes[source], self.axis_kernels, strict=True)
                yield Coupling(test, test, product([Coverage(*axis) for axis in axes], mean))
        yield from mean_averages(self.conductivity, boxes, self.axis_kernels, -1.0)

    def _coverages(self, test: int, own: Separated, other: Separated) -> Iterator[Coupling]:
        """u(x) ∫ K (a(x) + a(y))/2 dy, for a/2 given on the boxes of x (`own`) and y (`other`)."""
        axes = list(zip(own.box, other.box, self.axis_kernels, strict=True))
        yield Coupling(
            test, test, multiplication_by(own, lambda i, p: OnTests(Coverage(*axes[i]), p))
        )
        yield Coupling(
            test, test, multiplication_by(other, lambda i, p: MaterialCoverage(*axes[i], p))
        )
