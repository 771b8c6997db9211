"""The check of a surrogate on points that it has not seen."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.surrogate import Fit, Surrogate, relative_error, rms
from ndtnn.surrogates.trains import marginals
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

CHECK_POINTS = 4096
CHECK_POINTS_A_FACE = 16
# A formula's sharp places are known, so on many axes it takes fewer points, and its cost is O(d).
FORMULA_ENTRIES, FEWEST_POINTS = 2**14, 512
HURRIED_POINTS = 128
ENTRIES_A_SECOND = 1e6  # Points times axes: a low guess, to tell whether a check fits the time.
WORST_POINTS = 24
UNSEEN = 3  # Samples this many times smaller than the surrogate's RMS have missed its bulk.


class Cells(NamedTuple):
    """Intervals of one axis, and the chance that a point is drawn in each."""

    edges: Tensor
    chances: Tensor


def check(
    surrogate: Surrogate,
    datum: Datum,
    grid: Sequence[Panels],
    method: str,
    random: Random,
    deadline: Deadline = NEVER,
    size: float = 0.0,
) -> tuple[Fit, Sites]:
    """Measure a surrogate's error, and find the worst points. `size` is its RMS, if known.

    Half the points are uniform. The rest are uniform over the *panels* of `grid`, which crowd
    where the datum is sharp, and are weighted so that the estimate is still that of the L² error.
    If they miss the bulk of a cross approximation, more are drawn where it is large.
    """
    count = _count(datum, surrogate.region, method, deadline)
    cells = [
        Cells(it.edges, torch.ones_like(it.edges[1:])) if len(it.edges) > 2 else None for it in grid
    ]
    sites, crowding = _draw(surrogate.region, cells, count, count // 2, random)
    values, misfit = _compare(surrogate, datum, sites, (2 / (1 + crowding.exp())).sqrt())
    if not misfit.isfinite().all() or math.isinf(size):
        return Fit(surrogate, method, math.inf, rms(values)), sites.take(slice(WORST_POINTS))
    sampled = rms(values)
    error = rms(misfit) / max(sampled, size) if sampled or size else float(misfit.any())
    if method == "cross" and UNSEEN * sampled < size:
        cells = [_cells(*pair) for pair in zip(grid, marginals(surrogate), strict=True)]
        bulk, crowding = _draw(surrogate.region, cells, count, 0, random)
        values, missed = _compare(surrogate, datum, bulk, ((crowding.min() - crowding) / 2).exp())
        if (in_bulk := relative_error(missed, values)) > error:
            error, sites, misfit = in_bulk, bulk, missed
    # A poor surrogate's size is not the datum's.
    fit = Fit(surrogate, method, error, size if size and error < 0.1 else max(sampled, size))
    return fit, sites.take(misfit.abs().topk(WORST_POINTS).indices)


def _count(datum: Datum, region: Region, method: str, deadline: Deadline) -> int:
    faces = len(region.normals)
    count = max(CHECK_POINTS, CHECK_POINTS_A_FACE * faces)
    if method == "exact":  # Only rounding can spoil it.
        count = FEWEST_POINTS
    elif isinstance(datum, Formula):
        count = max(min(FORMULA_ENTRIES // region.dim, CHECK_POINTS), FEWEST_POINTS, faces)
    affordable = ENTRIES_A_SECOND * (max(deadline.remaining, 0) + 0.1) / region.dim
    return max(int(min(count, affordable)), HURRIED_POINTS)


def _cells(panels: Panels, shares: Tensor) -> Cells | None:
    if not shares.any():
        return None
    edges = torch.cat([panels.edges[:1], panels.edges[0] + panels.weights.cumsum(0)])
    return Cells(edges.clamp_max(panels.edges[-1]), shares / shares.max() + 1e-12)


def _draw(
    region: Region, cells: Sequence[Cells | None], count: int, uniform: int, random: Random
) -> tuple[Sites, Tensor]:
    """Sites, all but the first few drawn by cells; and the logarithm of the cells' density."""
    points, normals = region.sample(count, random)
    points = points.T.contiguous().T  # Each axis's coordinates are read together.
    crowding, drawn = points.new_zeros(count), torch.arange(count, device=points.device) >= uniform
    for axis, own in enumerate(cells):
        if own is None:
            continue
        edges, widths, chances = own.edges, own.edges.diff(), own.chances / own.chances.sum()
        chosen = torch.searchsorted(chances.cumsum(0)[:-1], random.uniform(count))
        free = normals.abs() != axis + 1
        inside = edges[chosen] + widths[chosen] * random.uniform(count)
        points[:, axis] = x = torch.where(free & drawn, inside, points[:, axis])
        density = chances * widths.sum() / widths.clamp_min(1e-16 * widths.sum())
        crowding += free * density.log()[torch.searchsorted(edges[1:-1], x, right=True)]
    return Sites(points, normals), crowding


def _compare(
    surrogate: Surrogate, datum: Datum, sites: Sites, weights: Tensor
) -> tuple[Tensor, Tensor]:
    values = datum(*sites)
    return values * weights, (surrogate(sites) - values) * weights
