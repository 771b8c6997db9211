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
RANGE, END_NODES = 1e3, 3  # A panel is also halved if the nodes at an end are so much smaller,
LEAST_WIDTH = 1e-6  # down to this share of the span: the tolerance holds no nearer to an onset.
NOISE_GAIN = 8  # At most, from errors at the nodes to those of the interpolant.

Functions = Callable[[Tensor], Tensor]


def resolved_locally(
    functions: Functions, rounding: Functions, edges: Tensor, deadline: Deadline
) -> Panels:
    """Halve the panels between `edges`, among which is every jump and the top of every peak.

    `functions` maps (n,) times to (n, m) values, and `rounding` to the errors of those.
    """
    span, rule = float(edges[-1] - edges[0]), Panels(edges).rule
    low, high = edges[:-1], edges[1:]
    while len(low) and len(edges) + len(low) <= MOST_PANELS and not deadline.passed:
        widths, inset = high - low, NARROWEST / 16 * span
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
        is_steep = (sizes > RANGE * (least + noise)).any(1) & (widths > LEAST_WIDTH * span)
        halved = (is_rough | is_steep) & (widths > NARROWEST * span)
        middles = (low + widths / 2)[halved]
        low, high = torch.cat([low[halved], middles]), torch.cat([middles, high[halved]])
        edges = torch.cat([edges, middles])
    return Panels(edges.sort().values)
