"""The nonlocal Laplacian, ∫_Ω K (u(x) − u(y)) dy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import AxisKernel, image_panels, reaches, resolving
from ndtnn.equations.terms.term import Coupling, product
from ndtnn.problem.domain import Box
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True)
class Mass:
    """v(x) ↦ v(x) ∫_source γ(x − y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    axis_kernel: AxisKernel

    def edges(self, like: Tensor) -> Tensor:
        """Where the profile has its layers."""
        return like.new_tensor(self.source)

    def profile(self, lines: AxisFunctions, x: Tensor) -> Tensor:
        """What multiplies the functions, at sorted points."""
        if not lines.sampled:
            return self.axis_kernel.mass(x, self.source)
        # Summed as the convolution is, so that any quadrature gives constants no diffusion.
        one = AxisFunctions(lines.panels, torch.ones_like(lines.values[:, :1]), sampled=True)
        return self.axis_kernel.convolved(one.within(self.source), x)[:, 0]

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        left, right = tests.within(self.test), trials.within(self.test)
        edges = self.axis_kernel.repeated(self.edges(left.values))
        panels = resolving(left, edges, self.axis_kernel.sigma, right.panels.order)
        values = left.on(panels)
        weights = panels.weights * self.profile(trials, panels.nodes)
        return (values.T * weights) @ (values if tests is trials else right.on(panels))

    def image(self, lines: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: self.profile(lines, x)[:, None] * lines(x)


@dataclass(frozen=True)
class Convolution:
    """v(x) ↦ ∫_source γ(x − y) v(y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    axis_kernel: AxisKernel

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        tests, trials = tests.within(self.test), trials.within(self.source)
        panels = resolving(
            tests,
            self.axis_kernel.repeated(trials.panels.edges),
            self.axis_kernel.sigma,
            trials.panels.order,
        )
        return (tests.on(panels).T * panels.weights) @ self.axis_kernel.convolved(
            trials, panels.nodes
        )

    def image(self, lines: AxisFunctions) -> AxisFunctions:
        lines = lines.within(self.source)
        panels = image_panels(
            self.test,
            self.axis_kernel.repeated(lines.panels.edges),
            self.axis_kernel.sigma,
            lines.panels.order,
        )
        return AxisFunctions(panels, self.axis_kernel.convolved(lines, panels.nodes))


@dataclass(frozen=True)
class Diffusion:
    """`domain` holds the domain's boxes."""

    domain: Sequence[Box]
    axis_kernels: Sequence[AxisKernel]

    name = "diffusion"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        yield from masses(boxes, self.domain, self.axis_kernels)
        yield from averages(boxes, self.axis_kernels, -1.0)


def masses(
    boxes: Sequence[Box], domain: Sequence[Box], axis_kernels: Sequence[AxisKernel]
) -> Iterator[Coupling]:
    """u(x) ∫_Ω K dy."""
    for test, near in neighbours(boxes, domain, reaches(axis_kernels)):
        axes = zip(boxes[test], domain[near], axis_kernels, strict=True)
        yield Coupling(test, test, product([Mass(*axis) for axis in axes]))


def averages(
    boxes: Sequence[Box], axis_kernels: Sequence[AxisKernel], weight: float
) -> Iterator[Coupling]:
    """weight · ∫_Ω K u(y) dy."""
    for test, source in neighbours(boxes, boxes, reaches(axis_kernels)):
        axes = zip(boxes[test], boxes[source], axis_kernels, strict=True)
        yield Coupling(test, source, product([Convolution(*axis) for axis in axes], weight))
