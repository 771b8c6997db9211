"""A datum in separated form, with what is known of its error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.surrogates.region import Region, Sites
from ndtnn.tensors.cores import contract
from ndtnn.tensors.quadrature import Panels, interpolated


class AxisBasis(NamedTuple):
    """m functions of one axis: at the nodes of `panels`, and on the region's faces across it.

    The faces count as further points of the axis, so one train holds the data of them all.
    """

    panels: Panels
    inside: Tensor  # (n, m)
    ends: Tensor  # (len(region.ends(axis)), m)

    def weighted(self) -> Tensor:
        """Rows whose squares sum to the mean square along the axis plus the squares at its ends."""
        return torch.cat([self.inside * mean_roots(self.panels), self.ends])


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A tensor train for a datum on a region, in the problem's own coordinates."""

    region: Region
    axes: list[AxisBasis]
    cores: list[Tensor]

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Surrogate":
        box, normals, axes, cores = state
        bases = [AxisBasis(Panels(edges, order), *values) for edges, order, *values in axes]
        return cls(Region(box, normals), bases, cores)

    def state(self) -> list[Any]:
        axes = [(panels.edges, panels.order, inside, ends) for panels, inside, ends in self.axes]
        return [self.region.box, self.region.normals, axes, self.cores]

    def to(self, device: torch.device) -> "Surrogate":
        axes = [
            AxisBasis(
                Panels(panels.edges.to(device), panels.order), inside.to(device), ends.to(device)
            )
            for panels, inside, ends in self.axes
        ]
        return Surrogate(self.region, axes, [core.to(device) for core in self.cores])

    def __call__(self, sites: Sites) -> Tensor:
        return contract(self._bases_at(sites), self.cores)

    def _bases_at(self, sites: Sites) -> Iterator[Tensor]:
        grid, insides, ends = zip(*self.axes, strict=True)
        for axis, values in enumerate(interpolated(grid, insides, sites.points)):
            for normal, row in zip(self.region.ends(axis), ends[axis], strict=True):
                values[sites.normals == normal] = row
            yield values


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
        return cls(Surrogate.from_state(state[:4]), *state[4:])

    def state(self) -> list[Any]:
        return [*self.surrogate.state(), *self[1:]]


def mean_roots(panels: Panels) -> Tensor:
    """(n, 1) square roots of the weights that take a mean over the nodes."""
    return (panels.weights / panels.weights.sum()).sqrt()[:, None]


def rms(values: Tensor) -> float:
    """The root mean square, without overflow or underflow in the squares."""
    peak = float(values.abs().max())
    return peak * float((values / peak).square().mean().sqrt()) if peak else 0.0


def relative_error(misfit: Tensor, values: Tensor) -> float:
    size = rms(values)
    return rms(misfit) / size if size else float(misfit.any())
