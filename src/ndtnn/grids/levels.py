"""The level functions whose zeros bound a shape: their values, and their roots on segments."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.tree import Node
from ndtnn.problem.predicates import Level

ROOT_TOLERANCE = 1e-11  # Of the segment.
HUGE = 1e100  # It stands for infinity, and its products do not overflow.


def level_values(level: Level, points: Tensor) -> Tensor:
    """(…, d) -> (…). Where a level function has no value, it is negative.

    So is a Python function where it is 0, which may be on a whole area, as False is.
    """
    flat = points.reshape(-1, points.shape[-1])
    if isinstance(level, Node):
        values = evaluate(level, flat)
    else:
        values = level.values(flat, flat.new_zeros(len(flat), dtype=torch.int64))
        values = values.masked_fill(values == 0, -1)
    return values.nan_to_num(-1, HUGE, -HUGE).view(points.shape[:-1])


def own_values(levels: Sequence[Level], numbers: Tensor, points: Tensor) -> Tensor:
    """(N, …, d) -> (N, …), with row i taken of the level function `numbers[i]`."""
    distinct, counts = numbers.unique(return_counts=True)
    if len(distinct) == 1:
        return level_values(levels[int(distinct)], points)
    values = points.new_empty(points.shape[:-1])
    for number, rows in zip(distinct.tolist(), numbers.argsort().split(counts.tolist())):  # noqa: B905
        values[rows] = level_values(levels[number], points[rows])
    return values


def jets(level: Node, points: Tensor) -> tuple[Tensor, Tensor]:
    """A formula's (N,) values and (N, d) gradients."""
    jet, gradients = differentiate(level, points, order=1), torch.zeros_like(points)
    for axis, slope in jet.first.items():
        gradients[:, axis] = slope
    return jet.value, gradients


def unit_gradients(levels: Sequence[Level], numbers: Tensor, points: Tensor) -> Tensor:
    """(N, d) unit gradients, of either sign, of each point's formula. NaN where it has none."""
    gradients = torch.zeros_like(points)
    for number in numbers.unique().tolist():
        if number >= 0 and isinstance(level := levels[number], Node):
            rows = (numbers == number).nonzero()[:, 0]
            gradients[rows] = jets(level, points[rows])[1]
    return gradients / gradients.norm(dim=1, keepdim=True)


def roots(levels: Sequence[Level], numbers: Tensor, ends: Tensor, values: Tensor) -> Tensor:
    """(N, d) zeros on segments with (N, 2, d) ends, whose (N, 2) values differ in sign.

    This is Chandrupatla's method: inverse quadratic interpolation where that is safe, and
    bisection elsewhere, so the function may be scaled in any way, or jump.
    """
    (fa, fb), rows = values.T, torch.arange(len(ends), device=ends.device)
    a, b, found = torch.zeros_like(fa), torch.ones_like(fa), torch.zeros_like(fa)
    step = (fa / (fa - fb)).clamp(ROOT_TOLERANCE, 1 - ROOT_TOLERANCE)
    while len(rows):
        x = a + step * (b - a)
        fx = own_values(levels, numbers[rows], torch.lerp(ends[rows, 0], ends[rows, 1], x[:, None]))
        is_same = (fx > 0) == (fa > 0)
        c, fc = torch.where(is_same, a, b), torch.where(is_same, fa, fb)
        a, fa, b, fb = x, fx, torch.where(is_same, b, a), torch.where(is_same, fb, fa)
        found[rows] = torch.where(fa.abs() <= fb.abs(), a, b)
        least = ROOT_TOLERANCE / (b - a).abs()
        place, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        step = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
        is_safe = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place)
        step = torch.where(is_safe, step, 0.5).clamp(least, 1 - least)
        if not (is_open := (least < 0.5) & (fa != 0)).all():
            left = is_open.nonzero()[:, 0]
            rows, a, b, fa, fb, step = (own[left] for own in (rows, a, b, fa, fb, step))
    return torch.lerp(ends[:, 0], ends[:, 1], found[:, None])
