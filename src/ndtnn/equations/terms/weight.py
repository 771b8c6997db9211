"""Multiplying by the kernel's weight, w(x) = ∫_Ω K dy."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from ndtnn.equations.cells import neighbours
from ndtnn.equations.convolution import LAYER_DEGREE, AxisKernel, layered, reaches
from ndtnn.equations.terms.diffusion import Coverage, coverages
from ndtnn.equations.terms.term import Coupling, Factor
from ndtnn.problem.domain import Box
from ndtnn.tensors.algebra import total
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval, Panels
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True)
class Weight:
    """The mass term of the paper's model, M u = w u. `domain` holds the domain's boxes."""

    domain: Sequence[Box]
    axis_kernels: Sequence[AxisKernel]

    name = "mass"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        return coverages(boxes, self.domain, self.axis_kernels)

    def factor(self, axis: int, test: Interval) -> Factor:
        return Coverage(test, (0.0, 1.0), self.axis_kernels[axis])

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        """w u. Where several boxes are within reach, it is rounded to a relative `tolerance`."""
        near = defaultdict(list)
        for cell, box in neighbours(u.cells, self.domain, reaches(self.axis_kernels)):
            near[cell].append(self.domain[box])
        return Piecewise([self._on(v, near[i], tolerance) for i, v in enumerate(u.parts)])

    @cached_property
    def _panels(self) -> Callable[[Panels, tuple[Interval, ...], AxisKernel], Panels]:
        """Axes that are alike share their panels, and so do the time steps on one mesh."""
        return lru_cache(maxsize=len(self.axis_kernels) + 4 * len(self.domain))(_with_layers)

    def _on(self, u: Separated, near: list[Box], tolerance: float) -> Separated:
        u = u.on(list(map(self._panels, u.grid, zip(*near, strict=True), self.axis_kernels)))
        parts = []
        for box in near:
            axes = zip(u.bases, u.grid, box, self.axis_kernels, strict=True)
            bases = [v * kernel.mass(own.nodes, source)[:, None] for v, own, source, kernel in axes]
            parts.append(replace(u, bases=bases))
        return parts[0] if len(parts) == 1 else total(parts, tolerance)


def _with_layers(own: Panels, sources: tuple[Interval, ...], kernel: AxisKernel) -> Panels:
    ends = kernel.repeated(own.edges.new_tensor(sources).flatten())
    layers = layered(own.interval, ends, kernel.sigma, own.order + LAYER_DEGREE)
    return layers.merged(own, own.interval)
