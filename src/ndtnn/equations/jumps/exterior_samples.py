"""What samples show of an exterior. Inside the domain it need not be smooth, or even finite."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Box, Domain
from ndtnn.tensors.quadrature import Interval, gauss_rule
from ndtnn.tensors.random import Random

LINES = 96  # Through the domain, along one axis each.
NODES = 128  # On a line. A function that they resolve is smooth.
RESOLVED = 1e-9
MARGIN = 0.01  # Of each side: the lines reach so far past the bounding box, to see a jump there.
BESIDE = 0.1  # Of each side: so far out the datum's size is measured.
HUGE = 10  # Times that size.


@dataclass(frozen=True, eq=False)
class ExteriorSamples:
    """Points have the time as a last coordinate if the datum depends on it."""

    datum: Datum
    domain: Domain
    periodic: tuple[int, ...]
    interval: Interval | None
    random: Random

    @cached_property
    def size(self) -> float:
        """The largest value beside the bounding box. On its faces alone, the datum may be zero."""
        points, axes = self.inside(max(LINES, 4 * self.domain.dim), "size"), self.open_axes
        steps = self.inside(len(points), "steps") - self._bounds[:, 0]
        for number, axis in enumerate(axes):
            for side, end in enumerate(self._bounds[axis]):
                rows = slice(2 * number + side, None, 2 * len(axes))
                points[rows, axis] = end + (2 * side - 1) * BESIDE * steps[rows, axis]
        values = torch.cat([self.at(points), self._on_lines[:, [0, -1]].flatten()])
        return float(values.abs().nan_to_num(0, 0).max())

    @cached_property
    def is_tame(self) -> bool:
        """Whether a fit may run through the domain, and lose no digits outside it."""
        values = torch.cat([self._on_lines.flatten(), self.at(self._peaks)])
        return float(values.abs().max()) <= HUGE * self.size

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the datum is tame, and smooth in the domain and across its boundary."""
        series = self._on_lines @ gauss_rule(NODES, self.random.device).transform.T
        return self.is_tame and float(series[:, -2:].abs().max()) <= RESOLVED * self.size

    @property
    def open_axes(self) -> list[int]:
        return [axis for axis in range(self.domain.dim) if axis not in self.periodic]

    def grown(self, reach: float) -> Box:
        """The bounding box, with all that lies within a reach of it."""
        return tuple(
            (low, high) if axis in self.periodic else (low - reach, high + reach)
            for axis, (low, high) in enumerate(self.domain.bounds)
        )

    def inside(self, count: int, purpose: str) -> Tensor:
        """Points of the bounding box."""
        return self.random.fork(purpose).inside(self._bounds, count)

    def at(self, points: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            return self.datum.values(points, points.new_zeros(len(points), dtype=torch.int64))

    def outside(self, points: Tensor) -> Tensor:
        """The values, with zeros in the bounding box unless the datum is smooth there."""
        low, high = self._bounds.T
        is_inside = ((low <= points) & (points <= high)).all(1)
        return self.at(points).masked_fill(is_inside & (not self.is_smooth), 0)

    def jumped(self, deviations: Tensor, purpose: str) -> Tensor:
        """Where jumps from the bounding box land, under Gaussians of these (N,) deviations."""
        points, axes = self.inside(len(deviations), purpose), self.open_axes
        steps = self.random.fork((purpose, "steps")).normal(len(deviations), len(axes))
        points[:, axes] += deviations[:, None] * steps
        return points

    def largest_at(self, distance: float, count: int) -> float:
        """The largest size about so far away."""
        return float(self._around(distance, count).abs().nan_to_num(0, math.inf).max())

    def furthest_peak(self, reach: float) -> float:
        """The distance of a formula's landmark within a reach that stands out there; or 0."""
        box = (*self.grown(reach), *map(tuple, self._bounds[self.domain.dim :].tolist()))
        points = self.datum.landmarks(box, self.random.device).points[:LINES]
        distances = (points - points.clamp(*self._bounds.T)).norm(dim=1).tolist()
        for distance, value in sorted(zip(distances, self.at(points).tolist(), strict=True))[::-1]:
            usual = self._around(distance, LINES).nan_to_num(0)
            # The quartiles, since a few of those directions may meet the peak too.
            low, middle, high = usual.quantile(usual.new_tensor([0.25, 0.5, 0.75])).tolist()
            if abs(value - middle) > HUGE * (high - low):
                return float(distance)
        return 0.0

    def _around(self, distance: float, count: int) -> Tensor:
        """The values about so far away, in the same few directions at every distance."""
        points, axes = self.inside(count, "directions"), self.open_axes
        steps = self.random.fork("directions").normal(count, len(axes))
        points[:, axes] += distance * steps / steps.norm(dim=1, keepdim=True)
        return self.at(points)

    @cached_property
    def _bounds(self) -> Tensor:
        is_timed = self.interval is not None and self.datum.is_timed(self.domain.dim)
        bounds = [*self.domain.bounds, *[self.interval] * is_timed]
        return torch.tensor(bounds, dtype=torch.float64, device=self.random.device)

    @cached_property
    def _peaks(self) -> Tensor:
        box = tuple((low, high) for low, high in self._bounds.tolist())
        return self.datum.landmarks(box, self.random.device).points[:LINES]

    @cached_property
    def _on_lines(self) -> Tensor:
        """(lines, nodes): at random, and through any peaks that a formula has."""
        bounds, axes = self._bounds, self.open_axes
        starts = torch.cat([self.inside(max(LINES, len(axes)), "smoothness"), self._peaks])
        nodes, rows = gauss_rule(NODES, bounds.device).nodes, []
        for number, axis in enumerate(axes):
            points = starts[number :: len(axes), None].repeat(1, NODES, 1)
            points[..., axis] = bounds[axis].mean() + nodes * bounds[axis].diff() * (0.5 + MARGIN)
            rows.append(self.at(points.flatten(0, 1)).view(-1, NODES))
        return torch.cat(rows)
