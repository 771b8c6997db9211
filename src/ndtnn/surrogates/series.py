"""Series in time as surrogates. The lines that join their rows are held exactly."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.series import GridSeries, line_weights
from ndtnn.surrogates.exact import constant_on
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samples import Series
from ndtnn.surrogates.surrogate import AxisBasis, Fit, Surrogate
from ndtnn.surrogates.trains import balanced
from ndtnn.tensors.cores import as_train, kept_rank
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import SAME_EDGE, Interval, Panels

ORDER = 4  # A panel's last two coefficients are read as its noise, so a line needs two more.
FAINT = 1e-2  # Of the peak. A row that passes through zero has only the digits of the others.
MAX_PROFILES = 32  # Each is a fit of its own.

ProfileFit = Callable[[Tensor, float], tuple[Series, float]]


def grid_fit(series: GridSeries, region: Region, device: torch.device) -> Fit:
    """The table's own train, in the hat functions of its knots."""
    rest = torch.tensor(series.table, device=device).reshape(1, -1)
    if series.is_uniform:
        space = constant_on(region.in_space, device)
    else:
        space = Surrogate(region.in_space, [], [])
        for knots, interval in zip(series.knots[:-1], region.box, strict=False):
            rank, matrix = len(rest), rest.reshape(len(rest) * len(knots), -1)
            left, sizes, _ = torch.linalg.svd(matrix, full_matrices=False)
            left = left[:, : kept_rank(sizes, LOSSLESS)]
            space.axes.append(joined_by_lines(knots, rest.new_ones(len(knots)).diag(), interval))
            space.cores.append(left.unflatten(0, (rank, len(knots))))
            rest = left.T @ matrix
    time_axis = joined_by_lines(series.knots[-1], rest.T, region.box[-1])
    cores = [*as_train(space.cores), rest.new_ones(len(rest)).diag()[..., None]]
    surrogate, size, _ = balanced(Surrogate(region, [*space.axes, time_axis], cores))
    return Fit(surrogate, "exact", 0.0, size)


def fitted_profiles(values: Tensor, fit: ProfileFit, target: float) -> tuple[Series, float]:
    """A sum of products for (points, times) values, and its relative error at the worst time.

    An SVD finds the fewest profiles in space. `fit` takes one's values and the error to aim at, and
    gives its fit and relative error. The last core has a row for each time.
    """
    peak = float(values.abs().max()) or 1.0
    sizes = (values / peak).norm(dim=0)
    sizes = peak * sizes.clamp_min(FAINT * float(sizes.max()) or 1.0)
    profiles, weights, courses = torch.linalg.svd(values / sizes, full_matrices=False)
    courses = weights[:, None] * courses
    errors, terms = torch.ones_like(weights), list[list[Tensor]]()
    for number, course in enumerate(courses[:MAX_PROFILES]):
        series, error = fit(profiles[:, number], target / (2 * float(course.abs().max()) or 1))
        if error >= 1 and terms:  # This profile is noise, and so are the fainter ones.
            break
        errors[number] = error
        terms.append([*series.cores, (course * sizes).outer(torch.ones_like(series.cores[0][0]))])
        if courses[number + 1 :].norm(dim=0).max() <= target / 2:
            break
    cores = [
        torch.nn.utils.rnn.pad_sequence([column for core in axis for column in core.T])
        for axis in zip(*terms, strict=True)
    ]
    return Series(cores), float((errors[:, None] * courses).norm(dim=0).max())


def profiles_in_time(fit: Series, bounds: Tensor, times: np.ndarray, region: Region) -> Surrogate:
    """The result of `fitted_profiles` on a region, as `Series.surrogate`."""
    space, courses = Series(fit.cores[:-1]).surrogate(bounds, region.in_space), fit.cores[-1]
    axes = [*space.axes, joined_by_lines(times, courses, region.box[-1])]
    cores = [*space.cores, torch.ones_like(courses[0]).diag()]
    return replace(space, region=region, axes=axes, cores=as_train(cores))


def joined_by_lines(knots: np.ndarray, values: Tensor, interval: Interval) -> AxisBasis:
    """The m functions that join (knots, m) values by lines."""
    (low, high), places = interval, values.new_tensor(knots)
    margin = SAME_EDGE * (high - low)
    inner = places[(places > low + margin) & (places < high - margin)]
    panels = Panels(torch.cat([places.new_tensor([low]), inner, places.new_tensor([high])]), ORDER)
    left, right = (own[:, None] * values[rows] for rows, own in line_weights(places, panels.edges))
    # From the edges, since the nodes of a short panel far from zero are rounded too coarsely.
    ends, fractions = (left + right)[:, None], (panels.rule.nodes[:, None] + 1) / 2
    inside = torch.lerp(ends[:-1], ends[1:], fractions).flatten(0, 1)
    return AxisBasis(panels, inside, inside[:0])
