"""Panels that resolve some functions relative to their size at each place, and not to their peak.

A solution that starts from rest is as small as its data have been so far, so a datum needs its
digits long before its peak. So does an exterior that grows away from the domain.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.problem.formula.evaluate import UNDERFLOW
from ndtnn.tensors.bisection import NARROWEST
from ndtnn.tensors.quadrature import Panels, legendre

RESOLUTION = 1e-12  # Of a function's largest size on a panel.
MOST_PANELS = 200_000
# A panel is also halved if a function is MAX_RANGE times smaller on the END_NODES nodes at one end
# than at its largest. That stops at LEAST_WIDTH of the interval, so the relative tolerance does not
# hold nearer than that to the point where a function starts from zero.
MAX_RANGE, END_NODES, LEAST_WIDTH = 1e3, 3, 1e-6
NOISE_GAIN = 8  # A bound on the interpolant's error over that at the nodes: a Lebesgue constant.

Functions = Callable[[Tensor], Tensor]


def resolved_locally(
    functions: Functions,
    rounding: Functions,
    edges: Tensor,
    deadline: Deadline,
    most: int = MOST_PANELS,
) -> Panels:
    """Halve the panels between `edges`, among which is every jump and the top of every peak.

    `functions` maps (n,) times to (n, m) values, and `rounding` to the errors of those.
    """
    span, rule = float(edges[-1] - edges[0]), Panels(edges).rule
    low, high = edges[:-1], edges[1:]
    narrowest = NARROWEST * max(span, float(edges.abs().max()))  # Far from 0, floats lie apart.
    while len(low) and len(edges) + len(low) <= most and not deadline.passed:
        widths, inset = high - low, narrowest / 16
        nodes = torch.lerp(low[:, None], high[:, None], (rule.nodes + 1) / 2)
        times = torch.cat([nodes, low[:, None] + inset, high[:, None] - inset], 1)
        values, errors = (
            each(times.flatten()).unflatten(0, times.shape) for each in (functions, rounding)
        )
        series = rule.transform @ values[:, :-2]
        at_ends = legendre(2 * (times[:, -2:] - low[:, None]) / widths[:, None] - 1, nodes.shape[1])
        misfits = torch.cat([series[:, -2:], (at_ends @ series - values[:, -2:]) / 8], 1)
        sizes, noise = values.abs().amax(1), NOISE_GAIN * errors.amax(1) + UNDERFLOW
        is_rough = (misfits.abs().amax(1) > RESOLUTION * sizes + noise).any(1)
        ends = values[:, :END_NODES], values[:, -2 - END_NODES : -2]
        least = torch.minimum(*(end.abs().amax(1) for end in ends))
        is_steep = (sizes > MAX_RANGE * (least + noise)).any(1) & (widths > LEAST_WIDTH * span)
        halved = (is_rough | is_steep) & (widths > narrowest)
        middles = (low + widths / 2)[halved]
        low, high = torch.cat([low[halved], middles]), torch.cat([middles, high[halved]])
        edges = torch.cat([edges, middles])
    return Panels(edges.sort().values)
