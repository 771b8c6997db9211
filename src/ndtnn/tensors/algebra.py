"""Sums, rounding, inner products and distances of separated functions on one grid."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import (
    as_train,
    change_basis,
    is_train,
    kept_rank,
    kronecker,
    left_singular,
    right_orthogonalised,
    shift_centre,
    transfer,
)
from ndtnn.tensors.measure import measured_under, present_density
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated

# ‖u‖² − 2⟨u, v⟩ + ‖v‖² loses half the digits: below this share of ‖u‖² it is not trusted.
TRUSTED_SQUARE = 1e-11


def add(u: Separated, v: Separated) -> Separated:
    """u + v as a train whose ranks are the sums of theirs."""
    scale = max(abs(u.scale), abs(v.scale)) or 1.0
    first, second = as_train(u.cores), as_train(v.cores)
    first[0], second[0] = first[0] * (u.scale / scale), second[0] * (v.scale / scale)
    cores = []
    for a, b in zip(first, second, strict=True):
        core = a.new_zeros([i + j for i, j in zip(a.shape, b.shape, strict=True)])
        rows, size, columns = a.shape
        core[:rows, :size, :columns], core[rows:, size:, columns:] = a, b
        cores.append(core)
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    bases = [torch.cat(pair, dim=1) for pair in zip(u.bases, v.bases, strict=True)]
    return Separated(u.grid, bases, cores, scale)


def plus_constant(u: Separated, constant: float) -> Separated:
    """u + c. A sum of products stays a sum of products, with one more term."""
    one = Separated.one(u.grid).times(constant)
    if is_train(u.cores[0]):
        return add(u, one)
    first = torch.block_diag(u.scale * u.cores[0], constant * one.cores[0])
    cores = [first, *map(torch.block_diag, u.cores[1:], one.cores[1:])]
    bases = [torch.cat(pair, dim=1) for pair in zip(u.bases, one.bases, strict=True)]
    return Separated(u.grid, bases, cores)


def pointwise_product(u: Separated, v: Separated) -> Separated:
    """u · v on u's box, as a train whose ranks and bases are the products of theirs."""
    u, v, grid, bases = u.thinned(), v.thinned(), [], []
    for a, b in zip(u.axis_functions, v.axis_functions, strict=True):
        edges = a.panels.merged(b.panels, a.interval).edges
        grid.append(panels := Panels(edges, a.panels.order + b.panels.order - 1))
        bases.append((a.on(panels)[:, :, None] * b.on(panels)[:, None]).flatten(1))
    cores = [*map(kronecker, as_train(u.cores), as_train(v.cores))]
    return Separated(grid, bases, cores, u.scale * v.scale).thinned()


def normalised(u: Separated) -> Separated:
    """u as an orthogonal train of norm one, with ‖u‖ as its scale. Nothing is truncated."""
    u = u.orthonormalised(present_density())
    cores = right_orthogonalised(as_train(u.cores))
    peak = float(cores[0].abs().max())
    cores[0] = cores[0] / peak if peak else torch.ones_like(cores[0])
    norm = float(cores[0].norm())
    cores[0] = cores[0] * (math.copysign(1, u.scale) / norm)
    return replace(u, cores=cores, scale=abs(u.scale) * peak * norm)


def rounded(
    u: Separated,
    tolerance: float,
    losses: list[float] | None = None,
    contents: list[AxisFunctions] | None = None,
) -> Separated:
    """A normalised train within tolerance·‖u‖ of u, with small ranks and bases.

    The norms of the parts that are dropped are appended to `losses`, and the `axis_content`, to
    within the tolerance, to `contents`.
    """

    def dominant(matrix: Tensor) -> tuple[Tensor, Tensor]:
        vectors, values = left_singular(matrix)
        rank = kept_rank(values, share)
        if losses is not None and rank < len(values):
            losses.append(u.scale * float(values[rank:].norm()))
        return vectors[:, :rank], values[:rank]

    u = normalised(u)
    bases, cores = list(u.bases), list(u.cores)
    share = tolerance / math.sqrt(2 * len(cores))
    for axis in range(len(cores)):
        kept, sizes = dominant(cores[axis].transpose(0, 1).flatten(1))
        bases[axis], cores[axis] = bases[axis] @ kept, change_basis(kept.T, cores[axis])
        if contents is not None:
            contents.append(AxisFunctions(u.grid[axis], bases[axis] * sizes))
        if axis + 1 < len(cores):
            kept, _ = dominant(matrix := cores[axis].flatten(0, 1))
            cores[axis] = kept.unflatten(0, cores[axis].shape[:2])
            cores[axis + 1] = torch.tensordot(kept.T @ matrix, cores[axis + 1], dims=1)
    return replace(u, bases=bases, cores=cores)


def rounded_evenly(u: Separated, tolerance: float) -> Separated:
    """`rounded`, with short panels counted as if they had the mean length.

    In L² alone, a panel of length 1e-8 in a corner could take any value.
    """
    grid = []
    for panels in u.grid:
        widths = panels.edges.diff()
        edges = torch.nn.functional.pad(widths.clamp_min(widths.mean()).cumsum(0), (1, 0))
        grid.append(Panels(edges, panels.order))
    density = present_density()
    with measured_under(density and (lambda axis, _: density(axis, u.grid[axis]))):
        evenly = rounded(replace(u, grid=grid), tolerance)
    return normalised(replace(evenly, grid=u.grid))


def total(
    parts: Sequence[Separated], tolerance: float, losses: list[float] | None = None
) -> Separated:
    """The sum of the parts, added in pairs and rounded as it grows."""
    if len(parts) == 1:
        return rounded(parts[0], tolerance, losses)
    halves = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    first, second = (h[0] if len(h) == 1 else total(h, tolerance, losses) for h in halves)
    return rounded(add(first, second), tolerance, losses)


def axis_content(u: Separated) -> list[AxisFunctions]:
    """For each axis, the left singular functions of u/‖u‖ along it, times the singular values."""
    u = normalised(u)
    cores, contents = list(u.cores), []
    for axis, basis in enumerate(u.bases):
        vectors, values = left_singular(cores[axis].transpose(0, 1).flatten(1))
        contents.append(AxisFunctions(u.grid[axis], basis @ (vectors * values)))
        if axis + 1 < len(cores):
            cores[axis : axis + 2] = shift_centre(*cores[axis : axis + 2])
    return contents


def inner(u: Separated, v: Separated) -> float:
    """∫ u v."""
    overlap = u.cores[0].new_ones(1, 1)
    for axis, core in enumerate(u.cores):
        overlap = transfer(overlap, core, _dual(u, v, axis))
    return float(overlap.sum()) * u.scale * v.scale


def sobolev_inners(u: Separated, v: Separated, extents: Sequence[float]) -> tuple[float, float]:
    """∫ u v and ∫ ∇u·∇v, where a unit step along grid axis i is `extents[i]` long."""
    of_values = u.cores[0].new_ones(1, 1)
    of_gradients = torch.zeros_like(of_values)
    for axis, (panels, core) in enumerate(zip(u.grid, u.cores, strict=True)):
        left = panels.differentiate(u.bases[axis])
        right = left if v is u else panels.differentiate(v.bases[axis])
        stiffness = (left.T * (panels.weights / extents[axis] ** 2)) @ right
        dual = _dual(u, v, axis)
        of_gradients = transfer(of_gradients, core, dual)
        of_gradients += transfer(of_values, core, change_basis(stiffness, v.cores[axis]))
        of_values = transfer(of_values, core, dual)
    return float(of_values.sum()) * u.scale * v.scale, float(of_gradients.sum()) * u.scale * v.scale


def norm(u: Separated) -> float:
    if present_density():
        return normalised(u).scale
    unit = replace(u, scale=1.0)
    return abs(u.scale) * math.sqrt(max(inner(unit, unit), 0))


def distance(u: Separated, v: Separated) -> float:
    """‖u − v‖, accurate even where u and v nearly agree."""
    if present_density():
        return norm(add(u, v.times(-1)))
    unit = max(abs(u.scale), abs(v.scale)) or 1.0
    u, v = u.times(1 / unit), v.times(1 / unit)
    size = inner(v, v)
    square = size + inner(u, u) - 2 * inner(u, v)
    return unit * math.sqrt(square if square > TRUSTED_SQUARE * size else _square_by_parts(u, v))


def sobolev_sizes(u: Separated, extents: Sequence[float]) -> tuple[float, float]:
    """‖u‖ and ‖∇u‖."""
    unit = replace(u, scale=1.0)
    of_values, of_gradients = sobolev_inners(unit, unit, extents)
    return abs(u.scale) * math.sqrt(max(of_values, 0)), abs(u.scale) * math.sqrt(
        max(of_gradients, 0)
    )


def sobolev_distances(
    u: Separated, v: Separated, extents: Sequence[float], sizes: tuple[float, float]
) -> tuple[float, float]:
    """‖u − v‖ and ‖∇(u − v)‖, given v's `sobolev_sizes`."""
    unit = max(abs(u.scale), abs(v.scale)) or 1.0
    u, v = u.times(1 / unit), v.times(1 / unit)
    terms = zip(sobolev_inners(u, u, extents), sobolev_inners(u, v, extents), sizes, strict=True)
    of_values, of_gradients = (own - 2 * mixed + (size / unit) ** 2 for own, mixed, size in terms)
    if of_values > TRUSTED_SQUARE * (sizes[0] / unit) ** 2:
        return unit * math.sqrt(of_values), unit * math.sqrt(max(of_gradients, 0))
    return sobolev_sizes(normalised(add(u, v.times(-1))).times(unit), extents)


def _square_by_parts(u: Separated, v: Separated) -> float:
    """‖u − v‖² without cancellation.

    Axis by axis, u is projected onto v's left-orthonormal functions. The parts that the projections
    leave out are orthogonal to each other, so their squares add up.
    """
    u, v = normalised(u), v.orthonormalised()
    frames, overlap, square = as_train(v.cores), u.cores[0].new_full((1, 1), u.scale), 0.0
    for axis, (panels, core) in enumerate(zip(u.grid, u.cores, strict=True)):
        shared = (v.bases[axis].T * panels.weights) @ u.bases[axis]
        outside = (u.bases[axis] - v.bases[axis] @ shared) * panels.weights.sqrt()[:, None]
        core = torch.tensordot(overlap, core, dims=1)
        square += float(change_basis(torch.linalg.qr(outside, mode="r").R, core).square().sum())
        core = change_basis(shared, core).flatten(0, 1)
        if axis + 1 < len(frames):
            frames[axis : axis + 2] = shift_centre(*frames[axis : axis + 2])
            overlap = frames[axis].flatten(0, 1).T @ core
        else:
            overlap = core.new_full((1, 1), v.scale)
        square += float((core - frames[axis].flatten(0, 1) @ overlap).square().sum())
    return square


def _dual(u: Separated, v: Separated, axis: int) -> Tensor:
    """v's core, times the Gram matrix between u's basis and v's."""
    return change_basis((u.bases[axis].T * u.grid[axis].weights) @ v.bases[axis], v.cores[axis])
