"""Coefficients that vary: a factor times one of their functions, and K times their mean."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from torch import Tensor

from ndtnn.equations.cells import holders, neighbours
from ndtnn.equations.convolution import AxisKernel, reaches
from ndtnn.equations.terms.diffusion import Convolution
from ndtnn.equations.terms.term import Coupling, Factor, multiplication_by, product
from ndtnn.problem.domain import Box, volume
from ndtnn.tensors.algebra import inner, norm, normalised, plus_constant, rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

UNIFORM = 1e-10  # A relative spread that is only the rounding of a fit.


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A train on each of the domain's boxes."""

    function: Piecewise
    _known: dict[Box, Separated] = field(default_factory=dict, init=False, repr=False)
    _levels: dict[Box, float | None] = field(default_factory=dict, init=False, repr=False)

    def on(self, box: Box) -> Separated:
        """The train on a box that lies in one of them. There its ranks may be lower."""
        if box not in self._known:
            whole = self.function.parts[holders([box], self.function.cells)[0]]
            grid = [it.merged(it, interval) for it, interval in zip(whole.grid, box, strict=True)]
            self._known[box] = whole if whole.box == box else rounded(whole.on(grid), 1e-13)
        return self._known[box]

    def level(self, box: Box) -> float | None:
        """The value on such a box, if it is uniform there, as it is in each part of a composite."""
        if box not in self._levels:
            own = self.on(box)
            mean = inner(own, Separated.one(own.grid)) / volume(box)
            spread = normalised(plus_constant(own, -mean)).scale
            self._levels[box] = mean if spread <= UNIFORM * norm(own) else None
        return self._levels[box]

    def mean_of(self, first: Box, second: Box) -> float | None:
        """(p(x) + p(y))/2 between two such boxes, if that is uniform."""
        one, other = self.level(first), self.level(second)
        return None if one is None or other is None else (one + other) / 2


def times(lines: AxisFunctions, profile: AxisFunctions) -> AxisFunctions:
    """The functions times the one of `profile`, on its interval."""
    lines = lines.within(profile.interval)
    panels = lines.panels if lines.sampled else _product_panels(lines.panels, profile.panels)
    return replace(lines, panels=panels, values=lines.on(panels) * profile.on(panels))


@lru_cache(maxsize=8)  # The functions of one axis come in a row, and share their panels.
def _product_panels(first: Panels, second: Panels) -> Panels:
    return Panels(first.merged(second, second.interval).edges, first.order + second.order - 1)


@dataclass(frozen=True)
class OnTests:
    """v ↦ p · factor(v)."""

    factor: Factor
    profile: AxisFunctions

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.factor.matrix(times(tests, self.profile), trials)

    def image(self, lines: AxisFunctions) -> Callable[[Tensor], Tensor]:
        image = self.factor.image(lines)
        return lambda x: self.profile(x) * image(x)


@dataclass(frozen=True)
class OnTrials:
    """v ↦ factor(p v)."""

    factor: Factor
    profile: AxisFunctions

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.factor.matrix(tests, times(trials, self.profile))

    def image(self, lines: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return self.factor.image(times(lines, self.profile))


def mean_averages(
    coefficient: Coefficient,
    boxes: Sequence[Box],
    axis_kernels: Sequence[AxisKernel],
    weight: float,
) -> Iterator[Coupling]:
    """weight · ∫_Ω K (p(x) + p(y))/2 u(y) dy."""
    for test, source in neighbours(boxes, boxes, reaches(axis_kernels)):
        axes = [
            Convolution(*axis)
            for axis in zip(boxes[test], boxes[source], axis_kernels, strict=True)
        ]
        if (mean := coefficient.mean_of(boxes[test], boxes[source])) is not None:
            yield Coupling(test, source, product(axes, weight * mean))
            continue
        for kind, box in ((OnTests, boxes[test]), (OnTrials, boxes[source])):
            half = coefficient.on(box).times(weight / 2)
            yield Coupling(test, source, multiplication_by(half, _wrapping(kind, axes)))


def _wrapping(
    kind: Callable[[Factor, AxisFunctions], Factor], factors: Sequence[Factor]
) -> Callable[[int, AxisFunctions], Factor]:
    return lambda axis, profile: kind(factors[axis], profile)
