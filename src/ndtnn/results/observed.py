"""A solution's values where its problem was observed."""

import math

import numpy as np
import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.problem.observations import SLACK, Observations
from ndtnn.results.grid_solution import shape_of
from ndtnn.results.rows import values_at
from ndtnn.results.solution import Solution


def predicted(solution: Solution, observations: Observations) -> Tensor:
    """(N,) values. Raises `InputError` if a row is outside this solution's domain or span."""
    device = solution._function.device
    if observations.modes is not None:
        return torch.from_numpy(solution.eigenvalues[observations.modes - 1]).to(device)
    points = placed(solution, observations)
    if observations.times is None:
        return values_at(solution, points)
    times = observations.times_in((solution.times[0], solution.times[-1]))
    return values_at(solution, points, points.new_tensor(times))


def placed(solution: Solution, observations: Observations) -> Tensor:
    """The (N, d) points in the domain's own period. Those just outside move onto its boundary."""
    domain, given = solution._domain, torch.from_numpy(observations.points)
    points = domain.wrapped(given.to(solution._function.device), solution._periodic)
    if solution._located(points, 0 * points)[1].all():
        return points
    slack = SLACK * points.new_tensor(domain.extents).expand_as(points)
    observations.check_points(domain, (), lambda *_: solution._located(points, slack)[1])
    return moved_inside(solution, points, slack)


def moved_inside(solution: Solution, points: Tensor, slack: Tensor) -> Tensor:
    """(N, d) points of the domain's own period, which rounding may have put `slack` outside it."""
    domain = solution._domain
    if (is_inside := solution._located(points, 0 * points)[1]).all():
        return points
    outer, slack = points[~is_inside], slack[~is_inside]
    if shape := shape_of(solution):
        moved = shape.nearest(outer, 2 * float(slack[0].norm())).points
    else:
        moved = domain.from_unit(domain.locate(outer, slack)[0])
    return points.index_put((~is_inside,), moved)


def attach(solution: Solution, observations: Observations) -> None:
    """Let a finished solution keep its observations, and give it their `misfit`.

    A run that was stopped early may lack the modes or the times of some rows, and has no misfit.
    """
    solution.metrics["misfit"] = math.nan
    if observations.modes is not None and observations.modes.max() > len(solution.eigenvalues):
        return
    try:
        differences = predicted(solution, observations).cpu().numpy() - observations.values
    except InputError:
        return
    solution._observations = observations
    norm = float(np.hypot.reduce(abs(differences)))
    solution.metrics["misfit"] = norm / math.sqrt(len(differences))
