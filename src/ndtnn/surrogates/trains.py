"""A surrogate's norm and its truncation, by quadrature. Each face of a region counts alike."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate, mean_roots
from ndtnn.tensors.cores import flip, kept_rank, left_singular, shift_centre
from ndtnn.tensors.quadrature import Panels


class SizedTrain(NamedTuple):
    surrogate: Surrogate
    size: float  # The RMS over the region.
    cut_short: bool = False  # Whether a deadline passed before the bases were resolved.


def balanced(surrogate: Surrogate) -> SizedTrain:
    """The same train with its size spread evenly over the cores, so that none overflows."""
    triangles: dict[int, Tensor] = {}
    growths, carried = [], surrogate.cores[0].new_ones(1, 1)
    for basis, core in zip(surrogate.axes, surrogate.cores, strict=True):
        if id(basis) not in triangles:
            triangles[id(basis)] = torch.linalg.qr(basis.weighted(), mode="r").R
        spread = triangles[id(basis)] @ (carried @ core.flatten(1)).unflatten(1, core.shape[1:])
        carried = torch.linalg.qr(spread.flatten(0, 1), mode="r").R
        growths.append(float(carried.abs().max()))
        if not 0 < growths[-1] < math.inf:
            return SizedTrain(surrogate, growths[-1] and math.inf)
        carried = carried / growths[-1]
    logs = carried.new_tensor(growths).log()
    cores = [core / growth for core, growth in zip(surrogate.cores, growths, strict=True)]
    share = math.exp(logs.mean())
    size = (logs.sum() - math.log(len(surrogate.region.normals)) / 2).exp()
    return SizedTrain(replace(surrogate, cores=[core * share for core in cores]), float(size))


def orthogonal(surrogate: Surrogate) -> Surrogate:
    """The same train in orthonormal bases, with every core but the last orthonormal."""
    changes: dict[int, tuple[AxisBasis, Tensor]] = {}
    axes, cores = [], []
    for basis, core in zip(surrogate.axes, surrogate.cores, strict=True):
        if id(basis) not in changes:
            frame, rest = torch.linalg.qr(basis.weighted())
            inside, ends = frame.split([len(basis.inside), len(basis.ends)])
            inside = inside / mean_roots(basis.panels)
            changes[id(basis)] = AxisBasis(basis.panels, inside, ends), rest
        axes.append(changes[id(basis)][0])
        cores.append(changes[id(basis)][1] @ core)
    for axis in range(len(cores) - 1):
        cores[axis : axis + 2] = shift_centre(*cores[axis : axis + 2])
    return Surrogate(surrogate.region, axes, cores)


def truncated(surrogate: Surrogate, tolerance: float) -> Surrogate:
    """An `orthogonal` train with the smallest ranks within a relative tolerance of it.

    Every core but the first is then orthonormal from the right.
    """
    cores = list(surrogate.cores)
    peak = float(cores[-1].abs().max())
    if not 0 < peak < math.inf:
        return surrogate
    cores[-1], allowed = cores[-1] / peak, tolerance**2
    for axis in range(len(cores) - 1, 0, -1):
        mirrored = flip(cores[axis])
        vectors, values = left_singular(matrix := mirrored.flatten(0, 1))
        rank = kept_rank(values, math.sqrt(allowed / axis))
        # The later bonds may use what this one leaves of its share of the tolerance.
        allowed = max(allowed - float((values[rank:].norm() / values.norm()) ** 2), 0)
        cores[axis] = flip(vectors[:, :rank].unflatten(0, mirrored.shape[:2])).contiguous()
        cores[axis - 1] = cores[axis - 1] @ (matrix.T @ vectors[:, :rank])
    cores[0] = cores[0] * peak
    return replace(surrogate, cores=cores)


def marginals(surrogate: Surrogate) -> list[Tensor]:
    """For each axis, the (n,) integrals of the train's square over the other axes, up to a factor.

    They are given at the axis's nodes, times the quadrature weights.
    """
    surrogate = orthogonal(surrogate)
    carried, shares = surrogate.cores[0].new_ones(1, 1), []
    for basis, core in zip(surrogate.axes[::-1], surrogate.cores[::-1], strict=True):
        core = flip(core @ carried.T)
        core = core / core.abs().max()
        rest = torch.linalg.qr(core.transpose(1, 2).flatten(0, 1), mode="r").R
        shares.append(basis.panels.weights * (basis.inside @ rest.T).square().sum(1))
        carried = torch.linalg.qr(core.flatten(0, 1), mode="r").R
    return shares[::-1]


def continued(
    region: Region, axes: list[AxisBasis], cores: list[Tensor], ends: Tensor
) -> Surrogate:
    """A train that has the given first cores, and is constant along the other axes.

    `ends` is (r, 2). Its first column continues the last core at points that have no face among the
    other axes, and its second at points that have one.
    """
    # The bond index is 1 while the point's face is still to come, and 0 otherwise.
    steps = ends.new_zeros(2, 2, 2)
    steps[0, 0, 0] = steps[1, 0, 1] = steps[1, 1, 0] = 1
    plain, on_face = ends.new_ones(2).diag()
    bases: dict[object, AxisBasis] = {}
    axes, rest = list(axes), [steps] * (region.dim - len(cores))
    for axis in range(len(cores), region.dim):
        key = interval, count = region.box[axis], len(region.ends(axis))
        if key not in bases:
            panels = Panels(ends.new_tensor(interval))
            bases[key] = AxisBasis(panels, plain.repeat(panels.order, 1), on_face.repeat(count, 1))
        axes.append(bases[key])
    rest[0] = torch.tensordot(ends, rest[0], dims=1)
    rest[-1] = rest[-1][..., :1]
    if region.is_volume:  # No face is to come, so the rank is one.
        rest = [rest[0][..., :1], *(core[:1, :, :1] for core in rest[1:])]
    return Surrogate(region, axes, [*cores, *rest])
