"""Kernels that are zero beyond a horizon, as piecewise polynomials in the distance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.jumps.radial_kernels import RadialSymbol
from ndtnn.problem.operators import MAX_PARTS, OperatorPart, Radial
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels

RESOLUTION = 1e-12  # Of the kernel's mean value.
MOST_PANELS = 300
CHECKS = 2048  # Evenly spaced distances at which a fit is tested, since a ring may be narrow.
HALVINGS = 50  # They locate a jump or a kink to rounding.
# A polynomial that is carried on this share of its panel errs by less than SMOOTH of the mean
# value, unless the kernel has a jump or a kink at the panel's end.
BEYOND, SMOOTH = 1e-3, 1e-8


@dataclass(frozen=True, eq=False)
class Horizon:
    """J(r) on [0, reach], weight included. It has jumps or kinks at the distances `breaks`."""

    profile: AxisFunctions
    breaks: tuple[float, ...]

    @property
    def reach(self) -> float:
        return self.profile.interval[1]

    def __call__(self, r: Tensor) -> Tensor:
        values = self.profile(r.flatten().clamp_max(self.reach))
        return values.view(r.shape) * (r < self.reach)

    @property
    def rate_on_a_line(self) -> float:
        return self._moment(0)

    @property
    def deviation_on_a_line(self) -> float:
        """The root mean square of the length of a jump."""
        return math.sqrt(self._moment(2) / self._moment(0))

    def _moment(self, power: int) -> float:
        panels = self.profile.panels
        return 2 * float((panels.weights * panels.nodes**power) @ self.profile.values[:, 0])

    def density(self, length: float) -> "Horizon":
        """The distribution of the jumps on a line, in units of a length."""
        panels = Panels(self.profile.panels.edges / length, self.profile.panels.order)
        profile = AxisFunctions(panels, self.profile.values * (length / self.rate_on_a_line))
        return Horizon(profile, tuple(place / length for place in self.breaks))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Horizon":
        profile = AxisFunctions(Panels(state["edges"]), state["values"])
        return cls(profile, tuple(state["breaks"]))

    def state(self) -> dict[str, Any]:
        edges, values = self.profile.panels.edges, self.profile.values
        return {"edges": edges, "values": values, "breaks": self.breaks}

    def to(self, device: torch.device) -> "Horizon":
        panels = Panels(self.profile.panels.edges.to(device))
        return Horizon(AxisFunctions(panels, self.profile.values.to(device)), self.breaks)


@lru_cache(maxsize=MAX_PARTS)
def horizon_of(part: Radial, dim: int, extent: float) -> Horizon | None:
    """None unless the kernel has a horizon, and a few panels resolve it."""
    bound = RadialSymbol(part.profile, dim, extent).horizon
    return _Resolver(part, bound).horizon() if bound else None


def line_horizon(part: OperatorPart, extents: Sequence[float]) -> Horizon | None:
    """The part as it is solved, if it is a kernel with a horizon on a line."""
    is_candidate = isinstance(part, Radial) and len(extents) == 1
    return horizon_of(part, 1, extents[0]) if is_candidate else None


@dataclass(frozen=True)
class _Resolver:
    """Lays panels from r = 0 outwards, each as long as one polynomial can follow the kernel."""

    part: Radial
    bound: float  # The kernel is zero from here on.

    def horizon(self) -> Horizon | None:
        edges = [0.0]
        while edges[-1] < self.bound:
            if len(edges) > MOST_PANELS:
                return None
            edges.append(self._furthest(edges[-1]))
        panels = Panels(self._checks.new_tensor(edges))
        last = int(self._values(panels.nodes).nonzero().max()) // panels.order
        panels, ends = Panels(panels.edges[: last + 2]), edges[1 : last + 1]
        breaks = [
            high
            for low, high in zip(edges, ends, strict=False)
            if self._misfit(low, high, [high + BEYOND * (high - low)]) > SMOOTH
        ]
        profile = AxisFunctions(panels, self._values(panels.nodes)[:, None])
        return Horizon(profile, (*breaks, panels.interval[1]))

    def _furthest(self, low: float) -> float:
        """The end of the panel that starts at `low`."""
        rounding = 2.0**-HALVINGS * self.bound
        good, bad = min(low + 16 * rounding, self.bound), None
        high = self.bound
        while bad is None or bad - good > rounding:
            check_time()
            inside = self._checks[(self._checks > low) & (self._checks < high)].tolist()
            ends = [low + 4 * rounding, high - rounding]
            # A short panel may err by more, as one at a root singularity must.
            if self._misfit(low, high, ends + inside) * (high - low) <= RESOLUTION * self.bound:
                good, bad = high, bad or high
            else:
                bad = high
            high = (good + bad) / 2
        return good

    def _misfit(self, low: float, high: float, distances: list[float]) -> float:
        panel, r = Panels(self._checks.new_tensor([low, high])), self._checks.new_tensor(distances)
        nodal, expected = self._values(torch.cat([panel.nodes, r])).split([panel.order, len(r)])
        misfits = panel.interpolate(nodal[:, None], r)[:, 0] - expected
        return float(misfits.abs().max()) / self._mean

    def _values(self, r: Tensor) -> Tensor:
        normals = torch.zeros_like(r, dtype=torch.int64)
        with np.errstate(all="ignore"):
            return self.part.weight * self.part.profile.values(r[:, None], normals).nan_to_num(0)

    @cached_property
    def _checks(self) -> Tensor:
        return (torch.arange(CHECKS, dtype=torch.float64, device="cpu") + 0.5) * self.bound / CHECKS

    @cached_property
    def _mean(self) -> float:
        return float(self._values(self._checks).mean()) or 1.0
