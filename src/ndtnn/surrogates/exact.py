"""Data that are sums of products, written as trains with no approximation but interpolation."""

from dataclasses import replace

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.factor_trains import FactorCore, FormulaFactor
from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.rounding import rounding_bound
from ndtnn.problem.formula.tree import Node, number
from ndtnn.surrogates.caveats import with_grace
from ndtnn.surrogates.local_panels import resolved_locally
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.seeds import Seeds, seeds
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate
from ndtnn.surrogates.trains import SizedTrain, balanced, orthogonal, truncated
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.precision import LOSSLESS, NOISE, ROUNDOFF
from ndtnn.tensors.quadrature import Interval, Panels

MAX_PANELS = 4096
SMALL_RANK = 8  # A train of higher rank may have linearly dependent bond indices, and is rounded.


def separate_exactly(
    datum: Datum, region: Region, device: torch.device, deadline: Deadline
) -> SizedTrain | None:
    """The datum as a train whose bases are its own factors; None if it is no sum of products."""
    factor_cores = datum.products(region.normals, region.dim)
    if factor_cores is None:
        return None
    if not all(factor_cores):
        return zero(region, device)
    probes, deadline = datum.landmarks(region.box, device).points, with_grace(deadline)
    bases: dict[object, tuple[AxisBasis, dict[FormulaFactor, int]]] = {}
    axes, cores, cut_short = [], [], False
    for axis, entries in enumerate(factor_cores):
        factors = {factor: i for i, factor in enumerate(dict.fromkeys(f for *_, f in entries))}
        interval, sides = region.box[axis], region.sides(axis)
        if (key := (frozenset(factors), interval, sides, region.is_time(axis))) not in bases:
            start = seeds(datum, region, axis, device)
            if region.is_time(axis):
                basis = local_basis([*factors], start.edges, deadline)
            else:
                basis = _basis([*factors], interval, sides, start, probes[:, axis], deadline)
                if region.is_steep:
                    basis = local_basis([*factors], basis.panels.edges, deadline)
            bases[key] = basis, factors
            cut_short |= deadline.passed and any(factor.node.axes for factor in factors)
        axes.append(bases[key][0])
        cores.append(_core(entries, bases[key][1], device))
    train = balanced(Surrogate(region, axes, cores))
    if _cancels(train):
        return zero(region, device)
    # Rounding is relative to the peak, and would drown the places at which a datum is small.
    is_large = max(len(core) for core in cores) > SMALL_RANK
    if (
        is_large
        and not (region.is_timed or region.is_steep or region.density)
        and 0 < train.size < torch.inf
    ):
        train = balanced(truncated(orthogonal(train.surrogate), LOSSLESS))
    return train._replace(cut_short=cut_short)


def constant_on(region: Region, device: torch.device, value: float = 1.0) -> Surrogate:
    train = separate_exactly(Formula("", number(value)), region, device, NEVER)
    assert train
    return train.surrogate


def zero(region: Region, device: torch.device) -> SizedTrain:
    bases: dict[object, AxisBasis] = {}
    axes, one = [], torch.ones(1, 1, 1, dtype=torch.float64, device=device)
    for axis, interval in enumerate(region.box):
        if (key := (interval, region.sides(axis))) not in bases:
            panels = Panels(one.new_tensor(interval))
            ends = one.new_zeros(len(region.sides(axis)), 1)
            bases[key] = AxisBasis(panels, one.new_ones(panels.order, 1), ends)
        axes.append(bases[key])
    return SizedTrain(Surrogate(region, axes, [0 * one, *[one] * (region.dim - 1)]), 0.0)


def _core(entries: FactorCore, columns: dict[FormulaFactor, int], device: torch.device) -> Tensor:
    """The dense (r, m, r′) core, where `columns` numbers the axis's m factors."""
    indices = tuple(zip(*((s, columns[factor], t) for s, t, factor in entries), strict=True))
    core = torch.zeros([1 + max(index) for index in indices], dtype=torch.float64, device=device)
    core[indices] = core.new_tensor(list(entries.values()))
    return core


def _basis(
    factors: list[FormulaFactor],
    interval: Interval,
    sides: tuple[int, ...],
    start: Seeds,
    probes: Tensor,
    deadline: Deadline,
) -> AxisBasis:
    """The factors of one axis, on panels that resolve each relative to its largest value."""

    def values(x: Tensor, side: int = 0) -> Tensor:
        columns = [_at(f, x) if f.side == side else torch.zeros_like(x) for f in factors]
        return torch.stack(columns, dim=1)

    panels, probes = Panels(start.edges), torch.cat([probes, start.probes])
    if any(factor.node.axes and not factor.side for factor in factors):
        units = _units(factors, values(torch.cat([panels.nodes, probes])))
        most = max(MAX_PANELS, 2 * len(start.edges))
        panels, _ = resolve(lambda x: values(x) / units, panels, probes, NOISE, most, deadline)
    inside = values(panels.nodes)
    ends = [values(probes.new_tensor([interval[side > 0]]), side) for side in sides]
    return AxisBasis(panels, inside, torch.cat([inside[:0], *ends]))


def local_basis(factors: list[FormulaFactor], edges: Tensor, deadline: Deadline) -> AxisBasis:
    """The same, on panels that resolve each factor relative to its size on that panel."""

    def values(t: Tensor) -> Tensor:
        return torch.stack([_at(factor, t) for factor in factors], dim=1)

    def rounding(t: Tensor) -> Tensor:
        return torch.stack([rounding_bound(f.node, t, f.order) for f in factors], dim=1)

    panels = resolved_locally(values, rounding, edges, deadline)
    inside = values(panels.nodes)
    return AxisBasis(panels, inside, inside[:0])


def _units(factors: list[FormulaFactor], values: Tensor) -> Tensor:
    """Each factor's size, from (N, m) values.

    A small factor is resolved to its own size, since large ones on other axes may multiply it. A
    derivative takes the size of its formula, since its own values may be nothing but rounding
    error.
    """
    peaks: dict[Node, float] = {}
    for factor, peak in zip(factors, values.abs().amax(0).tolist(), strict=True):
        peaks[factor.node] = max(peaks.get(factor.node, 0), peak)
    return values.new_tensor([peaks[factor.node] or 1 for factor in factors])


def _at(factor: FormulaFactor, x: Tensor) -> Tensor:
    jet = differentiate(factor.node, x[:, None], factor.order)
    return [jet.value, jet.first.get(0, 0), jet.second.get(0, 0)][factor.order] + 0 * x


def _cancels(train: SizedTrain) -> bool:
    """Whether the products leave only their rounding, as a harmonic function's Laplacian does."""
    surrogate = train.surrogate
    if all(core.numel() == 1 for core in surrogate.cores):
        return False
    distinct = {id(basis): basis for basis in surrogate.axes}
    sizes = {key: AxisBasis(b.panels, b.inside.abs(), b.ends.abs()) for key, b in distinct.items()}
    axes = [sizes[id(basis)] for basis in surrogate.axes]
    cores = [core.abs() for core in surrogate.cores]
    return train.size < ROUNDOFF * balanced(replace(surrogate, axes=axes, cores=cores)).size
