"""Dirichlet rules of a Laplacian that meet with different values. Their fluxes are infinite."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import Load
from ndtnn.grids.problem import GridProblem
from ndtnn.planning.grid_formulation import GridFormulation
from ndtnn.planning.plan import Plan
from ndtnn.problem.case import Condition
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import contacts
from ndtnn.problem.roles import Role
from ndtnn.results.solution import INFINITE, Metrics
from ndtnn.surrogates.region import Sites
from ndtnn.tensors.random import Random

POINTS = 64  # Where two rules meet, and again on the faces of each.
MOST_FACES = 200  # Of one rule, that are tried against all of another's.
SAME_VERTEX = 1e-6  # Of the extents.
OFF_THE_CURVE = 1e-3  # A facet's vertex is so near its curve that data change by less on the way.
AT_AN_EDGE = 10  # A table's fit errs so many times more at the edge of a face than on average.


class Meeting(NamedTuple):
    """Two rules' values where they touch, and elsewhere. They are known to a relative `doubt`."""

    rules: tuple[int, int]
    gaps: Tensor
    elsewhere: Tensor
    doubt: float

    def is_torn(self, tolerance: float) -> bool:
        size = torch.cat([self.elsewhere, self.gaps]).nan_to_num(0).abs().max()
        return bool((self.gaps.abs() > max(tolerance, self.doubt) * size).any())


def flux_figures(plan: Plan, loads: Sequence[Load], metrics: Metrics) -> Metrics:
    """What to add to a run's metrics. Values differ if they do so by more than its tolerance."""
    case, time = plan.case, metrics.get("t", 0.0)
    walls = [k for k, rule in enumerate(case.conditions) if rule.role is Role.DIRICHLET]
    if not (case.operator and case.has_fluxes and walls[1:] and metrics["steps"]):
        return {}
    if isinstance(plan.formulation, GridFormulation):
        meetings = _on_curves(plan.formulation.problem, walls, time)
    else:
        meetings = _on_faces(case.conditions, loads, walls, time, plan.random.fork("walls"))
    torn = {k for own in meetings if own.is_torn(metrics["tolerance"]) for k in own.rules}
    if not torn:
        return {}
    names = ", ".join(INFINITE.format(number + 1) for number in sorted(torn))
    return {"note": f"walls meet with different values, so {names}; only their sum holds"}


def _on_curves(problem: GridProblem, walls: list[int], time: float) -> Iterator[Meeting]:
    facets, rules = problem.shape.survey.facets, problem.case.conditions
    vertices = {k: facets.vertices[facets.rules == k].flatten(0, 1) for k in walls}
    spacing = SAME_VERTEX * facets.vertices.new_tensor(problem.shape.domain.extents)
    for pair in combinations(walls, 2):
        own, other = (vertices[k] for k in pair)
        places = (torch.cat([own, other]) / spacing).round().unique(dim=0, return_inverse=True)[1]
        shared = own[torch.isin(places[: len(own)], places[len(own) :])]
        first, second = (problem.values(rules[k].data, shared, time) for k in pair)
        elsewhere = torch.cat([problem.values(rules[k].data, vertices[k], time) for k in pair])
        yield Meeting(pair, first - second, elsewhere, OFF_THE_CURVE)


def _on_faces(
    rules: Sequence[Condition], loads: Sequence[Load], walls: list[int], time: float, random: Random
) -> Iterator[Meeting]:
    def points(boxes: np.ndarray) -> Tensor:
        drawn = boxes[random.integers(len(boxes), POINTS).tolist()]
        low, high = torch.as_tensor(drawn, device=random.device).unbind(2)
        return torch.lerp(low, high, random.uniform(*low.shape))

    for pair in combinations((k for k in walls if rules[k].faces), 2):
        own, other = (np.array([face.box for face in rules[k].faces]) for k in pair)
        touching = np.concatenate([contacts(box, other)[:POINTS] for box in own[:MOST_FACES]])
        if len(touching):
            fits = [[load for load in loads if load.rule == k] for k in pair]
            first, second = (
                _values(rules[k], its, time) for k, its in zip(pair, fits, strict=True)
            )
            shared, elsewhere = points(touching), [first(points(own)), second(points(other))]
            tables = [load.fit.error for its in fits for load in its if load.fit.method == "table"]
            doubt = AT_AN_EDGE * max(tables, default=0.0)
            yield Meeting(pair, first(shared) - second(shared), torch.cat(elsewhere), doubt)


def _values(rule: Condition, loads: Sequence[Load], time: float) -> Callable[[Tensor], Tensor]:
    """A rule's datum at points of its faces; or if that is a table, its fits."""
    if isinstance(rule.data, Datum):
        datum = rule.data
        return lambda x: datum.at_time(time, x.shape[1]).values(x, 0 * x[:, 0].long())

    def fitted(x: Tensor) -> Tensor:
        values = x.new_full((len(x),), torch.nan)
        for surrogate in (load.fit.surrogate for load in loads):
            timed = torch.cat([x, x.new_full((len(x), 1), time)], 1)[:, : len(surrogate.axes)]
            for face in surrogate.region.each_face():
                low, high = face.bounds(x.device).T
                normals = torch.full((len(x),), face.normals[0], device=x.device)
                is_on = ((low <= timed) & (timed <= high)).all(1)
                values = surrogate(Sites(timed, normals)).where(is_on, values)
        return values

    return fitted
