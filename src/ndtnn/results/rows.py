"""A solution at rows of a table, each with a point and a time of its own."""

from collections.abc import Iterator
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.forcing_term import BRACKET
from ndtnn.grids.line import nodal_values
from ndtnn.results.grid_solution import GridSolution
from ndtnn.results.points import POINTS_AT_ONCE
from ndtnn.results.solution import Solution
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import legendre
from ndtnn.tensors.trajectory import Trajectory


class Moments(NamedTuple):
    """For N times: u = amplitude · chunk(x, place) + offset. The place of the first time is −1."""

    places: Tensor
    amplitudes: Tensor
    offsets: Tensor


def values_at(solution: Solution, points: Tensor, times: Tensor | None = None) -> Tensor:
    """(N,) values at (N, d) points and (N,) times. The cost does not grow with distinct times."""
    if times is None or not len(times):
        return torch.as_tensor(solution(points))
    first, last = map(solution._in_time().checked, torch.aminmax(times))
    times = times.detach().to(points.device, torch.float64).clamp(first, last)
    read = _on_the_grid if isinstance(solution, GridSolution) else _on_boxes
    rows = zip(points.split(POINTS_AT_ONCE), times.split(POINTS_AT_ONCE), strict=True)
    return torch.cat([solution._evaluate(x, None, partial(read, times=t)) for x, t in rows])


def _on_boxes(solution: Solution, points: Tensor, times: Tensor) -> Tensor:
    family = solution._in_time()
    trajectory, elapsed = family.trajectory, times - family.interval[0]
    places, amplitudes, values = _moments(trajectory, elapsed)
    for chunk, rows in _chunks(trajectory, places):
        found = chunk(torch.cat([points[rows], places[rows, None]], 1))
        values = values.index_add(0, rows, amplitudes[rows] * found)
    before = (elapsed / family.forcing.span - BRACKET).clamp_min(0)
    for term in filter(attrgetter("is_lifted"), family.forcing.terms):
        for course, profile in zip(term.functions(before).T, term.profiles, strict=True):
            values = values + course * profile.lift(points) if profile.lift else values
    return values.where(places >= 0, trajectory.initial(points))


def _on_the_grid(solution: Solution, points: Tensor, times: Tensor) -> Tensor:
    """A reconstruction is linear, so it reads each chunk's few functions of space once."""
    assert isinstance(solution, GridSolution)
    family, setting = solution._in_time(), solution._setting
    trajectory, given = family.trajectory, setting.given
    places, amplitudes, offsets = _moments(trajectory, times - family.interval[0])
    initial, nothing = nodal_values(trajectory.initial), 0 * given.profiles[0]
    read = setting.reconstruction.reader(points)
    courses = given.courses(times) if given.courses else torch.ones_like(times)[:, None]
    terms = [(offsets, torch.ones_like(initial), nothing), (places < 0, initial, nothing)]
    terms += [(c, 0 * initial, own) for c, own in zip(courses.T, given.profiles, strict=True)]
    values = sum((c * read(u, own) for c, u, own in terms if c.any()), 0 * times)
    for chunk, rows in _chunks(trajectory, places):
        (part,) = chunk.parts
        in_time = part.axis_functions[1](places[rows]) @ part.cores[1][..., 0].T
        read = setting.reconstruction.reader(points[rows])
        in_space = torch.stack([read(u, nothing) for u in (part.bases[0] @ part.cores[0][0]).T], 1)
        found = part.scale * (in_space * in_time).sum(1)
        values = values.index_add(0, rows, amplitudes[rows] * found)
    return values


def _moments(trajectory: Trajectory, elapsed: Tensor) -> Moments:
    """A time at the end of a step belongs to that step."""
    if not trajectory.steps:
        return Moments(0 * elapsed - 1, 0 * elapsed, 0 * elapsed)
    table = elapsed.new_tensor([(*step[:3], *step.offset) for step in trajectory.steps])
    edges = torch.nn.functional.pad(table[:, 0], (1, 0))
    numbers = torch.searchsorted(edges[1:-1], elapsed.contiguous())
    steps, since, is_later = table[numbers], elapsed - edges[numbers], elapsed > 0
    fractions = (since / edges.diff()[numbers]).clamp(0, 1)
    places = (numbers + fractions).minimum((numbers + 1).to(elapsed).nextafter(0 * elapsed))
    offsets = (legendre(2 * fractions - 1, steps.shape[1] - 3) * steps[:, 3:]).sum(1)
    amplitudes = steps[:, 2] * (-steps[:, 1] * since).exp()
    return Moments(places.where(is_later, -1), amplitudes, offsets * is_later)


def _chunks(trajectory: Trajectory, places: Tensor) -> Iterator[tuple[Piecewise, Tensor]]:
    """Each with the numbers of the rows that it holds, if there are any."""
    for chunk in trajectory.chunks:
        start, stop = chunk.cells[0][-1]
        if len(rows := ((start <= places) & (places < stop)).nonzero()[:, 0]):
            yield chunk, rows
