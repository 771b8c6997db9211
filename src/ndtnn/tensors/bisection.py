"""Halving panels until their polynomials resolve some functions."""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.tensors.quadrature import Panels

NARROWEST = 2.0**-44  # Of the interval. A step is bracketed this closely, and then left.
ROUNDING = 2e-14  # Of the values on a panel. Smaller Legendre coefficients are rounding error.
ROUGHLY = 1e-6  # A tolerance that shows where functions are sharp, and each of their extrema.
# Functions are scaled to equal size before they are fitted together, but not those below this share
# of the largest, which may be noise.
NOISE_FLOOR = 1e-3


def resolve(
    functions: Callable[[Tensor], Tensor],
    panels: Panels,
    probes: Tensor,
    tolerance: float,
    most: int,
    deadline: Deadline = NEVER,
) -> tuple[Panels, Tensor]:
    """Halve panels until they resolve `functions`, which maps (n,) points to (n, K) values.

    A panel's error is the size of its last two Legendre coefficients. The interpolant is also
    tested at the panel's ends and at the probes, since a narrow peak may lie between the nodes.
    `most` limits the number of panels. Returns the panels, and the values at their nodes over each
    function's RMS.
    """
    length = float(panels.edges[-1] - panels.edges[0])
    while True:
        edges, widths = panels.edges, panels.edges.diff()
        inset = NARROWEST / 8 * length
        tests = torch.cat([edges[:-1] + inset, edges[1:] - inset, probes])
        values, expected = functions(torch.cat([panels.nodes, tests])).split(
            [len(panels.nodes), len(tests)]
        )
        peak = torch.cat([values, expected]).abs().max().clamp_min(1e-300)
        values, expected = values / peak, expected / peak
        sizes = ((panels.weights / length) @ values.square()).sqrt()
        sizes = sizes.clamp_min(NOISE_FLOOR * float(sizes.max()) + 1e-30)
        values, expected = values / sizes, expected / sizes
        by_panel = values.unflatten(0, (-1, panels.order))
        errors = (panels.rule.transform[-2:] @ by_panel).abs().amax((1, 2))
        misses = (panels.interpolate(values, tests) - expected).abs().amax(1)
        errors = errors.scatter_reduce(0, panels.find(tests), misses / 8, "amax")
        rough = (errors > ROUNDING * by_panel.abs().amax((1, 2))) & (widths > NARROWEST * length)
        rough &= widths > 64 * torch.finfo(edges.dtype).eps * edges.abs().max()
        errors = rough * errors * (widths / length).sqrt()
        count = min(int((errors > tolerance).sum()), most - len(widths))
        if count <= 0 or deadline.passed:
            return panels, values
        middles = (edges[:-1] + widths / 2)[errors.topk(count).indices]
        panels = Panels(torch.cat([edges, middles]).sort().values, panels.order)
