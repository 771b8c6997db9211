"""Gaussians on a periodic unit axis, summed over the period.

A narrow one reaches into the neighbouring periods only, and is integrated as on any axis. A wide
one wraps many times, but has a short Fourier series.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.equations.terms.gaussians import Coverages, Defects, Gaussians, densities, ramps, tails
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.pair_integrals import Kernels, at_points, between
from ndtnn.tensors.quadrature import Panels

WIDE = 1 / REACH  # A Gaussian of this deviation reaches across a whole period,
WAVES = math.ceil(REACH / (2 * math.pi * WIDE))  # and its Fourier series ends after so many waves.
NODES_PER_WAVE = 3  # Added to a panel's own, they integrate it against such waves to rounding.


class WrappedGaussians(Gaussians):
    """G_k."""

    def _integrated(self, panels: Panels, tests: Tensor, trials: Tensor) -> Tensor:
        if self.shift:
            panels, tests, trials = self._shifted(panels, tests, trials)
        narrow = between(panels, tests, trials, self._narrow(densities), is_periodic=True)
        return narrow + self._series(_moments(panels, tests), panels, trials)

    def _applied(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        x = (x - self.shift) % 1
        narrow = _in_three_periods(functions, x, self._narrow(densities), odd=False)
        return narrow + self._series(_waves(x).T, functions.panels, functions.values)

    def _shifted(
        self, panels: Panels, tests: Tensor, trials: Tensor
    ) -> tuple[Panels, Tensor, Tensor]:
        both = panels.merged(Panels((panels.edges + self.shift) % 1, panels.order), self.test)
        return (
            both,
            panels.resample(tests, both),
            panels.interpolate(trials, (both.nodes - self.shift) % 1),
        )

    def _narrow(self, kind: Callable[[tuple[float, ...]], Kernels]) -> Kernels:
        """The kernels of all members, with zeros for the wide Gaussians."""
        kernels = kind(tuple(min(sigma, WIDE) for sigma in self.sigmas))
        kept = [float(sigma <= WIDE) for sigma in self.sigmas]
        reach = REACH * max((sigma for sigma in self.sigmas if sigma <= WIDE), default=0.0)
        masked = kernels._replace(values=lambda z: kernels.values(z) * z.new_tensor(kept))
        return self._mixed(masked._replace(reach=reach))

    def _wide(self, like: Tensor) -> Tensor:
        """(members, K): the weight of each wide Gaussian in each member."""
        is_wide = like.new_tensor([sigma > WIDE for sigma in self.sigmas])
        return (like.new_tensor(self.mixture) * is_wide)[None] if self.mixture else is_wide.diag()

    def _series(self, moments: Tensor, panels: Panels, trials: Tensor) -> Tensor:
        """(members, m, m′): the wide Gaussians, tested by functions with (waves, m) moments."""
        exponents = (moments.new_tensor(self.sigmas)[:, None] * _frequencies(moments)).square() / 2
        multipliers = self._wide(moments) @ (-exponents).exp()
        return (moments.T * multipliers[:, None]) @ _moments(panels, trials)


class WrappedDefects(WrappedGaussians):
    """I − G_k, for functions that are continuous around the period. See `Defects`."""

    def _integrated(self, panels: Panels, tests: Tensor, trials: Tensor) -> Tensor:
        derivatives = panels.differentiate(tests), panels.differentiate(trials)
        narrow = between(panels, *derivatives, self._narrow(ramps), is_periodic=True)
        identity = self._wide(tests).sum(1)[:, None, None] * (tests.T * panels.weights @ trials)
        return narrow + identity - self._series(_moments(panels, tests), panels, trials)

    def _applied(self, functions: AxisFunctions, x: Tensor) -> Tensor:
        narrow = _in_three_periods(functions.derivatives(), x, self._narrow(tails), odd=True)
        identity = self._wide(x).sum(1)[:, None, None] * functions(x)
        return narrow + identity - self._series(_waves(x).T, functions.panels, functions.values)


class WrappedCoverages(Coverages):
    """The identity, since no jump leaves a periodic axis."""

    def _profiles(self, x: Tensor) -> Tensor:
        return x.new_ones(len(self.sigmas), len(x))


WRAPPED: dict[type[Gaussians], type[Gaussians]] = {
    Gaussians: WrappedGaussians,
    Defects: WrappedDefects,
    Coverages: WrappedCoverages,
}


def _frequencies(like: Tensor) -> Tensor:
    return 2 * math.pi * torch.arange(-WAVES, WAVES + 1, dtype=like.dtype, device=like.device)


def _waves(x: Tensor) -> Tensor:
    """(N, waves): Hartley's basis, cos + sin, which is real and orthonormal."""
    phases = x[:, None] * _frequencies(x)
    return phases.cos() + phases.sin()


def _moments(panels: Panels, values: Tensor) -> Tensor:
    """(waves, m): the integrals against `_waves` of functions with (n, m) values at the nodes."""
    fine = Panels(panels.edges, panels.order + NODES_PER_WAVE * WAVES)
    return _waves(fine.nodes).T * fine.weights @ panels.resample(values, fine)


def _in_three_periods(
    functions: AxisFunctions, x: Tensor, kernels: Kernels, *, odd: bool
) -> Tensor:
    images = at_points(functions, torch.cat([x - 1, x, x + 1]), kernels, odd=odd)
    return images.unflatten(1, (3, -1)).sum(1)
