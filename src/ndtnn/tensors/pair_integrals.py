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
from ndtnn.tensors.reuse import reused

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


@reused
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
            at_once = max(1, ENTRIES_BETWEEN_CHECKS // ((order + kernels.size) * order**2))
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
    intervals = 2 * len(kernels.cuts(x)) + 1 + len(panels.edges)
    entries = intervals * (order // 2 + KERNEL_NODES) * max(kernels.size, order)
    chunks = x.split(max(1, ENTRIES_BETWEEN_CHECKS // entries))
    images = (_polynomials_at(panels, points, kernels, odd) for points in chunks)
    return torch.cat([own @ coefficients.flatten(0, 1) for own in images], 1)


@reused
def _polynomials_at(panels: Panels, x: Tensor, kernels: Kernels, odd: bool) -> Tensor:
    """`at_points` for each panel's Legendre polynomials: (kernels, N, panels · order)."""
    check_time()
    cuts, edges, order = kernels.cuts(x), panels.edges - x[:, None], panels.order
    ends = torch.cat([edges, torch.cat([-cuts, cuts.new_zeros(1), cuts]).expand(len(x), -1)], 1)
    ends = ends.clamp(edges[:, :1], edges[:, -1:]).clamp(-kernels.reach, kernels.reach)
    point, z, weights = _nodes(ends, order // 2 + KERNEL_NODES)
    panel = (edges[point, 1:-1] <= z.mean(1, keepdim=True)).sum(1)
    low, high = edges[point, panel, None], edges[point, panel + 1, None]
    polynomials = legendre(2 * (z - low) / (high - low) - 1, order)
    weights = -z.sign() * weights if odd else weights
    moments = (kernels.values(z.abs()[..., None]) * weights[..., None]).mT @ polynomials
    sums = x.new_zeros(len(x), len(panels.edges) - 1, kernels.size, order)
    sums.index_put_((point, panel), moments, accumulate=True)
    return sums.permute(2, 0, 1, 3).flatten(2)


def _coefficients(panels: Panels, values: Tensor) -> Tensor:
    """(panels, order, m) Legendre coefficients, without those that are only rounding."""
    check_time()
    found = panels.rule.transform @ values.unflatten(0, (-1, panels.order))
    return found * (found.abs() > NEGLIGIBLE * found.abs().amax(1, keepdim=True))


def _pair_blocks(panels: Panels, upper: Tensor, lower: Tensor, kernels: Kernels) -> Tensor:
    """(pairs, kernels, order, order), for x in the upper panel and y < x in the lower one.

    With x measured up from its panel's start and y down from its panel's end, x − y is the gap plus
    their sum. The lines of equal sum cross a triangle, a parallelogram and another triangle, and
    the correlation is a polynomial on each. A panel with itself has only the last triangle.
    """
    edges, order, rule, apart = panels.edges, panels.order, panels.rule, upper != lower
    upper_width, lower_width = edges.diff()[upper], edges.diff()[lower]
    short, long = upper_width.minimum(lower_width), upper_width.maximum(lower_width)
    gap = edges[upper] - edges[lower + 1]
    starts = torch.stack([gap, gap + short, gap + long]) * apart
    lengths = torch.stack([short * apart, long - short, short])
    moments = _moments(starts.flatten(), lengths.flatten(), kernels, 2 * order)
    first, middle, last = moments.unflatten(0, (3, -1)) * short[:, None, None]

    # The longer panel's polynomials, on copies of the shorter one that slide along it.
    ratio, fractions = (short / long)[:, None, None], (rule.nodes + 1) / 2
    offsets = (1 - ratio) * torch.cat([fractions.new_zeros(1), fractions])[:, None]
    windows = rule.transform @ legendre(2 * (offsets + ratio * fractions) - 1, order)

    # The last triangle is the mirror image of the first.
    signs = 1 - 2 * (torch.arange(2 * order, device=edges.device) % 2)
    triangles = torch.cat([first, last * signs], 1) @ _convolutions(order, edges.device)
    triangles = triangles.view(len(upper), -1, order) @ windows[:, 0]
    near, far = triangles.view(len(upper), 2, -1, order, order).unbind(1)
    across = middle[..., :order] @ rule.transform @ windows[:, 1:].flatten(2)
    signs = signs[:order]
    blocks = near + signs[:, None] * (across.view_as(far) + far * signs)
    return signs * torch.where((upper_width <= lower_width).view(-1, 1, 1, 1), blocks, blocks.mT)


def _moments(starts: Tensor, lengths: Tensor, kernels: Kernels, count: int) -> Tensor:
    """(intervals, kernels, count): ∫ k(z) P_n(z) dz, with each interval's Legendre polynomials."""
    stops = lengths.minimum(kernels.reach - starts).clamp_min(0)[:, None]
    cuts = (kernels.cuts(starts) - starts[:, None]).clamp_min(0).minimum(stops)
    row, offsets, weights = _nodes(
        torch.cat([0 * stops, cuts, stops], 1), count // 2 + KERNEL_NODES - 1
    )
    values = kernels.values((starts[row, None] + offsets)[..., None]) * weights[..., None]
    parts = values.mT @ legendre(2 * offsets / lengths[row, None] - 1, count)
    return parts.new_zeros(len(starts), kernels.size, count).index_put_((row,), parts, True)


@reused
def _convolutions(order: int, device: torch.device) -> Tensor:
    """(2·order, order²): the Legendre coefficients of ∫_0^u P_i(s) P_j(u − s) ds on [0, 1]."""
    outer, inner = gauss_rule(2 * order, device), gauss_rule(order, device)
    u = (outer.nodes[:, None] + 1) / 2
    values = legendre(u * (inner.nodes + 1) - 1, order)
    # The inner nodes are symmetric, so that reversing them turns s into u − s.
    return outer.transform @ (u * ((values.mT * inner.weights) @ values.flip(1)).flatten(1))


def _nodes(ends: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Gauss rules between each row's ends: the row of each interval, its nodes and its weights."""
    ends, rule = ends.sort(1).values, gauss_rule(count, ends.device)
    row, column = (ends.diff(dim=1) > 0).nonzero().T
    low, high = ends[row, column, None], ends[row, column + 1, None]
    return row, torch.lerp(low, high, (rule.nodes + 1) / 2), (high - low) * rule.weights
