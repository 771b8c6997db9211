"""Dirichlet rules of a Laplacian that meet with different values. Their fluxes are infinite."""

from itertools import combinations

import numpy as np
import torch

from ndtnn.problem.case import Case, Condition
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import contacts
from ndtnn.problem.roles import Role
from ndtnn.results.solution import INFINITE, Metrics
from ndtnn.tensors.random import Random

POINTS = 64  # Where two rules meet, and again on the faces of each.
MOST_FACES = 200  # Of one rule, that are tried against all of another's.


def flux_figures(case: Case, metrics: Metrics, random: Random) -> Metrics:
    """What to add to a run's metrics. Values differ if they do so by more than its tolerance."""
    if not (case.operator and case.has_fluxes):
        return {}
    walls = {
        number: rule
        for number, rule in enumerate(case.conditions, 1)
        if rule.role is Role.DIRICHLET and rule.faces and isinstance(rule.data, Datum)
    }
    time, tolerance = metrics.get("t", 0.0), metrics["tolerance"]
    pairs = combinations(walls, 2)
    torn = {
        k for i, j in pairs if _gap(walls[i], walls[j], time, random) > tolerance for k in (i, j)
    }
    if not torn:
        return {}
    names = ", ".join(INFINITE.format(number) for number in sorted(torn))
    return {"note": f"walls meet with different values, so {names}; only their sum holds"}


def _gap(first: Condition, second: Condition, time: float, random: Random) -> float:
    """The largest difference where the rules' faces touch, over the largest of their values."""
    own = np.array([face.box for face in first.faces[:MOST_FACES]])
    others = np.array([face.box for face in second.faces])
    touching = np.concatenate([contacts(box, others)[:POINTS] for box in own])
    if not len(touching):
        return 0.0

    def points(boxes: np.ndarray) -> torch.Tensor:
        drawn = boxes[random.integers(len(boxes), POINTS).tolist()]
        low, high = torch.as_tensor(drawn, device=random.device).unbind(2)
        return torch.lerp(low, high, random.uniform(*low.shape))

    def values(rule: Condition, x: torch.Tensor) -> torch.Tensor:
        assert isinstance(rule.data, Datum)
        normals = torch.zeros(len(x), dtype=torch.int64, device=x.device)
        return rule.data.at_time(time, x.shape[1]).values(x, normals).nan_to_num(0)

    shared = points(touching)
    gap = (values(first, shared) - values(second, shared)).abs().max()
    size = torch.cat([values(first, points(own)), values(second, points(others))]).abs().max()
    return float(gap / size.maximum(gap)) if gap else 0.0
