"""Searching a box for the points where a formula is smallest, largest and nearest to zero."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ndtnn.problem.formula.evaluate import stacked
from ndtnn.problem.formula.tree import Node

COMPASS_AXES = 24  # A compass step costs the square of the axes, a gradient step only the axes.
COMPASS_STEPS = 60
COMPASS_SCALES = 6  # Each step tries this many lengths, each half the one before.
GRADIENT_STEPS = 150
FINEST = 1e-17  # The search ends with steps of this share of the box's side.

Costs = Callable[[Tensor], Tensor]


def extremes(
    nodes: Sequence[Node], starts: Tensor, low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Local minima of g, of −g and of |g|, for each of T nodes g of one shape.

    Each node depends on w axes. `starts` is (T, 3, S, w): S starting points for each of the three
    searches. `low` and `high` are (T, w). Returns (T, 3S, w) points, and the (T, 3S) minima.
    """
    count, width = low.shape
    with torch.inference_mode(False):  # Or autograd could not use what is made here.
        values = on_own_axes(nodes, starts.device)

        def costs(points: Tensor) -> Tensor:
            """(T, 3, S, C, w) candidates -> (T, 3, S, C)."""
            g = values(points)
            return torch.stack([g[:, 0], -g[:, 1], g[:, 2].abs()], 1).nan_to_num(nan=-torch.inf)

        search = _compass if width <= COMPASS_AXES else _descend
        low, high = (ends.view(count, 1, 1, 1, width) for ends in (low, high))
        found = search(costs, starts[..., None, :].clone(), low, high)
        return found.flatten(1, 3), costs(found).flatten(1)


def on_own_axes(nodes: Sequence[Node], device: torch.device) -> Callable[[Tensor], Tensor]:
    """T nodes of one shape, as a map from (T, …, w) points on their own axes to (T, …) values."""
    width = len(nodes[0].axes)
    apart = [
        node.moved({axis: i for i, axis in enumerate(sorted(node.axes), t * width)})
        for t, node in enumerate(nodes)
    ]
    program = stacked(apart, device)
    return lambda x: program(x.movedim(-1, 1).reshape(len(nodes) * width, -1)).view(x.shape[:-1])


def _compass(costs: Costs, points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Compass search: try steps of several lengths along each axis, and keep the best."""
    width = points.shape[-1]
    scales = 0.5 ** torch.arange(COMPASS_SCALES, dtype=points.dtype, device=points.device)
    lengths = torch.cat([scales[:1] * 0, scales, -scales])
    moves = (points.new_ones(width).diag()[:, None] * lengths[:, None]).flatten(0, 1) * (high - low)
    step = torch.full_like(points[..., :1], 0.25)
    for _ in range(COMPASS_STEPS):
        near = (points + step * moves).clamp(low, high)
        cost = costs(near)
        # Taking each axis's best move at once keeps the number of steps independent of d.
        chosen = lengths[cost.unflatten(-1, (width, -1)).argmin(-1)][..., None, :]
        together = (points + step * chosen * (high - low)).clamp(low, high)
        best = torch.cat([cost, costs(together)], dim=-1).argmin(-1)[..., None, None]
        points = torch.cat([near, together], dim=-2).take_along_dim(best, dim=-2)
        step = step * chosen.abs().amax(-1, keepdim=True).clamp_min(0.5**COMPASS_SCALES)
        if step.max() < FINEST:
            break
    return points


def _descend(costs: Costs, points: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Rprop: each axis has its own step, which halves when its derivative changes sign."""
    step, heading = torch.full_like(points, 0.25), torch.zeros_like(points)
    best, lowest = points, torch.full_like(points[..., :1], torch.inf)
    for _ in range(GRADIENT_STEPS):
        with torch.enable_grad():
            cost = costs(tracked := points.detach().requires_grad_())[..., None]
            (derivative,) = torch.autograd.grad(cost.sum(), tracked)
        best = torch.where(cost <= lowest, points, best)
        lowest, downhill = lowest.minimum(cost.detach()), -derivative.nan_to_num().sign()
        step = torch.where(downhill * heading < 0, step / 2, step)
        heading, before = downhill, points
        points = (points + step * heading * (high - low)).clamp(low, high)
        if torch.equal(points, before):
            break
    return best
