"""Samples of a datum, and the TNN fitted to them as a surrogate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.errors import InputError
from ndtnn.models.carrier import series_basis
from ndtnn.problem.data import Samples
from ndtnn.problem.domain import Domain
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import AxisBasis, Surrogate, relative_error
from ndtnn.tensors.cores import contract
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

MIN_ROWS = 4
MAX_TRAINING_ROWS = 50_000
NEAR = 0.25  # Of the extent. Rows further outside the domain are left out.
ON_FACE = 1e-5  # Of the extent. Tables round their coordinates, so rows so near are on the face.


class SampleSet(NamedTuple):
    points: Tensor  # (N, d)
    values: Tensor  # (N,)

    def take(self, rows: Tensor | slice) -> "SampleSet":
        return SampleSet(self.points[rows], self.values[rows])


class Series(NamedTuple):
    """A fitted TNN, as product cores over the Legendre polynomials of the unit box."""

    cores: list[Tensor]

    def error(self, samples: SampleSet) -> float:
        axes = zip(samples.points.T, self.cores, strict=True)
        values = contract((series_basis(t, len(core)) for t, core in axes), self.cores)
        error = relative_error(values - samples.values, samples.values)
        return error if math.isfinite(error) else math.inf

    def surrogate(self, bounds: Tensor, region: Region) -> Surrogate:
        """The TNN on a box or one face, where `to_unit` with these bounds gave its coordinates."""
        remaining, axes, cores = list(self.cores), [], []
        like = remaining[0]
        for axis, (low, high) in enumerate(region.box):
            width = (high - low) / (1 + len(like) // 6)
            panels = Panels.covering((low, high), width, 16, like.device)
            if region.varies(axis):
                cores.append(remaining.pop(0))
                t = (panels.nodes - bounds[axis, 0]) / (bounds[axis, 1] - bounds[axis, 0])
                inside = series_basis(t, len(cores[-1]))
                axes.append(AxisBasis(panels, inside, inside[:0]))
            else:
                cores.append(like if region.dim == 1 else torch.ones_like(like[:1]))
                inside = like.new_zeros(len(panels.nodes), 1)
                axes.append(AxisBasis(panels, inside, like.new_ones(1, 1)))
        return Surrogate(region, axes, cores)


def to_unit(points: Tensor, bounds: Tensor, region: Region) -> Tensor:
    """The coordinates along which the region extends, scaled from the bounds to [0, 1]."""
    free = [axis for axis in range(region.dim) if region.varies(axis)]
    return (points[:, free] - bounds[free, 0]) / (bounds[free, 1] - bounds[free, 0])


def table_rows(
    table: Samples, region: Region, domain: Domain, device: torch.device
) -> tuple[SampleSet, Tensor]:
    """The rows in and near the domain, or in one face's plane, and (d, 2) bounds to fit them in."""
    rows = SampleSet(*(torch.tensor(a, device=device) for a in (table.points, table.values)))
    rows = rows.take(((domain.to_unit(rows.points) - 0.5).abs() <= 0.5 + NEAR).all(1))
    place, free = "in the domain", [axis for axis in range(region.dim) if region.varies(axis)]
    if not region.is_volume:
        place, axis = f"on the face {region}", abs(region.normals[0]) - 1
        offsets = rows.points[:, axis] - region.position(region.normals[0])
        rows = rows.take(offsets.abs() <= ON_FACE * domain.extents[axis])
    if len(rows.values) < (least := MIN_ROWS if free else 1):
        raise InputError(
            f"{table.name} has {len(rows.values)} rows {place}; give at least {least}, "
            "in the domain's units"
        )
    for axis in free:
        (low, high), distinct = region.box[axis], rows.points[:, axis].unique()
        start, stop = float(distinct[0]), float(distinct[-1])
        if max(start - low, high - stop) > bare_share(len(distinct)) * domain.extents[axis]:
            raise InputError(
                f"{table.name} covers x{axis + 1} from {start:g} to {stop:g} {place}, "
                f"but values are needed from {low:g} to {high:g}; "
                "add rows, or check the columns' order and units"
            )
    hull = torch.cat([rows.points, rows.points.new_tensor(domain.bounds).T])
    return rows, torch.stack([hull.amin(0), hull.amax(0)], dim=1)


def bare_share(distinct: int) -> float:
    """Of an axis, at each end: N random points leave about 1/N, and cell centres half a cell."""
    return min(NEAR, max(0.05, 8 / distinct))


def split_rows(samples: SampleSet, random: Random) -> tuple[SampleSet, SampleSet]:
    """Hold out a tenth of the rows. Sorting first makes the choice independent of their order."""
    order = samples.values.argsort(stable=True)
    for coordinates in samples.points.round(decimals=9).T:
        order = order[coordinates[order].argsort(stable=True)]
    order = order[random.permutation(len(order))]
    held = min(math.ceil(len(order) / 10), MAX_TRAINING_ROWS // 10)
    return samples.take(order[held : held + MAX_TRAINING_ROWS]), samples.take(order[:held])
