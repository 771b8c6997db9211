"""Data that are sums of products, taken as they are."""

from dataclasses import replace

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.chains import Factor, Layer
from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.rounding import rounding_bound
from ndtnn.problem.formula.tree import Node, number
from ndtnn.surrogates.caveats import with_grace
from ndtnn.surrogates.local_panels import resolved_locally
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.seeds import Seeds, seeds
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.surrogates.trains import Sized, balanced, orthogonal, truncated
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.quadrature import Interval, Panels

MAX_PANELS = 4096
RESOLUTION = 1e-13
SMALL_RANK = 8  # Larger trains may have states that depend on each other, and are rounded.
LOSSLESS = 1e-14
CANCELLED = 2e-15


def separate_exactly(
    datum: Datum, region: Region, device: torch.device, deadline: Deadline
) -> Sized | None:
    """The datum as a train whose bases are its own factors; None if it is no sum of products."""
    layers = datum.products(region.normals, region.dim)
    if layers is None:
        return None
    if not all(layers):
        return zero(region, device)
    probes, deadline = datum.landmarks(region.box, device).points, with_grace(deadline)
    bases: dict[object, tuple[AxisBasis, dict[Factor, int]]] = {}
    axes, cores, cut_short = [], [], False
    for axis, layer in enumerate(layers):
        factors = {factor: i for i, factor in enumerate(dict.fromkeys(it[2] for it in layer))}
        interval, sides = region.box[axis], region.sides(axis)
        if (key := (frozenset(factors), interval, sides, region.is_time(axis))) not in bases:
            start = seeds(datum, region, axis, device)
            if region.is_time(axis):
                basis = _to_local_size([*factors], start.edges, deadline)
            else:
                basis = _basis([*factors], interval, sides, start, probes[:, axis], deadline)
                if region.is_steep:
                    basis = _to_local_size([*factors], basis.panels.edges, deadline)
            bases[key] = basis, factors
            cut_short |= deadline.passed and any(it.node.axes for it in factors)
        axes.append(bases[key][0])
        cores.append(_core(layer, bases[key][1], device))
    train = balanced(Surrogate(region, axes, cores))
    if _cancels(train):
        return zero(region, device)
    # Rounding is relative to the peak, and would drown the places at which a datum is small.
    is_large = max(len(core) for core in cores) > SMALL_RANK
    if is_large and not (region.is_timed or region.is_steep) and 0 < train.size < torch.inf:
        train = balanced(truncated(orthogonal(train.surrogate), LOSSLESS))
    return train._replace(cut_short=cut_short)


def constant_on(region: Region, device: torch.device, value: float = 1.0) -> Surrogate:
    train = separate_exactly(Formula("", number(value)), region, device, NEVER)
    assert train
    return train.surrogate


def zero(region: Region, device: torch.device) -> Sized:
    bases: dict[object, AxisBasis] = {}
    axes, one = [], torch.ones(1, 1, 1, dtype=torch.float64, device=device)
    for axis, interval in enumerate(region.box):
        if (key := (interval, region.sides(axis))) not in bases:
            panels = Panels(one.new_tensor(interval))
            bases[key] = AxisBasis(
                panels, one.new_ones(panels.order, 1), one.new_zeros(len(key[1]), 1)
            )
        axes.append(bases[key])
    return Sized(Surrogate(region, axes, [0 * one, *[one] * (region.dim - 1)]), 0.0)


def _core(layer: Layer, places: dict[Factor, int], device: torch.device) -> Tensor:
    entries = [(source, places[factor], target) for source, target, factor in layer]
    indices = tuple(zip(*entries, strict=True))
    core = torch.zeros([1 + max(it) for it in indices], dtype=torch.float64, device=device)
    core[indices] = core.new_tensor(list(layer.values()))
    return core


def _basis(
    factors: list[Factor],
    interval: Interval,
    sides: tuple[int, ...],
    start: Seeds,
    probes: Tensor,
    deadline: Deadline,
) -> AxisBasis:
    def values(x: Tensor, side: int = 0) -> Tensor:
        columns = [_at(it, x) if it.side == side else torch.zeros_like(x) for it in factors]
        return torch.stack(columns, dim=1)

    panels, probes = Panels(start.edges), torch.cat([probes, start.probes])
    if any(it.node.axes and not it.side for it in factors):
        units = _units(factors, values(torch.cat([panels.nodes, probes])))
        most = max(MAX_PANELS, 2 * len(start.edges))
        panels, _ = resolve(lambda x: values(x) / units, panels, probes, RESOLUTION, most, deadline)
    inside = values(panels.nodes)
    ends = [values(probes.new_tensor([interval[side > 0]]), side) for side in sides]
    return AxisBasis(panels, inside, torch.cat([inside[:0], *ends]))


def _to_local_size(factors: list[Factor], edges: Tensor, deadline: Deadline) -> AxisBasis:
    def values(t: Tensor) -> Tensor:
        return torch.stack([_at(factor, t) for factor in factors], dim=1)

    def rounding(t: Tensor) -> Tensor:
        return torch.stack([rounding_bound(it.node, t, it.order) for it in factors], dim=1)

    panels = resolved_locally(values, rounding, edges, deadline)
    inside = values(panels.nodes)
    return AxisBasis(panels, inside, inside[:0])


def _units(factors: list[Factor], values: Tensor) -> Tensor:
    """Each factor's size, from (N, m) values: a small one may meet large ones on other axes.

    Derivatives share their formula's unit, since theirs may be all rounding.
    """
    peaks: dict[Node, float] = {}
    for factor, peak in zip(factors, values.abs().amax(0).tolist(), strict=True):
        peaks[factor.node] = max(peaks.get(factor.node, 0), peak)
    return values.new_tensor([peaks[it.node] or 1 for it in factors])


def _at(factor: Factor, x: Tensor) -> Tensor:
    jet = differentiate(factor.node, x[:, None], factor.order)
    return [jet.value, jet.first.get(0, 0), jet.second.get(0, 0)][factor.order] + 0 * x


def _cancels(train: Sized) -> bool:
    """Whether the products leave only their rounding, as a harmonic function's Laplacian does."""
    surrogate = train.surrogate
    if all(core.numel() == 1 for core in surrogate.cores):
        return False
    sizes = {
        id(it): AxisBasis(it.panels, it.inside.abs(), it.ends.abs())
        for it in {id(it): it for it in surrogate.axes}.values()
    }
    axes, cores = [sizes[id(it)] for it in surrogate.axes], [it.abs() for it in surrogate.cores]
    return train.size < CANCELLED * balanced(replace(surrogate, axes=axes, cores=cores)).size
