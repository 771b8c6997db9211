"""Tables with times: data whose rows are joined by lines."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain, describe_point
from ndtnn.problem.tables import MAX_ROWS, Table
from ndtnn.tensors.quadrature import Interval

SLACK = 1e-6  # Of the span or of the extent, by which rounded rows may fall short of its ends.
MAX_ENTRIES = 4 * MAX_ROWS  # Points times times.


@dataclass(frozen=True, eq=False)
class GridSeries(Datum):
    """Values on a grid, joined by lines along each axis, and constant beyond the grid.

    The `knots` of the time come last. They stand alone if the series is uniform in space.
    """

    knots: list[np.ndarray]
    table: np.ndarray

    @property
    def is_uniform(self) -> bool:
        return len(self.knots) == 1

    def is_timed(self, dim: int) -> bool:
        return True

    def varies_in_space(self, dim: int) -> bool:
        return not self.is_uniform

    def values(self, points: Tensor, normals: Tensor) -> Tensor:
        coordinates = points[:, -len(self.knots) :].T
        stencils = map(line_weights, map(points.new_tensor, self.knots), coordinates)
        table, total = points.new_tensor(self.table), torch.zeros_like(points[:, 0])
        for corner in product(*stencils):
            indices, weights = zip(*corner, strict=True)
            total += math.prod(weights) * table[indices]
        return total


@dataclass(frozen=True, eq=False)
class SampledSeries(Samples):
    """Samples whose `values` are (points, times)."""

    times: np.ndarray

    def is_timed(self, dim: int) -> bool:
        return True


def line_weights(knots: Tensor, x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The numbers and the weights of the knots on the left of each x, and of those on its right."""
    left = torch.searchsorted(knots[1:-1], x.contiguous(), right=True)
    fraction = ((x - knots[left]) / (knots[left + 1] - knots[left])).clamp(0, 1)
    return [(left, 1 - fraction), (left + 1, fraction)]


def table_datum(
    name: str, table: Table, domain: Domain, interval: Interval | None, *, is_exterior: bool
) -> Datum | Samples:
    """The datum of a table. `interval` is the problem's time, if the datum may depend on it."""
    has_points = bool(table.points.shape[1])
    if table.times is None or (has_points and not np.ptp(table.times)):
        if interval and table.is_by_position and domain.dim == 1:
            _check_not_a_series(table.points[:, 0], domain)
        return Samples(name, table.points, table.values)
    if not interval:
        raise InputError(
            "the table is a series in time, but only the source and the boundary and exterior data "
            "of a problem with 'time' may depend on t; keep the rows of one time, or choose one "
            "time's column by its whole title"
        )
    _check_covers("the table", table.times, interval, has_dates=bool(table.first_date))
    points, times, values = _aligned(table, interval)
    if not has_points:
        return GridSeries(name, [times], values[0])
    if is_exterior:
        knots = _grid_of(points, domain)
        return GridSeries(name, [*knots, times], values.reshape(*map(len, knots), -1))
    return SampledSeries(name, points, values, times)


def _aligned(table: Table, interval: Interval) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted points, the times that the interval needs, and the values of all at all."""
    assert table.times is not None
    rows = np.unique(np.c_[table.points, table.times, table.values] + 0.0, axis=0)  # No −0.
    starts = np.flatnonzero(np.diff(rows[:, :-2], axis=0).any(1)) + 1
    points, times = rows[np.r_[0, starts], :-2], np.unique(table.times)
    first = max(int(times.searchsorted(interval[0], "right")) - 1, 0)
    times = times[first : times.searchsorted(interval[1]) + 1]
    if len(points) * len(times) > MAX_ENTRIES:
        raise InputError(
            f"the table has {len(points)} points and {len(times)} times, whose product passes the "
            f"limit of {MAX_ENTRIES}; give the same points at each time"
        )
    values = []
    for point, own in zip(points, np.split(rows[:, -2:], starts), strict=True):
        place = f" at {describe_point(torch.from_numpy(point))}" if len(point) else ""
        if len(repeats := np.flatnonzero(np.diff(own[:, 0]) == 0)):
            (time, one), (_, other) = own[repeats[0] : repeats[0] + 2]
            raise InputError(
                f"the table has two values{place} for t = {time:.10g}, {one:g} and {other:g}; "
                "remove one, or for a jump set their times a little apart"
                + "; where clocks change, add time zones"
                * bool(table.first_date)
            )
        _check_covers(f"the series{place}", own[:, 0], interval, is_one_of_many=True)
        values.append(np.interp(times, *own.T))
    return points, times, np.array(values)


def _check_covers(
    what: str,
    times: np.ndarray,
    interval: Interval,
    *,
    has_dates: bool = False,
    is_one_of_many: bool = False,
) -> None:
    (start, stop), first, last = interval, times.min(), times.max()
    if max(first - start, stop - last) <= SLACK * (stop - start):
        return
    fix = "add rows, or change 'time'; "
    fix += "dates count in seconds from the first" if has_dates else "units are not converted"
    raise InputError(
        f"{what} covers t from {first:.10g} to {last:.10g}, but values are needed from "
        f"{start:.10g} to {stop:.10g}; "
        + ("give the same points at each time" if is_one_of_many else fix)
    )


def _grid_of(points: np.ndarray, domain: Domain) -> list[np.ndarray]:
    knots = [np.unique(coordinates) for coordinates in points.T]
    if math.prod(map(len, knots)) != len(points):
        raise InputError("the table's points are scattered; for an exterior, give a full grid")
    for axis, (own, (low, high)) in enumerate(zip(knots, domain.bounds, strict=True), 1):
        if max(own[0] - low, high - own[-1]) > SLACK * (high - low):
            raise InputError(
                f"the table covers x{axis} from {own[0]:g} to {own[-1]:g}; an exterior needs rows "
                f"on both sides of the domain, which spans {low:g} to {high:g}"
            )
    return knots


def _check_not_a_series(coordinates: np.ndarray, domain: Domain) -> None:
    """On a line, an untitled series looks like samples of which only one is near the domain."""
    (low, high), distinct = domain.bounds[0], np.unique(coordinates)
    if len(distinct) > 2 and (abs(distinct - (low + high) / 2) <= high - low).sum() <= 1:
        raise InputError(
            f"the table's first column is read as x, but runs from {distinct[0]:g} to "
            f"{distinct[-1]:g}, far outside the domain; if it holds times, title it t"
        )
