"""The nonlocal Laplacian, ∫_Ω K (u(x) − u(y)) dy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, image_panels, reaches, resolving
from ndtnn.equations.terms.term import Coupling, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True)
class Coverage:
    """v(x) ↦ v(x) ∫_source γ(x − y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    kernel: AxisKernel

    def edges(self, like: Tensor) -> Tensor:
        """The points at which the profile has layers."""
        return like.new_tensor(self.source)

    def profile(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        """The (N,) values of the multiplier, at sorted points."""
        if not functions.sampled:
            return self.kernel.mass(x, self.source)
        # With the same quadrature as in `Convolution`, a constant has exactly no diffusion.
        return self.kernel.convolved(functions.one().within(self.source), x)[:, 0]

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        left, right = tests.within(self.test), trials.within(self.test)
        edges = self.kernel.repeated(self.edges(left.values))
        panels = resolving(left, edges, self.kernel.sigma, right.panels.order)
        values = left.on(panels)
        weights = panels.weights * self.profile(trials, panels.nodes)
        return (values.T * weights) @ (values if tests is trials else right.on(panels))

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: self.profile(functions, x)[:, None] * functions(x)


@dataclass(frozen=True)
class Convolution:
    """v(x) ↦ ∫_source γ(x − y) v(y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    kernel: AxisKernel

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        tests, trials = tests.within(self.test), trials.within(self.source)
        edges = self.kernel.repeated(trials.panels.edges)
        panels = resolving(tests, edges, self.kernel.sigma, trials.panels.order)
        return (tests.on(panels).T * panels.weights) @ self.kernel.convolved(trials, panels.nodes)

    def image(self, functions: AxisFunctions) -> AxisFunctions:
        functions = functions.within(self.source)
        edges = self.kernel.repeated(functions.panels.edges)
        panels = image_panels(self.test, edges, self.kernel.sigma, functions.panels.order)
        return AxisFunctions(panels, self.kernel.convolved(functions, panels.nodes))


@dataclass(frozen=True)
class Diffusion:
    """Diffusion with a conductivity of one. `domain` holds the domain's boxes."""

    domain: Sequence[Box]
    axis_kernels: Sequence[AxisKernel]

    name = "diffusion"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        yield from coverages(boxes, self.domain, self.axis_kernels)
        yield from averages(boxes, self.axis_kernels, -1.0)


def coverages(
    boxes: Sequence[Box], domain: Sequence[Box], axis_kernels: Sequence[AxisKernel]
) -> Iterator[Coupling]:
    """u(x) ∫_Ω K dy."""
    for test, near in neighbours(boxes, domain, reaches(axis_kernels)):
        axes = zip(boxes[test], domain[near], axis_kernels, strict=True)
        yield Coupling(test, test, product([Coverage(*axis) for axis in axes]))


def averages(
    boxes: Sequence[Box], axis_kernels: Sequence[AxisKernel], weight: float
) -> Iterator[Coupling]:
    """weight · ∫_Ω K u(y) dy."""
    for test, source in neighbours(boxes, boxes, reaches(axis_kernels)):
        axes = zip(boxes[test], boxes[source], axis_kernels, strict=True)
        yield Coupling(test, source, product([Convolution(*axis) for axis in axes], weight))
