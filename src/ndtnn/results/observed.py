"""A solution's values where its problem was observed."""

import numpy as np
import torch
from torch import Tensor

from ndtnn.problem.observations import SLACK, Observations
from ndtnn.results.points import POINTS_AT_ONCE
from ndtnn.results.solution import Solution


def predicted(solution: Solution, observations: Observations) -> Tensor:
    """(N,) values. Raises `InputError` if a row is outside this solution's domain or span."""
    device = solution._function.device
    if observations.modes is not None:
        return torch.from_numpy(solution.eigenvalues[observations.modes - 1]).to(device)
    domain = solution._domain
    points = domain.wrapped(torch.from_numpy(observations.points).to(device), solution._periodic)
    slack = SLACK * points.new_tensor(domain.extents).expand_as(points)
    located, is_inside = solution._located(points, slack)
    observations.check_points(domain, solution._periodic, lambda *_: is_inside)
    if observations.times is None:
        return _values(solution, located)
    times = observations.times_in((solution.times[0], solution.times[-1]))
    values = points.new_empty(len(points))
    for time in np.unique(times):
        rows = torch.from_numpy(np.flatnonzero(times == time))
        values[rows] = _values(solution._at(time), located[rows])
    return values


def attach(solution: Solution, observations: Observations) -> None:
    """Give a finished solution its `misfit`."""
    differences = predicted(solution, observations).cpu().numpy() - observations.values
    solution.metrics["misfit"] = float(np.sqrt(np.mean(differences**2)))


def _values(solution: Solution, located: Tensor) -> Tensor:
    return torch.cat([solution._evaluated(chunk) for chunk in located.split(POINTS_AT_ONCE)])
