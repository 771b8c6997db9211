"""Gaussians of many widths on one axis, as factors. All widths are integrated together."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ndtnn.problem.kernel import REACH
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.pair_integrals import Kernels, at_points, between, on_common_panels
from ndtnn.tensors.quadrature import Interval, Panels

LONGEST = 2.0  # No two points that matter are further apart on a unit axis.


def densities(sigmas: tuple[float, ...], longest: float = LONGEST) -> Kernels:
    """γ(z), up to the longest distance that matters."""

    def values(z: Tensor) -> Tensor:
        peaks = 1 / (z.new_tensor(sigmas) * math.sqrt(2 * math.pi))
        return _scaled(z, sigmas).square_().neg_().exp_().mul_(peaks)

    return _family(values, sigmas, longest)


def tails(sigmas: tuple[float, ...]) -> Kernels:
    """∫_z^∞ γ."""
    return _family(lambda z: _scaled(z, sigmas).erfc_().mul_(0.5), sigmas)


def ramps(sigmas: tuple[float, ...]) -> Kernels:
    """H(z) = ∫_z^∞ (y − z) γ(y) dy, whose second derivative is γ less Dirac's δ."""

    def values(z: Tensor) -> Tensor:
        s = _scaled(z, sigmas)
        shapes = s.square().neg_().exp_().addcmul_(s, s.erfc(), value=-math.sqrt(math.pi))
        return shapes.mul_(z.new_tensor(sigmas) / math.sqrt(2 * math.pi))

    return _family(values, sigmas)


def _scaled(z: Tensor, sigmas: tuple[float, ...]) -> Tensor:
    """z/(σ√2), but not so large that its Gaussian underflows, which is slow."""
    return (z * (math.sqrt(0.5) / z.new_tensor(sigmas))).clamp_max_(20)


def _family(
    values: Callable[[Tensor], Tensor], sigmas: tuple[float, ...], longest: float = LONGEST
) -> Kernels:
    reach = min(REACH * max(sigmas), longest)
    return Kernels(values, len(sigmas), min(*sigmas, reach), reach)


@dataclass(frozen=True, eq=False)
class Gaussians:
    """Convolutions G_k, from functions on the interval `source` to those on `test`.

    A subclass gives the (K, m, m′) matrices and (K, N, m) images of one kind of factor. With
    a `mixture` of weights there is one member, their sum, which costs about as much as one width.
    The jumps have the mean `shift`. An `adjoint` family, if given, lends its matrices.
    """

    sigmas: tuple[float, ...]
    test: Interval
    source: Interval
    mixture: tuple[float, ...] | None = None
    shift: float = field(default=0.0, kw_only=True)
    adjoint: "Gaussians | None" = field(default=None, kw_only=True)
    _matrices: WeakKeyDictionary[AxisFunctions, WeakKeyDictionary[AxisFunctions, Tensor]] = field(
        default_factory=WeakKeyDictionary, init=False, repr=False
    )
    _last: list[tuple[AxisFunctions, Tensor, Tensor]] = field(
        default_factory=list, init=False, repr=False
    )

    def __getitem__(self, number: int) -> "Member":
        return Member(self, number)

    def matrices(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        if self.adjoint:
            return self.adjoint.matrices(trials, tests).mT
        known = self._matrices.setdefault(tests, WeakKeyDictionary())
        if trials not in known:
            known[trials] = self._integrated(*on_common_panels(tests, trials))
        return known[trials]

    def images(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        """The (K, N, m) images. The last result is kept, since each member asks for the same."""
        if not (self._last and self._last[0][0] is functions and torch.equal(self._last[0][1], x)):
            self._last[:] = [(functions, x, self._applied(functions, x))]
        return self._last[0][2]

    def _integrated(self, panels: Panels, tests: Tensor, trials: Tensor) -> Tensor:
        inside = tests * panels.mask(self.test)[:, None], trials * panels.mask(self.source)[:, None]
        if self.shift:
            return between(*self._shifted(panels, *inside), self._densities)
        return between(panels, *inside, self._densities)

    def _applied(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        return at_points(functions.within(self.source), x - self.shift, self._densities)

    def _shifted(
        self, panels: Panels, tests: Tensor, trials: Tensor
    ) -> tuple[Panels, Tensor, Tensor]:
        """The tests, and the trials moved by the shift, on panels that hold both."""
        moved = Panels(panels.edges + self.shift, panels.order)
        (low, high), (start, stop) = panels.interval, moved.interval
        both = panels.merged(moved, (min(low, start), max(high, stop)))

        def at(values: Tensor, x: Tensor) -> Tensor:
            is_inside = (low < x) & (x < high)
            return panels.interpolate(values, x.clamp(low, high)) * is_inside[:, None]

        return both, at(tests, both.nodes), at(trials, both.nodes - self.shift)

    @property
    def _densities(self) -> Kernels:
        return self._mixed(densities(self.sigmas, LONGEST + abs(self.shift)))

    def _mixed(self, kernels: Kernels) -> Kernels:
        if self.mixture is None:
            return kernels
        return kernels._replace(
            values=lambda z: kernels.values(z) @ z.new_tensor(self.mixture)[:, None], size=1
        )


@dataclass(frozen=True)
class Member:
    """The factor of one width."""

    family: Gaussians
    number: int

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return self.family.matrices(tests, trials)[self.number]

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        images = partial(self.family.images, functions)
        return lambda x: images(x)[self.number]


class Defects(Gaussians):
    """I − G_k, for continuous functions that vanish at the ends of the axis.

    ⟨v, (I − G)u⟩ = ∫∫ v′(x) u′(y) H(x − y). This has no cancellation, however narrow G is.
    """

    def _integrated(self, panels: Panels, tests: Tensor, trials: Tensor) -> Tensor:
        derivatives = panels.differentiate(tests), panels.differentiate(trials)
        return between(panels, *derivatives, self._mixed(ramps(self.sigmas)))

    def _applied(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        return at_points(functions.derivatives(), x, self._mixed(tails(self.sigmas)), odd=True)


class Coverages(Gaussians):
    """v(x) ↦ v(x) ∫_source γ_k(y − x − shift) dy: the share of the jumps from x that land there."""

    @property
    def _starts(self) -> Interval:
        """From where the mean jump lands in `source`."""
        return self.source[0] - self.shift, self.source[1] - self.shift

    def _profiles(self, x: Tensor) -> Tensor:
        ends = (x.new_tensor(self._starts)[:, None, None] - x) / x.new_tensor(self.sigmas)[:, None]
        return torch.special.ndtr(ends).diff(dim=0)[0]

    def _integrated(self, panels: Panels, tests: Tensor, trials: Tensor) -> Tensor:
        fine = layered(panels, self._starts, self.sigmas, self.test)
        fine = Panels(fine.edges, panels.order + 10)
        left, right = panels.resample(tests, fine), panels.resample(trials, fine)
        weighted = self._profiles(fine.nodes) * fine.weights
        return torch.stack([left.T * weights @ right for weights in weighted])

    def _applied(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        return self._profiles(x)[..., None] * functions(x)


def layered(
    panels: Panels, places: tuple[float, ...], sigmas: tuple[float, ...], interval: Interval
) -> Panels:
    """The panels on an interval, cut further for layers of all these widths at some places."""
    cuts = densities(sigmas, LONGEST + max(map(abs, places), default=0)).cuts(panels.edges)
    offsets = torch.cat([-cuts, cuts.new_zeros(1), cuts])
    edges = (cuts.new_tensor(places)[:, None] + offsets).flatten()
    return panels.merged(Panels(edges, panels.order), interval)
