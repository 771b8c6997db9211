"""The nonlocal Laplacian, ∫_Ω K (u(x) − u(y)) dy."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import convolved, image_panels, resolving
from ndtnn.equations.terms.term import Coupling, product
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import gaussian_mass
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True)
class Mass:
    """v(x) ↦ v(x) ∫_source γ(x − y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    sigma: float

    def profile(self, lines: Lines, x: Tensor) -> Tensor:
        """What multiplies the functions, at sorted points."""
        if not lines.sampled:
            return gaussian_mass(x, self.source, self.sigma)
        # Summed as the convolution is, so that any quadrature gives constants no diffusion.
        one = Lines(lines.panels, torch.ones_like(lines.values[:, :1]), sampled=True)
        return convolved(one.within(self.source), x, self.sigma)[:, 0]

    def matrix(self, tests: Lines, trials: Lines) -> Tensor:
        left, right = tests.within(self.test), trials.within(self.test)
        ends = left.values.new_tensor(self.source)
        panels = resolving(left, ends, self.sigma, right.panels.order)
        values = left.on(panels)
        weights = panels.weights * self.profile(trials, panels.nodes)
        return (values.T * weights) @ (values if tests is trials else right.on(panels))

    def image(self, lines: Lines) -> Callable[[Tensor], Tensor]:
        return lambda x: self.profile(lines, x)[:, None] * lines(x)


@dataclass(frozen=True)
class Convolution:
    """v(x) ↦ ∫_source γ(x − y) v(y) dy, on the interval `test`."""

    test: Interval
    source: Interval
    sigma: float

    def matrix(self, tests: Lines, trials: Lines) -> Tensor:
        tests, trials = tests.within(self.test), trials.within(self.source)
        panels = resolving(tests, trials.panels.edges, self.sigma, trials.panels.order)
        return (tests.on(panels).T * panels.weights) @ convolved(trials, panels.nodes, self.sigma)

    def image(self, lines: Lines) -> Lines:
        lines = lines.within(self.source)
        panels = image_panels(self.test, lines.panels.edges, self.sigma, lines.panels.order)
        return Lines(panels, convolved(lines, panels.nodes, self.sigma))


@dataclass(frozen=True)
class Diffusion:
    """`domain` holds the domain's boxes, and `sigmas` the kernel's width along each axis."""

    domain: Sequence[Box]
    sigmas: Sequence[float]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for test, near in neighbours(boxes, self.domain, self.sigmas):
            axes = zip(boxes[test], self.domain[near], self.sigmas, strict=True)
            yield Coupling(test, test, product([Mass(*axis) for axis in axes]))
        yield from averages(boxes, self.sigmas, -1.0)


def averages(boxes: Sequence[Box], sigmas: Sequence[float], weight: float) -> Iterator[Coupling]:
    """weight · ∫_Ω K u(y) dy."""
    for test, source in neighbours(boxes, boxes, sigmas):
        axes = zip(boxes[test], boxes[source], sigmas, strict=True)
        yield Coupling(test, source, product([Convolution(*axis) for axis in axes], weight))
