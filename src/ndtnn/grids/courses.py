"""The *courses* of a datum: a few functions of time, of which it is a combination at every point.

A series and most formulas show theirs. Any other datum is sampled on a lattice.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ndtnn.clock import NEVER
from ndtnn.equations.forcing import equilibrated
from ndtnn.equations.forcing_term import CANCELLATION, row_norms
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.factor_trains import FormulaFactor
from ndtnn.problem.formula.places import edges_at
from ndtnn.problem.formula.products import MAX_RANK
from ndtnn.problem.formula.tree import Node, number, product_of
from ndtnn.problem.series import GridSeries, SampledSeries
from ndtnn.surrogates.exact import MAX_PANELS, local_basis
from ndtnn.surrogates.local_panels import NOISE_GAIN, resolved_locally
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.sample_sizes import MANY_POINTS
from ndtnn.surrogates.seeds import seeds
from ndtnn.surrogates.series import joined_by_lines
from ndtnn.surrogates.survey import HIGHEST_KEPT
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.bisection import NARROWEST, ROUGHLY, resolve
from ndtnn.tensors.cores import kept_rank
from ndtnn.tensors.precision import LOSSLESS
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

TIMES_TESTED = 1024  # Evenly spaced, so that a Python function's pulses are seen.
AT_A_JUMP = 1e-9  # A tolerance at which `resolve` halves a jump's panel as far as it can.
MORE_PANELS = 32  # For sampling. A moving edge passes some node at every moment, and never ends it.

TimedDatum = Datum | SampledSeries


def known_courses(datum: TimedDatum, region: Region, device: torch.device) -> AxisFunctions | None:
    """Those of a series, or of a formula that is a sum of products. The region's last axis is t."""
    clock = region.dim - 1
    if isinstance(datum, GridSeries):
        basis = joined_by_lines(datum.knots[-1], _spanning(datum.table, device), region.box[clock])
    elif isinstance(datum, SampledSeries):
        basis = joined_by_lines(datum.times, _spanning(datum.values, device), region.box[clock])
    elif type(datum) is Formula and (nodes := _factors(datum.node, clock)):
        factors = [FormulaFactor(node.moved({clock: 0})) for node in nodes if node.axes]
        basis = local_basis(factors, seeds(datum, region, clock, device).edges, NEVER)
    else:
        return None
    return AxisFunctions(basis.panels, basis.inside)


def sampled_courses(
    sketch: Callable[[float], Tensor], edges: Tensor, tolerance: float
) -> AxisFunctions:
    """Those of a vector that depends on time, to a tolerance relative to its size at each time."""
    at, peak = cache(sketch), 0.0

    def vectors(times: Tensor) -> Tensor:
        return torch.stack([*map(at, times.tolist())])

    def allowed(times: Tensor) -> Tensor:
        nonlocal peak
        sizes = vectors(times).abs().amax(1, keepdim=True)
        peak = max(peak, float(sizes.max()))
        return (tolerance * sizes + CANCELLATION * peak) / NOISE_GAIN

    panels = resolved_locally(vectors, allowed, edges, NEVER, len(edges) + MORE_PANELS)
    values = vectors(panels.nodes)
    least = CANCELLATION / tolerance * float(row_norms(values).max())
    scaled = equilibrated(AxisFunctions(panels, values), is_exact=True, least=least)
    _, sizes, right = torch.linalg.svd(scaled, full_matrices=False)
    # What is dropped is spread over all times, and the tolerance holds at each.
    rank = kept_rank(sizes, tolerance / math.sqrt(len(panels.edges)))
    return AxisFunctions(panels, values @ right[:rank].T)


def first_edges(data: Sequence[Datum], region: Region, points: Tensor, random: Random) -> Tensor:
    """Of panels in time that follow the data at some of the (N, d) points, with every jump."""
    clock, edges = region.dim - 1, []
    for datum in data:
        known = seeds(datum, region, clock, points.device)
        fibres, sharpest = _fibres(datum, region, points, random)
        evenly = torch.linspace(
            *region.box[clock], TIMES_TESTED, dtype=points.dtype, device=points.device
        )
        probes = torch.cat([known.probes, sharpest, evenly[1:-1]])
        most = MAX_PANELS + known.extra_panels
        # The first pass only finds the jumps, since it leaves some forty panels around each.
        found = resolve(fibres, Panels(known.edges), probes, AT_A_JUMP, most)[0].edges
        is_bracket = found.diff() <= 2 * NARROWEST * max(found[-1] - found[0], found.abs().max())
        jumps = torch.cat([known.edges, found[:-1][is_bracket], found[1:][is_bracket]]).unique()
        edges.append(resolve(fibres, Panels(jumps), probes, ROUGHLY, most)[0].edges)
    return edges_at(torch.cat(edges), region.box[clock])


def typical_courses(datum: Datum, region: Region, random: Random) -> AxisFunctions:
    """The known courses, or else the datum itself at the few points where it stands out most."""
    if known := known_courses(datum, region, random.device):
        return known
    points = random.inside(region.bounds(random.device)[:-1], TIMES_TESTED)
    panels = Panels(first_edges([datum], region, points, random.fork("fibres")))
    fibres, _ = _fibres(datum, region, points, random.fork("fibres"))
    return AxisFunctions(panels, fibres(panels.nodes))


def in_spans(panels: Panels) -> Panels:
    """The same panels, with time running over [0, 1]."""
    start, stop = panels.interval
    return Panels((panels.edges - start) / (stop - start), panels.order)


def _fibres(
    datum: Datum, region: Region, points: Tensor, random: Random
) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The datum in time at the few points where it stands out most; and the times when it does."""

    def values(sites: Tensor) -> Tensor:
        """A rule's data need not be finite away from its boundary."""
        with np.errstate(all="ignore"):
            return datum.values(sites, torch.ones_like(sites[:, 0]).long()).nan_to_num(0, 0, 0)

    times = random.inside(region.bounds(points.device)[-1:], TIMES_TESTED)
    times = times.repeat(MANY_POINTS // TIMES_TESTED, 1)
    sites = torch.cat([points[random.integers(len(points), len(times))], times], 1)
    seen = values(sites)
    sites = sites[(seen - seen.median()).abs().topk(HIGHEST_KEPT).indices]

    def fibres(times: Tensor) -> Tensor:
        moved = sites.repeat(len(times), 1, 1)
        moved[..., -1] = times[:, None]
        return values(moved.flatten(0, 1)).view(len(times), -1)

    return fibres, torch.cat(
        [sites[:, -1], datum.landmarks(region.box, points.device).points[:, -1]]
    )


def _factors(node: Node, clock: int) -> list[Node] | None:
    """The formulas in t of which a formula is a combination, if there are few."""
    if clock not in node.axes or len(node.axes) == 1:
        return [node if clock in node.axes else number(1)]
    if node.kind not in ("+", "*"):
        return None
    left, right = (_factors(argument, clock) for argument in node.arguments)
    if not (left and right):
        return None
    both = left + right if node.kind == "+" else [*map(product_of, product(left, right))]
    return list(dict.fromkeys(both)) if len(both) <= MAX_RANK else None


def _spanning(table: np.ndarray, device: torch.device) -> Tensor:
    """(times, r) combinations of the rows of a table whose last index is the time."""
    rows = torch.tensor(table, device=device).reshape(-1, table.shape[-1])
    left, sizes, _ = torch.linalg.svd(rows, full_matrices=False)
    return rows.T @ left[:, : kept_rank(sizes, LOSSLESS)]
