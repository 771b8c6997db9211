"""Varying coefficients p(x): as multipliers of a factor, and in the kernel K (p(x) + p(y))/2."""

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
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

UNIFORM = 1e-10  # A coefficient whose relative spread is below this fitting error is a constant.


@dataclass(frozen=True, eq=False)
class FittedCoefficient:
    """A train on each of the domain's boxes."""

    function: Piecewise
    _known: dict[Box, Separated] = field(default_factory=dict, init=False, repr=False)
    _uniform_values: dict[Box, float | None] = field(default_factory=dict, init=False, repr=False)

    def on(self, box: Box) -> Separated:
        """The train on a box inside one of the domain's boxes, where its ranks may be lower."""
        if box not in self._known:
            whole = self.function.parts[holders([box], self.function.cells)[0]]
            grid = [own.merged(own, ends) for own, ends in zip(whole.grid, box, strict=True)]
            self._known[box] = whole if whole.box == box else rounded(whole.on(grid), NOISE)
        return self._known[box]

    def uniform_value(self, box: Box) -> float | None:
        """The value on such a box, if it is uniform there, as it is in each part of a composite."""
        if box not in self._uniform_values:
            own = self.on(box)
            mean = inner(own, Separated.one(own.grid)) / volume(box)
            spread = normalised(plus_constant(own, -mean)).scale
            self._uniform_values[box] = mean if spread <= UNIFORM * norm(own) else None
        return self._uniform_values[box]

    def mean_of(self, first: Box, second: Box) -> float | None:
        """(p(x) + p(y))/2 between two such boxes, if that is uniform."""
        one, other = self.uniform_value(first), self.uniform_value(second)
        return None if one is None or other is None else (one + other) / 2


def times(functions: AxisFunctions, profile: AxisFunctions) -> AxisFunctions:
    """The functions times the single function in `profile`, on the profile's interval."""
    functions = functions.within(profile.interval)
    own = functions.panels
    panels = own if functions.sampled else _product_panels(own, profile.panels)
    return replace(functions, panels=panels, values=functions.on(panels) * profile.on(panels))


# The functions of one axis are taken one after another, and share their panels.
@lru_cache(maxsize=8)
def _product_panels(first: Panels, second: Panels) -> Panels:
    return Panels(first.merged(second, second.interval).edges, first.order + second.order - 1)


@dataclass(frozen=True)
class OnTests:
    """v ↦ p · factor(v)."""

    factor: Factor
    profile: AxisFunctions

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.factor.matrix(times(tests, self.profile), trials)

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        image = self.factor.image(functions)
        return lambda x: self.profile(x) * image(x)


@dataclass(frozen=True)
class OnTrials:
    """v ↦ factor(p v)."""

    factor: Factor
    profile: AxisFunctions

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.factor.matrix(tests, times(trials, self.profile))

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return self.factor.image(times(functions, self.profile))


def mean_averages(
    coefficient: FittedCoefficient,
    boxes: Sequence[Box],
    axis_kernels: Sequence[AxisKernel],
    weight: float,
) -> Iterator[Coupling]:
    """weight · ∫_Ω K (p(x) + p(y))/2 u(y) dy."""
    for test, source in neighbours(boxes, boxes, reaches(axis_kernels)):
        axes = list(map(Convolution, boxes[test], boxes[source], axis_kernels))
        if (mean := coefficient.mean_of(boxes[test], boxes[source])) is not None:
            yield Coupling(test, source, product(axes, weight * mean))
            continue
        for kind, box in ((OnTests, boxes[test]), (OnTrials, boxes[source])):
            half = coefficient.on(box).times(weight / 2)
            yield Coupling(test, source, multiplication_by(half, wrapping(kind, axes)))


def wrapping(
    kind: Callable[[Factor, AxisFunctions], Factor], factors: Sequence[Factor]
) -> Callable[[int, AxisFunctions], Factor]:
    return lambda axis, profile: kind(factors[axis], profile)
