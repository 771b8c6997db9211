"""Where an exterior that is no mere offset is fitted: on the walls, and where jumps land."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ndtnn.adaptivity import budget
from ndtnn.equations.jumps.exterior_samples import ExteriorSamples
from ndtnn.equations.jumps.far_field import FarField
from ndtnn.equations.jumps.fitting import PANEL_WAVES
from ndtnn.equations.jumps.subordination import Subordination
from ndtnn.equations.jumps.surroundings import Surroundings
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.equations.sharp_places import finest_details
from ndtnn.planning.placed_data import PlacedDatum, placed
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.domain import Box, Face, without
from ndtnn.problem.kernel import REACH
from ndtnn.problem.operators import Fractional
from ndtnn.problem.roles import Role
from ndtnn.spaces.lifts import restricted
from ndtnn.surrogates.caveats import has_jumps
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random

LANDINGS = 512  # The jumps that measure a fit under a fractional part.
MOST_SLACK = 1e4


class ExteriorLoads(NamedTuple):
    walls: list[Load]
    bounded: list[Load]  # For Gaussians and kernels.
    levels: list[list[Load]]  # For fractional parts: those of each box of the far field.


@dataclass(frozen=True, eq=False)
class ExteriorData:
    """The `walls` take their values from the datum. `stiffness` is about the lowest eigenvalue."""

    case: Case
    datum: Datum
    walls: Sequence[Face]
    surroundings: Surroundings | None
    stiffness: float
    target: float
    random: Random

    @cached_property
    def data(self) -> list[PlacedDatum]:
        regions = [*self._on_walls, *self._bounded, *(r for level in self._levels for r in level)]
        return [placed(self.case, self.datum, region, Role.EXTERIOR) for region in regions]

    def grouped(self, loads: Sequence[Load]) -> ExteriorLoads:
        own = (load for load in loads if load.role is Role.EXTERIOR)
        groups = self._on_walls, self._bounded, *self._levels
        walls, bounded, *levels = ([next(own) for _ in regions] for regions in groups)
        return ExteriorLoads(walls, bounded, levels)

    @cached_property
    def is_own_lift(self) -> bool:
        """Under a fractional part, a kink at the walls would make the load singular there."""
        return self.case.has(Fractional) and not self.case.periodic and self._samples.is_smooth

    @cached_property
    def far_field(self) -> FarField | None:
        if not (parts := [part for part in self.case.operator if isinstance(part, Fractional)]):
            return None
        tolerance = budget.DATA * self.target
        rule = Subordination(parts, max(self.case.domain.extents) / REACH, tolerance)
        return FarField(self._samples, rule, self.stiffness, tolerance)

    def measured(self, datum: PlacedDatum, fit: Fit) -> Fit | None:
        """A fit for the far field, with its size and error where the jumps land, by their rates."""
        levels = (n for n, own in enumerate(self._levels) if datum.region.in_space in own)
        if not self.far_field or datum.role is not Role.EXTERIOR:
            return None
        if (level := next(levels, None)) is None:
            return None
        sites, share = self._landings(level, datum.region)
        values = self.datum(*sites)
        size = max(share * rms(values), self.far_field.size)
        error = share * rms(fit.surrogate(sites) - values) / (size or 1)
        # A fit may fail on a feature that is too small for these few jumps to meet.
        failure = fit.error * min(share * fit.size / (size or 1), 1) * (fit.error > self.target)
        return fit._replace(size=size, error=max(error, failure))

    def finest_detail(self, loads: Sequence[Load]) -> float:
        """The length of the shortest waves that a lift has under a fractional part."""
        domain, levels = self.case.domain, self.grouped(loads).levels
        near = [load for level in levels[:1] for load in level if not load.is_zero]
        fits = [in_unit_coordinates(domain, load.fit.surrogate) for load in near]
        if self.is_own_lift:
            fits = [restricted(own, domain.unit_box(domain.bounds)) for own in fits]
        details = (map(operator.mul, finest_details(own), domain.extents) for own in fits)
        return min(map(min, details), default=math.inf) / PANEL_WAVES

    def _landings(self, level: int, region: Region) -> tuple[Sites, float]:
        """Where a level's jumps land in a region, and their rate over the stiffness, up to one."""
        assert self.far_field
        rule, lasts = self.far_field.rule, self.far_field.lasts
        numbers = range(lasts[level - 1] + 1, lasts[level] + 1) if level else range(-1, 1)
        weights = rule.weights(numbers)
        counts = (LANDINGS * weights / (weights.sum() or 1)).astype(int) + 1
        bounds = region.bounds(self.random.device)
        deviations = bounds.new_tensor(rule.deviations(numbers).repeat(counts))
        points = self._samples.jumped(deviations, "landings")
        # Rounding must not move a point from the region's face into the domain.
        low, high = (bounds + NOISE * bounds.abs().amax(1, True) * bounds.new_tensor([1, -1])).T
        points[:, : len(bounds)] = points[:, : len(bounds)].clamp(low, high)
        share = min(rule.beyond(numbers.start - 1) / self.stiffness, 1.0) if level else 1.0
        return region.spread(points), share

    @cached_property
    def _samples(self) -> ExteriorSamples:
        case = self.case
        return ExteriorSamples(self.datum, case.domain, case.periodic, case.interval, self.random)

    @cached_property
    def _on_walls(self) -> list[Region]:
        """Where the datum may jump at a wall, the wall takes its limit from outside."""
        regions = [] if self.is_own_lift else Region.of_faces(self.walls)
        if isinstance(self.datum, Formula) and not has_jumps(self.datum):
            return regions
        return [replace(region, box=_nudged(region.box)) for region in regions]

    @cached_property
    def _bounded(self) -> list[Region]:
        if not (around := self.surroundings):
            return []
        is_product_sum = isinstance(self.datum, Formula) and bool(self.datum.train)
        samples = self._samples
        is_whole = samples.is_smooth or (samples.is_tame and (is_product_sum or not self.walls))
        boxes = [around.box] if is_whole else without(around.box, [*self.case.domain.boxes])
        return [Region(box, is_steep=around.is_steep) for box in boxes]

    @cached_property
    def _levels(self) -> list[list[Region]]:
        if not self.far_field:
            return []
        boxes = self.far_field.boxes
        covers = [[box] for box in boxes]
        if not self.is_own_lift:
            holes = [[*self.case.domain.boxes], *([box] for box in boxes)]
            covers = [[*without(box, inner)] for box, inner in zip(boxes, holes, strict=False)]
        return [[self._loosened(n, box) for box in cover] for n, cover in enumerate(covers)]

    def _loosened(self, level: int, box: Box) -> Region:
        """Far away, few jumps land, and the datum may have decayed."""
        assert self.far_field
        sites, share = self._landings(level, region := Region(box, is_steep=True))
        felt = share * rms(self.datum(*sites)) / (self.far_field.size or math.inf)
        return replace(region, slack=min(max(1 / (felt or 1), 1), MOST_SLACK) if level else 1.0)


def _nudged(box: Box) -> Box:
    steps = (NOISE * max(abs(low), abs(high)) for low, high in box)
    return tuple((low - step, high + step) for (low, high), step in zip(box, steps, strict=True))
