"""A rough coefficient as a constant on each cell of a grid.

A smooth fit rings beside a jump that it cannot follow, and a conductivity then turns negative.
Cell values stay within the coefficient's own range. Their error is measured relative to the
coefficient's value at each point.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ndtnn.problem.data import Datum, Samples
from ndtnn.problem.domain import Domain
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import SampleSet, table_rows
from ndtnn.surrogates.steps import stepped
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

STEPS, AVERAGES = "steps", "averages"  # The methods. Only steps mark where the material jumps.
# By dimension: the pixels along an axis, which the solve's cost grows with, and the samples along
# an axis of one pixel.
PIXELS, SAMPLES = {1: 1024, 2: 64, 3: 16}, {1: 8, 2: 8, 3: 4}
# A table's steps are kept as they are if one axis has at most MOST_STEPS, and the others at most
# FEW_STEPS. More than that trace a curve, and are averaged.
FEW_STEPS, MOST_STEPS = 16, 4000
# Pixels win with up to so many times a smooth fit's error. That error is relative to the RMS, not
# to the value at each point, and so looks smaller.
ALLOWANCE = 4
HOLES = 4  # A table's rows form a grid if they fill at least one in so many of its points.
OWN_ROWS = 1000  # A box that holds so many rows is fitted without its neighbours' rows.


def pixels_if_better(fit: Fit, data: Datum | Samples, domain: Domain, enough: float) -> Fit:
    """A smooth fit on a box, unless its error is above `enough` and pixels are about as close."""
    region, device = fit.surrogate.region, fit.surrogate.cores[0].device
    if isinstance(data, Samples) and region.dim == 1 and fit.method == "table":
        # The few rows that were held out of a short table need not show a jump that it states.
        x, values = torch.tensor(data.points[:, 0]), torch.tensor(data.values)
        missed = rms(values.diff() * (x.diff() == 0)) / (2 * rms(values) or 1)
        fit = fit._replace(error=max(fit.error, missed))
    if fit.error <= enough:
        return fit
    pixels = None
    if isinstance(data, Samples):
        pixels = _nearest_rows(table_rows(data, region, domain, device)[0], region)
    elif region.dim in PIXELS:
        pixels = averaged(lambda x: data(*region.spread(x)), region, device)
    return pixels if pixels and pixels.error < ALLOWANCE * fit.error else fit


def averaged(function: Callable[[Tensor], Tensor], region: Region, device: torch.device) -> Fit:
    """The means over a uniform grid of a function of (N, d) points, in up to three dimensions."""
    dim, count, samples = region.dim, PIXELS[region.dim], SAMPLES[region.dim]
    fine = _uniform(region, count * samples, device)
    values = function(_points([_middles(cuts) for cuts in fine])).view([count, samples] * dim)
    means = values.mean(list(range(1, 2 * dim, 2)), keepdim=True)
    surrogate = stepped(region, [cuts[::samples] for cuts in fine], means.view([count] * dim))
    return Fit(surrogate, AVERAGES, rms(_contrast(values, means)), rms(values))


def _nearest_rows(rows: SampleSet, region: Region) -> Fit | None:
    """At each point of a box, the nearest row's value; None if that takes too many steps."""
    device, dim = rows.values.device, region.dim
    starts, stops = rows.points.new_tensor(region.box).T
    own = ((starts <= rows.points) & (rows.points <= stops)).all(1)
    # A union's grid has holes between the boxes, but usually none in one of them.
    rows = rows.take(own) if dim > 1 and own.sum() >= OWN_ROWS else rows
    lookup: Callable[[Tensor], Tensor] = partial(_nearest, rows)
    if grid := _as_grid(rows):
        coordinates, values = grid
        edges, lookup = [_middles(x) for x in coordinates], partial(_on_grid, *grid)
        error = 0.0
        for axis, (low, high) in enumerate(region.box):
            along = values.movedim(axis, 0).reshape(len(coordinates[axis]), -1)
            inside = (low < edges[axis]) & (edges[axis] < high) & along.diff(dim=0).any(1)
            error += _step_uncertainty(along, coordinates[axis].clamp(low, high).diff())
            ends = values.new_tensor([low, high])
            edges[axis] = torch.cat([ends, edges[axis][inside]]).unique()
        *others, most = sorted(len(cuts) - 1 for cuts in edges)
        if most <= MOST_STEPS and max(others, default=0) <= FEW_STEPS:
            values = lookup(_points([_middles(cuts) for cuts in edges]))
            surrogate = stepped(region, edges, values.view([len(cuts) - 1 for cuts in edges]))
            return Fit(surrogate, STEPS, error, rms(values))
    if dim not in PIXELS:
        return None
    if not grid:  # Searching for each of the many samples would take too long.
        centres = [_middles(cuts) for cuts in _uniform(region, 2 * PIXELS[dim], device)]
        lookup = partial(_on_grid, centres, lookup(_points(centres)).view([len(centres[0])] * dim))
    fit = averaged(lookup, region, device)
    # Cross-validation: predict every tenth row from the nearest of the others.
    is_held = torch.arange(len(rows.values), device=device) % 10 == 0
    held, rest = rows.take(is_held), rows.take(~is_held)
    held = held.take(slice(0, None, math.ceil(len(held.values) / 1000)))
    unseen = rms(_contrast(_nearest(rest, held.points), held.values))
    return fit._replace(error=math.hypot(fit.error, unseen))


def _step_uncertainty(fibres: Tensor, gaps: Tensor) -> float:
    """The error from not knowing where, between two rows, a step lies.

    It is the relative change in ∫ a or in ∫ 1/a, over (n, m) fibres a, if each step moves from the
    midpoint to a row. Those integrals are the conductance of parallel layers, and the resistance of
    layers in series.
    """
    shares = [
        gaps @ a.diff(dim=0).abs().sum(1) / (gaps @ (a[1:] + a[:-1]).sum(1))
        for a in (fibres, 1 / fibres)
    ]
    return float(torch.stack(shares).nan_to_num(0).max())


def _as_grid(rows: SampleSet) -> tuple[list[Tensor], Tensor] | None:
    """Each axis's coordinates, and the values on their product. Holes take the nearest row's.

    On a line, ordered rows may have a coordinate twice, with the values on both sides of a jump.
    """
    if rows.points.shape[1] == 1:
        x, values = rows.points[:, 0], rows.values
        if (x.diff() >= 0).all():
            return [x], values
        if (x.diff() <= 0).all():
            return [x.flip(0)], values.flip(0)
        return ([x.sort().values], values[x.argsort()]) if len(x.unique()) == len(x) else None
    coordinates, numbers = zip(*(x.unique(return_inverse=True) for x in rows.points.T), strict=True)
    if math.prod(shape := list(map(len, coordinates))) > HOLES * len(rows.values):
        return None
    values = rows.values.new_full(shape, math.nan).index_put_(numbers, rows.values)
    holes = values.isnan()
    places = [x[number] for x, number in zip(coordinates, holes.nonzero().T, strict=True)]
    values[holes] = _nearest(rows, torch.stack(places, 1))
    return list(coordinates), values


def _on_grid(coordinates: Sequence[Tensor], values: Tensor, points: Tensor) -> Tensor:
    axes = zip(coordinates, points.T.contiguous(), strict=True)
    return values[tuple(torch.searchsorted(_middles(grid), x) for grid, x in axes)]


def _nearest(rows: SampleSet, points: Tensor) -> Tensor:
    centre = rows.points.mean(0)
    chunks = (points - centre).split(max(1, ENTRIES_AT_ONCE // len(rows.values)))
    nearest = [torch.cdist(chunk, rows.points - centre).argmin(1) for chunk in chunks]
    return rows.values[torch.cat(nearest)]


def _contrast(first: Tensor, second: Tensor) -> Tensor:
    """The difference, over the larger of the two."""
    return (first - second).abs() / first.maximum(second).clamp_min(torch.finfo(first.dtype).tiny)


def _uniform(region: Region, count: int, device: torch.device) -> list[Tensor]:
    return [torch.linspace(*x, count + 1, dtype=torch.float64, device=device) for x in region.box]


def _middles(edges: Tensor) -> Tensor:
    return torch.lerp(edges[:-1], edges[1:], 0.5)


def _points(axes: Sequence[Tensor]) -> Tensor:
    return torch.cartesian_prod(*axes).view(-1, len(axes))
