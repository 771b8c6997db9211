"""Jumps on a line by a kernel with a horizon, ∫ J(|x − y|) (u(x) − u(y)) dy, integrated exactly."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.equations.cells import neighbours
from ndtnn.equations.jumps.horizons import Horizon
from ndtnn.equations.terms.jumps import BoundedJumps
from ndtnn.equations.terms.potential import Times
from ndtnn.equations.terms.term import Coupling, product
from ndtnn.problem.domain import Box
from ndtnn.problem.kernel import REACH
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.pair_integrals import Kernels, at_points, between, on_common_panels
from ndtnn.tensors.quadrature import Interval, Panels


@dataclass(frozen=True)
class HorizonJumps(BoundedJumps):
    """Jumps of one weight, with the `density` on a unit axis. `sigmas` has its deviation."""

    density: Horizon = field(kw_only=True)

    name = "horizon"

    @property
    def spreads(self) -> list[float]:
        return [self.density.reach / REACH]

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        (weight,) = self.weights
        for test, (own,) in enumerate(boxes):
            landing = None if self.insulating is None else self._share_that_lands
            yield Coupling(test, test, product([Times(own, landing)], weight))
        for test, source in neighbours(boxes, boxes, [self.kernel.reach / REACH]):
            arrivals = Landing(self.kernel, boxes[test][0], boxes[source][0])
            yield Coupling(test, source, product([arrivals], -weight))

    def images(self, axis: int, functions: AxisFunctions, at: Panels, around: Interval) -> Tensor:
        return at_points(functions, at.nodes, self.kernel)

    def with_kinks(self, panels: Panels, edges: Sequence[float]) -> Panels:
        known = Panels(panels.edges.new_tensor(edges).unique())
        return panels.merged(self._panels_of_images(known, panels.interval), panels.interval)

    def rates(self, points: Tensor) -> Tensor:
        return self.weights[0] * self._share_that_lands(points[:, 0])[:, 0]

    @cached_property
    def kernel(self) -> Kernels:
        """J, summed over the periods of a periodic line."""
        horizon, edges = self.density, self.density.profile.panels.edges
        if not self.periodic:
            return Kernels(horizon, 1, horizon.reach, horizon.reach, edges)
        turns = math.ceil(horizon.reach)
        periods = torch.arange(-turns, turns + 1, dtype=edges.dtype, device=edges.device)

        def wrapped(z: Tensor) -> Tensor:
            return horizon((z + periods).abs()).sum(-1, keepdim=True)

        return Kernels(wrapped, 1, 1.0, 1.0, torch.cat([edges % 1, -edges % 1]).unique())

    def _panels_of_images(self, panels: Panels, interval: Interval) -> Panels:
        """Panels on an interval that hold J ∗ v exactly, for the polynomials v of some others."""
        cuts = self.kernel.cuts(panels.edges)
        edges = (panels.edges[:, None] + torch.cat([-cuts, cuts])).flatten()
        order = panels.order + self.density.profile.panels.order
        return Panels(edges, order).merged(panels, interval)

    @cached_property
    def _share_that_lands(self) -> AxisFunctions:
        """∫ J(|x − y|) dy over the domain."""
        assert self.insulating is not None
        intervals = [interval for (interval,) in self.insulating]
        cover = Panels(self.density.profile.values.new_tensor(intervals).unique(), 1)
        inside = AxisFunctions(cover, sum(map(cover.mask, intervals), 0 * cover.nodes)[:, None])
        panels = self._panels_of_images(cover, (0.0, 1.0))
        return AxisFunctions(panels, at_points(inside, panels.nodes, self.kernel)[0])


@dataclass(frozen=True, eq=False)
class Landing:
    """J ∗ v, from functions on the interval `source` to those on `test`."""

    kernel: Kernels
    test: Interval
    source: Interval

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        panels, left, right = on_common_panels(tests, trials)
        inside = left * panels.mask(self.test)[:, None], right * panels.mask(self.source)[:, None]
        return between(panels, *inside, self.kernel)[0]

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        return lambda x: at_points(functions.within(self.source), x, self.kernel)[0]
