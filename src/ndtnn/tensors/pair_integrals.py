"""Integrals of piecewise polynomials against a family of kernels of all widths, to rounding.

For an even k, ∫_P ∫_Q a(x) b(y) k(x − y) = ∫ k(z) C(z) dz, where the correlation C of the two
polynomials is a polynomial between the differences of the panels' ends. The nodes in z crowd
towards zero and suit every kernel, so that all widths take one matrix product. Positions are
offsets from the panels' ends: a panel of length 1e-10 next to x = 1 keeps its digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import ENTRIES_BETWEEN_CHECKS
from ndtnn.tensors.quadrature import Panels, gauss_rule, legendre

CUT_RATIO = 2.5  # Distances are split into geometric intervals, whose ends have this ratio.
KERNEL_NODES = 11  # On such an interval, so many Gauss nodes integrate a Gaussian of any width.
NEGLIGIBLE = 1e-12  # Of a function's largest Legendre coefficient on a panel.


class Kernels(NamedTuple):
    """`values` maps distances z ≥ 0, with a last axis of one, to the kernels' values along it.

    The kernels are smooth on the scale of z, or of `finest`, and zero past `reach`. Or else they
    are polynomials, of a degree below 20, between the distances `edges`.
    """

    values: Callable[[Tensor], Tensor]
    size: int
    finest: float
    reach: float
    edges: Tensor | None = None

    def cuts(self, like: Tensor) -> Tensor:
        """The ends of the geometric intervals of distances, from `finest` to past `reach`."""
        if self.edges is not None:
            return self.edges
        count = math.ceil(math.log(max(self.reach / self.finest, 1), CUT_RATIO)) + 1
        return self.finest * CUT_RATIO ** torch.arange(count, dtype=like.dtype, device=like.device)


def on_common_panels(tests: AxisFunctions, trials: AxisFunctions) -> tuple[Panels, Tensor, Tensor]:
    """Panels that hold both, and their values there, as `between` takes them."""
    panels = tests.panels
    if trials.panels is not panels:
        panels = panels.merged(trials.panels, tests.interval)
    return panels, tests.on(panels), trials.on(panels)


def between(
    panels: Panels, tests: Tensor, trials: Tensor, kernels: Kernels, *, is_periodic: bool = False
) -> Tensor:
    """∫∫ a(x) b(y) k(|x − y|), for (n, m) and (n, m′) values at the nodes: (kernels, m, m′).

    If the axis `is_periodic`, b repeats with the period one, and k must reach no further.
    """
    edges = panels.edges
    left, right = (_coefficients(panels, values) for values in (tests, trials))
    # Only the degrees that some function has on a panel are integrated.
    used = (left.any(2) | right.any(2)).flip(1).cummax(1).values.flip(1)
    # The used (panel, degree) pairs are numbered from 1. The others share row 0, which is dropped.
    numbers = (used.flatten().cumsum(0) * used.flatten()).view(used.shape)
    half, count = edges.new_zeros(kernels.size, *[int(used.sum()) + 1] * 2), len(used)
    pairs = [torch.tril_indices(count, count, count * is_periodic, device=edges.device)]
    if is_periodic:  # The panels of the period before come first, with the same numbers.
        edges = torch.cat([edges[:-1] - 1, edges])
        pairs[0][0] += count
        pairs.append(torch.tril_indices(count, count, device=edges.device) + count)
    for upper, lower in pairs:
        orders = (used.sum(1)[upper % count].maximum(used.sum(1)[lower % count]) + 1) // 2 * 2
        orders = orders.clamp_max(panels.order) * (edges[upper] - edges[lower + 1] < kernels.reach)
        for order in orders[orders > 0].unique().tolist():
            at_once = max(1, ENTRIES_BETWEEN_CHECKS // (4 * (order + KERNEL_NODES) * order**2))
            for some in (orders == order).nonzero()[:, 0].split(at_once):
                check_time()
                rows, columns = (numbers[side[some] % count, :order] for side in (upper, lower))
                blocks = _pair_blocks(Panels(edges, order), upper[some], lower[some], kernels)
                half[:, rows[:, :, None], columns[:, None]] += blocks.transpose(0, 1)
    rows, columns = (side[used].T.to_sparse() for side in (left, right))
    whole = half.new_empty(kernels.size, len(rows), len(columns))
    for part, result in zip(half[:, 1:, 1:], whole, strict=True):
        check_time()
        result.copy_(rows @ (columns @ (part + part.T)).T.contiguous())
    return whole


def at_points(
    functions: AxisFunctions, x: Tensor, kernels: Kernels, *, odd: bool = False
) -> Tensor:
    """∫ v(y) k(|x − y|) dy at (N,) points: (kernels, N, m). If `odd`, k has the sign of x − y."""
    panels, order = functions.panels, functions.panels.order
    coefficients = panels.rule.transform @ functions.values.unflatten(0, (-1, order))
    cuts, rule = kernels.cuts(x), gauss_rule(order // 2 + KERNEL_NODES, x.device)
    cuts = torch.cat([-cuts, cuts.new_zeros(1), cuts])
    entries = (len(cuts) + len(panels.edges)) * len(rule.nodes) * max(kernels.size, order)
    results = []
    for points in x.split(max(1, ENTRIES_BETWEEN_CHECKS // entries)):
        check_time()
        edges = panels.edges - points[:, None]
        ends = torch.cat([edges, cuts.expand(len(points), -1)], 1)
        ends = ends.clamp(edges[:, :1], edges[:, -1:]).clamp(-kernels.reach, kernels.reach)
        point, z, weights = _nodes(ends, len(rule.nodes))
        panel = (edges[point, 1:-1] <= z.mean(1, keepdim=True)).sum(1)
        low, high = edges[point, panel, None], edges[point, panel + 1, None]
        polynomials = legendre(2 * (z - low) / (high - low) - 1, order)
        weights = -z.sign() * weights if odd else weights
        moments = (kernels.values(z.abs()[..., None]) * weights[..., None]).mT @ polynomials
        sums = x.new_zeros(len(points), len(coefficients), kernels.size, order)
        sums.index_put_((point, panel), moments, accumulate=True)
        results.append(sums.permute(2, 0, 1, 3).flatten(2) @ coefficients.flatten(0, 1))
    return torch.cat(results, 1)


def _coefficients(panels: Panels, values: Tensor) -> Tensor:
    """(panels, order, m) Legendre coefficients, without those that are only rounding."""
    check_time()
    found = panels.rule.transform @ values.unflatten(0, (-1, panels.order))
    return found * (found.abs() > NEGLIGIBLE * found.abs().amax(1, keepdim=True))


def _pair_blocks(panels: Panels, upper: Tensor, lower: Tensor, kernels: Kernels) -> Tensor:
    """(pairs, kernels, order, order), for x in the upper panel and y < x in the lower one.

    With x measured up from its panel's start and y down from its panel's end, their sum is
    `start + v`, and the distance x − y is `gap + v`.
    """
    edges, order, same = panels.edges, panels.order, upper == lower
    upper_width, lower_width = edges.diff()[upper], edges.diff()[lower]
    gap, start = (edges[upper] - edges[lower + 1]) * ~same, upper_width * same
    short, long = upper_width.minimum(lower_width), upper_width.maximum(lower_width)
    kinks = torch.stack([0 * upper_width, short, long, short + long], 1) - start[:, None]
    ends = torch.cat([kinks, kernels.cuts(edges) - gap[:, None]], 1).minimum(kinks[:, -1:])
    ends = ends.minimum(kernels.reach - gap[:, None]).clamp_min(0)
    pair, v, weights = _nodes(ends, order + KERNEL_NODES - 1)
    total, short, long = start[pair, None] + v, short[pair, None], long[pair, None]
    # The inner integral runs along the shorter panel, whose offsets have the more digits.
    low, high = (total - long).clamp_min(0), total.minimum(short)
    inner = torch.lerp(low[..., None], high[..., None], (panels.rule.nodes + 1) / 2)
    first = legendre(2 * inner / short[..., None] - 1, order) * panels.rule.weights[:, None]
    second = legendre(2 * (total[..., None] - inner) / long[..., None] - 1, order)
    values = kernels.values((gap[pair, None] + v)[..., None]) * (weights * (high - low))[..., None]
    parts = values.mT @ (first.mT @ second).flatten(2)
    blocks = parts.new_zeros(len(upper), *parts.shape[1:]).index_put_((pair,), parts, True)
    blocks = blocks.unflatten(2, (order, order))
    blocks = torch.where((upper_width <= lower_width)[:, None, None, None], blocks, blocks.mT)
    return blocks * (1 - 2 * (torch.arange(order, device=edges.device) % 2))


def _nodes(ends: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gauss rules between each row's ends: the row of each interval, its nodes and its weights."""
    ends, rule = ends.sort(1).values, gauss_rule(count, ends.device)
    row, column = (ends.diff(dim=1) > 0).nonzero().T
    low, high = ends[row, column, None], ends[row, column + 1, None]
    return row, torch.lerp(low, high, (rule.nodes + 1) / 2), (high - low) * rule.weights
