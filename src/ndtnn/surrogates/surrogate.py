"""A datum in separated form, and the check of it on points that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.problem.data import Datum
from ndtnn.surrogates.region import Region, Sites
from ndtnn.tensors.cores import contract
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random

CHECK_POINTS = 4096
CHECK_POINTS_A_FACE = 16


class AxisBasis(NamedTuple):
    """m functions of one axis: at the nodes of `panels`, and on the region's faces across it.

    The faces count as further points of the axis, so one train holds the data of them all.
    """

    panels: Panels
    inside: Tensor  # (n, m)
    ends: Tensor  # (len(region.ends(axis)), m)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """The cores, contracted with their bases, in the problem's own coordinates."""

    region: Region
    axes: list[AxisBasis]
    cores: list[Tensor]

    def __call__(self, sites: Sites) -> Tensor:
        return contract((self._basis_at(axis, sites) for axis in range(len(self.axes))), self.cores)

    def _basis_at(self, axis: int, sites: Sites) -> Tensor:
        basis = self.axes[axis]
        values = basis.panels.interpolate(basis.inside, sites.points[:, axis])
        for normal, row in zip(self.region.ends(axis), basis.ends, strict=True):
            values[sites.normals == normal] = row
        return values


class Fit(NamedTuple):
    """A surrogate, with its relative RMS error on fresh points and the datum's RMS size.

    `caveat` says why that error may mean little, in words that follow the datum's name.
    """

    surrogate: Surrogate
    method: str
    error: float
    size: float
    caveat: str = ""

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Fit":
        box, normals, axes, cores, *report = state
        bases = [AxisBasis(Panels(edges, order), *values) for edges, order, *values in axes]
        return cls(Surrogate(Region(box, normals), bases, cores), *report)

    def state(self) -> list[Any]:
        region = self.surrogate.region
        axes = [
            (it.panels.edges, it.panels.order, it.inside, it.ends) for it in self.surrogate.axes
        ]
        return [region.box, region.normals, axes, self.surrogate.cores, *self[1:]]


def rms(values: Tensor) -> float:
    """The root mean square, without overflow or underflow in the squares."""
    peak = float(values.abs().max())
    return peak * float((values / peak).square().mean().sqrt()) if peak else 0.0


def relative_error(misfit: Tensor, values: Tensor) -> float:
    size = rms(values)
    return rms(misfit) / size if size else float(misfit.any())


def check(
    surrogate: Surrogate, datum: Datum, grid: Sequence[Panels], method: str, random: Random
) -> tuple[Fit, Sites]:
    """Measure a surrogate's error. Also return the points of the check, worst first.

    Half the points are uniform. The rest are uniform over the *panels* of `grid`, which crowd
    where the datum is sharp, and are weighted so that the estimate is still that of the L² error.
    """
    region = surrogate.region
    count = max(CHECK_POINTS, CHECK_POINTS_A_FACE * len(region.normals))
    sites = region.sample(count, random)
    crowding = sites.points.new_ones(count)
    for axis, panels in enumerate(grid):
        widths, free = panels.edges.diff(), sites.normals.abs() != axis + 1
        chosen = random.integers(len(widths), count)
        moved = free & (torch.arange(count, device=random.device) >= count // 2)
        sites.points[moved, axis] = (panels.edges[chosen] + widths[chosen] * random.uniform(count))[
            moved
        ]
        density = widths.mean() / widths[panels.find(sites.points[:, axis])]
        crowding = crowding * torch.where(free, density, 1.0)
    weights = (2 / (1 + crowding)).sqrt()
    values = datum(*sites)
    misfit = (surrogate(sites) - values).nan_to_num(nan=torch.inf) * weights
    error = relative_error(misfit, values * weights) if misfit.isfinite().all() else torch.inf
    fit = Fit(surrogate, method, error, rms(values * weights))
    return fit, sites.take(misfit.abs().argsort(descending=True))
