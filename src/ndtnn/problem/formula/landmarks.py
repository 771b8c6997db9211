"""Finding where a formula may hide a peak, a kink or a pole that random points would miss.

Such a feature sits where the argument of a nonlinear function is largest, smallest or zero. The
argument itself is tame there, so a search on it finds a peak however narrow the peak is.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.tree import Node, apply
from ndtnn.tensors.random import Random

SCOUTS = 256
STARTS = 3
SEARCH_STEPS = 110
WIDE_RANGE = 12.0  # An argument that varies this much can make exp, tanh or sin sharp.
SHARP_AT_ZERO = ("log", "abs", "sign", "step")


class Landmarks(NamedTuple):
    points: Tensor  # (L, d)
    singular: Tensor  # (L,) whether a denominator vanishes there


def find_landmarks(formula: Node, bounds: Tensor, random: Random) -> Landmarks:
    """Landmarks in the box with (d, 2) bounds, which may be flat along some axes."""
    scouts = random.inside(bounds, SCOUTS)
    points, singular = [scouts[:0]], [scouts[:0, 0].bool()]
    for node in dict.fromkeys(n for n in formula.walk() if len(n.arguments) == 1):
        argument = apply("cos", node.arguments[0]) if node.kind == "tan" else node.arguments[0]
        values = evaluate(argument, scouts)
        if _may_be_sharp(node, values):
            found = _extremes(argument, scouts, values, bounds)
            divides = node.kind == "tan" or (node.kind == "^" and node.value < 0)
            vanishes = evaluate(argument, found).abs() <= 1e-14 * values.abs().max()
            points.append(found)
            singular.append(vanishes & divides)
    return Landmarks(torch.cat(points), torch.cat(singular))


def _may_be_sharp(node: Node, argument: Tensor) -> bool:
    low, high = float(argument.min()), float(argument.max())
    nears_zero = low * high <= 0 or min(abs(low), abs(high)) < 0.3 * max(abs(low), abs(high))
    if node.kind == "^":
        is_polynomial = node.value > 0 and float(node.value).is_integer()
        return abs(node.value) > WIDE_RANGE or (nears_zero and not is_polynomial)
    if node.kind in (*SHARP_AT_ZERO, "tan"):
        return nears_zero
    return node.kind == "floor" or high - low > WIDE_RANGE


def _extremes(argument: Node, scouts: Tensor, values: Tensor, bounds: Tensor) -> Tensor:
    """Local minima of the argument, of its negative and of its size, by compass search."""
    axes = sorted(argument.axes)

    def costs(points: Tensor) -> Tensor:
        """(3, STARTS, C, d) candidates -> (3, STARTS, C)."""
        g = evaluate(argument, points.flatten(0, 2)).view(points.shape[:3])
        return torch.stack([g[0], -g[1], g[2].abs()]).nan_to_num(nan=-torch.inf)

    ranking = torch.stack([values, -values, values.abs()]).argsort(dim=1)
    points = scouts[ranking[:, :STARTS]][:, :, None]
    moves = torch.diag(bounds[:, 1] - bounds[:, 0])[axes]
    moves = torch.cat([torch.zeros_like(moves[:1]), moves, -moves])
    step = torch.full_like(points[..., :1], 0.25)
    for _ in range(SEARCH_STEPS):
        near = (points + step * moves).clamp(bounds[:, 0], bounds[:, 1])
        cost = costs(near)
        # Taking every helpful move at once keeps the number of steps independent of d.
        together = points + ((cost < cost[..., :1])[..., None] * (near - points)).sum(2, True)
        near = torch.cat([near, together.clamp(bounds[:, 0], bounds[:, 1])], dim=2)
        best = torch.cat([cost, costs(near[:, :, -1:])], dim=2).argmin(2)[..., None, None]
        points = near.take_along_dim(best, dim=2)
        step = torch.where(best == 0, step / 2, step)
    return points.flatten(0, 2).unique(dim=0)
