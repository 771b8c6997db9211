"""A u as a load, for a continuous u that need not be smooth, nor zero on the walls.

The weak form of a factor is its image plus point masses: on faces, at kinks of u, and at jumps of
a coefficient. Each mass is what the image misses of the factor's matrix against a hat function, so
a term needs no code of its own here.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.terms.term import Factor, Term, Weighted
from ndtnn.problem.domain import Box
from ndtnn.tensors.algebra import axis_content, total
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, kronecker
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Grid, Interval, Panels
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import OperatorBlock, bond_ranks

LEAST_ORDER = 16  # Of the panels that hold an image.
BRACKET = 1e-10  # Edges that are closer mark one place.


def images(
    terms: Sequence[Term], u: Separated, boxes: Sequence[Box], seeds: Grid, tolerance: float
) -> list[Functional]:
    """v ↦ ⟨v, Σ terms · u⟩ on each box, to a relative `tolerance`. u spans the bounding box.

    The `seeds` have an edge at each end of a box, and wherever else the images may be sharp.
    """
    couplings = [coupling for term in terms for coupling in term.couplings(boxes)]
    grid, loads = [], []
    for axis, (basis, content) in enumerate(zip(u.axis_functions, axis_content(u), strict=True)):
        uses = dict.fromkeys(
            _Use(factor, boxes[test][axis])
            for test, _, operator in couplings
            for block in operator[axis]
            for _, factor in block.factors
        )
        ends = sorted({end for box in boxes for end in box[axis]})
        grid.append(_resolving(list(uses), content, without_brackets(seeds[axis], ends), tolerance))
        loads.append(dict(zip(uses, _masses(list(uses), basis, grid[-1]), strict=True)))
    summands = defaultdict(list)
    for test, _, operator in couplings:
        axes = zip(operator, boxes[test], loads, as_train(u.cores), strict=True)
        bases, cores = zip(*(_applied(*axis) for axis in axes), strict=True)
        summands[test].append(replace(u, bases=list(bases), cores=list(cores)))
    within = (
        [panels.merged(panels, ends) for panels, ends in zip(grid, boxes[test], strict=True)]
        for test in summands
    )
    return [summed(*pair, tolerance) for pair in zip(summands.values(), within, strict=True)]


def summed(parts: Sequence[Separated], grid: Grid, tolerance: float) -> Functional:
    """The sum of trains whose bases hold masses: first at the grid's nodes, then at any edges.

    It is rounded as a table of masses. In L², a load's finest scales would drown all the others.
    """
    counts = [Panels(basis.new_tensor(range(len(basis) + 1)), 1) for basis in parts[0].bases]
    means = [len(basis) ** 0.5 for basis in parts[0].bases]  # Keep the norm near one.
    scaled = [
        replace(part, grid=counts, bases=[b * m for b, m in zip(part.bases, means, strict=True)])
        for part in parts
    ]
    whole, densities, points, masses = total(scaled, tolerance), [], [], []
    for panels, basis, mean in zip(grid, whole.bases, means, strict=True):
        at_nodes, at_edges = (basis / mean).tensor_split([len(panels.nodes)])
        densities.append(at_nodes / panels.weights[:, None])
        points.append(panels.edges[: len(at_edges)].tolist())
        masses.append(at_edges)
    return Functional(replace(whole, grid=grid, bases=densities), points, masses)


class _Use(NamedTuple):
    """A factor of one axis, with the interval of its test functions."""

    factor: Factor
    interval: Interval

    def image(self, functions: AxisFunctions, panels: Panels) -> Tensor:
        check_time()
        values = self.factor.image(functions)(panels.nodes)
        return torch.where(panels.mask(self.interval)[:, None] > 0, values, 0)


def without_brackets(panels: Panels, ends: Sequence[float], width: float = BRACKET) -> Panels:
    """Panels with the sorted `ends` as edges, and with no others that are within a `width`."""
    edges, kept = panels.edges, panels.edges.new_tensor(ends)
    edges = edges[(edges[:, None] - kept).abs().amin(1) > width]
    edges = edges[edges.diff(append=kept[-1:]) > width]
    return Panels(torch.cat([edges, kept]).sort().values, max(LEAST_ORDER, panels.order))


def _resolving(
    uses: Sequence[_Use], content: AxisFunctions, panels: Panels, tolerance: float
) -> Panels:
    """The panels, halved until they hold the images of a function's `axis_content`."""
    while True:
        edges, widths = panels.edges, panels.edges.diff()
        is_rough = torch.zeros_like(widths, dtype=torch.bool)
        noise = NOISE / widths  # The nodes of a short panel are rounded.
        for use in uses:
            values = use.image(content, panels).unflatten(0, (-1, panels.order))
            series = panels.rule.transform @ values
            tails, sizes = series[:, -2:].norm(dim=(1, 2)), series.norm(dim=(1, 2))
            is_rough |= (tails * widths > max(tolerance, NOISE)) & (tails > noise * sizes)
        if not len(middles := (edges[:-1] + widths / 2)[is_rough & (widths > 2 * BRACKET)]):
            return panels
        panels = Panels(torch.cat([edges, middles]).sort().values, panels.order)


def _masses(uses: Sequence[_Use], functions: AxisFunctions, panels: Panels) -> Iterator[Tensor]:
    """For each use, its weak form as masses: at the nodes in its interval, then at the edges."""
    linear, corners = Panels(panels.edges, 2), torch.ones_like(panels.edges).diag()
    rises = ((linear.rule.nodes + 1) / 2)[:, None]
    hats = torch.lerp(corners[:-1, None], corners[1:, None], rises).flatten(0, 1)
    tests = AxisFunctions(linear, hats)
    at_the_nodes = tests.on(panels).T
    for use in uses:
        at_nodes = use.image(functions, panels) * panels.weights[:, None]
        at_edges = use.factor.matrix(tests, functions) - at_the_nodes @ at_nodes
        rows = panels.span(use.interval)
        first, last = rows.start // panels.order, rows.stop // panels.order
        yield torch.cat([at_nodes[rows], at_edges[first : last + 1]])


def _applied(
    blocks: Sequence[OperatorBlock[Weighted]],
    interval: Interval,
    loads: dict[_Use, Tensor],
    core: Tensor,
) -> tuple[Tensor, Tensor]:
    """One axis's basis and core of an operator times a train."""
    factors = list(dict.fromkeys(factor for block in blocks for _, factor in block.factors))
    left, right = bond_ranks(blocks)
    weights = core.new_zeros(left, len(factors), right)
    for source, target, summands in blocks:
        for weight, factor in summands:
            weights[source, factors.index(factor), target] += weight
    basis = torch.cat([loads[_Use(factor, interval)] for factor in factors], 1)
    return basis, kronecker(weights, core)
