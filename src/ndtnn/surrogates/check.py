"""Measuring a surrogate's error at points that were not used to build it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.surrogates.region import Region, Sites
from ndtnn.surrogates.sample_sizes import FEW_POINTS, HURRIED_POINTS, MANY_POINTS, formula_points
from ndtnn.surrogates.surrogate import Fit, Surrogate, relative_error, rms
from ndtnn.surrogates.trains import marginals
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

POINTS_PER_FACE = 16
ENTRIES_PER_SECOND = 1e6  # Points times axes: a low guess, to tell whether a check fits the time.
WORST_POINTS = 24  # These are handed to the next half-sweep.
UNSEEN = 3  # Samples this many times smaller than the surrogate's RMS have missed its bulk.


class Histogram(NamedTuple):
    """Intervals of one axis, and the relative probability that a point is drawn in each."""

    edges: Tensor
    probabilities: Tensor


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
    edges = (panels.edges for panels in grid)
    histograms = [Histogram(x, torch.ones_like(x[1:])) if len(x) > 2 else None for x in edges]
    if surrogate.region.density:  # The region's own draws show its norm, which `size` is not in.
        histograms, size = [None] * len(histograms), 0.0
    sites, log_density = _draw(surrogate.region, histograms, count, count // 2, random)
    values, misfit = _compare(surrogate, datum, sites, (2 / (1 + log_density.exp())).sqrt())
    if not misfit.isfinite().all() or math.isinf(size):
        return Fit(surrogate, method, math.inf, rms(values)), sites.take(slice(WORST_POINTS))
    sampled = rms(values)
    error = rms(misfit) / max(sampled, size) if sampled or size else float(misfit.any())
    if method == "cross" and UNSEEN * sampled < size:
        histograms = [_histogram(*pair) for pair in zip(grid, marginals(surrogate), strict=True)]
        bulk, log_density = _draw(surrogate.region, histograms, count, 0, random)
        weights = ((log_density.min() - log_density) / 2).exp()
        values, missed = _compare(surrogate, datum, bulk, weights)
        if (in_bulk := relative_error(missed, values)) > error:
            error, sites, misfit = in_bulk, bulk, missed
    # A poor surrogate's size is not the datum's.
    fit = Fit(surrogate, method, error, size if size and error < 0.1 else max(sampled, size))
    return fit, sites.take(misfit.abs().topk(WORST_POINTS).indices)


def _count(datum: Datum, region: Region, method: str, deadline: Deadline) -> int:
    faces = len(region.normals)
    count = max(MANY_POINTS, POINTS_PER_FACE * faces)
    if method == "exact":  # Only rounding can spoil an exact separation.
        count = FEW_POINTS
    elif isinstance(datum, Formula):
        count = max(formula_points(region.dim, FEW_POINTS), faces)
    affordable = ENTRIES_PER_SECOND * (max(deadline.remaining, 0) + 0.1) / region.dim
    return max(int(min(count, affordable)), HURRIED_POINTS)


def _histogram(panels: Panels, shares: Tensor) -> Histogram | None:
    if not shares.any():
        return None
    edges = torch.cat([panels.edges[:1], panels.edges[0] + panels.weights.cumsum(0)])
    return Histogram(edges.clamp_max(panels.edges[-1]), shares / shares.max() + 1e-12)


def _draw(
    region: Region, histograms: Sequence[Histogram | None], count: int, uniform: int, random: Random
) -> tuple[Sites, Tensor]:
    """Random sites, and the logarithm of the histograms' density at each.

    The first `uniform` sites are uniform. The rest follow the histogram of each axis that has one.
    """
    points, normals = region.sample(count, random)
    points = points.T.contiguous().T  # Each axis's coordinates are read together.
    log_density = points.new_zeros(count)
    drawn = torch.arange(count, device=points.device) >= uniform
    for axis, histogram in enumerate(histograms):
        if histogram is None:
            continue
        edges, probabilities = histogram
        widths, probabilities = edges.diff(), probabilities / probabilities.sum()
        chosen = torch.searchsorted(probabilities.cumsum(0)[:-1], random.uniform(count))
        free = normals.abs() != axis + 1
        inside = edges[chosen] + widths[chosen] * random.uniform(count)
        points[:, axis] = x = torch.where(free & drawn, inside, points[:, axis])
        density = probabilities * widths.sum() / widths.clamp_min(1e-16 * widths.sum())
        log_density += free * density.log()[torch.searchsorted(edges[1:-1], x, right=True)]
    return Sites(points, normals), log_density


def _compare(
    surrogate: Surrogate, datum: Datum, sites: Sites, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The datum's values and the surrogate's misfits, both times the weights."""
    values = datum(*sites)
    return values * weights, (surrogate(sites) - values) * weights
