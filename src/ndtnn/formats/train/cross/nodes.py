"""The nodes of one core: on each region, (left points) × (the axis's nodes) × (right points)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.formats.train.cross.index_sets import IndexSet, factor_of, tested_core
from ndtnn.formats.train.cross.regions import RegionAxis, SourceRegion
from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.linalg.nodes import Nodes
from ndtnn.tensors.cores import added
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True, eq=False)
class Fibres:
    """Those of one region. If the sweep `is_turned`, the left points lie in the last axes.

    Values are (k, left points, q, right points). Only those at the pivots enter an integral.
    """

    region: SourceRegion
    left: IndexSet
    axis: RegionAxis
    right: IndexSet
    is_turned: bool
    has_samples: bool = False
    right_test: Tensor | None = None  # For loads on other functions than the train's.

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        left, right = (
            len(s.values) if self.has_samples else s.count for s in (self.left, self.right)
        )
        return left, len(self.axis.trial), right

    def points(self) -> Tensor:
        rows, count, columns = self.shape
        parts = (
            self.left.points[:rows, None, None],
            self.axis.nodes.points[None, :, None, None],
            self.right.points[None, None, :columns].flip(-1),
        )
        points = torch.cat([part.expand(rows, count, columns, -1) for part in parts], -1)
        return (points.flip(-1) if self.is_turned else points).flatten(0, 2)

    def values(self, cores: Tensor) -> Tensor:
        rows, _, columns = self.shape
        return product(self.left.trial[:rows], self.axis.trial, self.right.trial[:columns], cores)

    def values_of(self, function: Piecewise) -> Tensor:
        part, (rows, _, columns) = self.region.part_of(function), self.shape
        left = self.left.partial_products(part, self.is_turned)[:rows]
        right = self.right.partial_products(part, not self.is_turned)[:columns]
        basis, core = factor_of(part, self.axis, self.is_turned)
        return part.scale * product(left, basis, right, core[None])

    def load(self, values: Tensor) -> Tensor:
        right = self.right.test if self.right_test is None else self.right_test
        return product(self.left.test, self.axis.test, right, self.at_pivots(values))

    def tested(self, values: Tensor, v: Separated) -> Tensor:
        left, right = self.left.tested(v, self.is_turned), self.right.tested(v, not self.is_turned)
        weights = left.T @ (tested_core(v, self.axis, self.is_turned) @ right).flatten(1)
        scale = math.prod(self.axis.nodes.equation.domain.extents, start=v.scale)
        return scale * self.at_pivots(values).flatten(1) @ weights.flatten()

    def integral(self, values: Tensor) -> Tensor:
        along = self.at_pivots(values) @ self.right.weights @ self.axis.nodes.weights
        return along @ self.left.weights

    def smoothed(self, values: Tensor, width: float, target: "Fibres") -> Tensor:
        rows, _, columns = target.shape
        left = self.left.smoothing(width, target.left)[:rows]
        right = self.right.smoothing(width, target.right)[:columns]
        return product(left, self.axis.smoothing(width, target.axis), right, self.at_pivots(values))

    def damping(self, slopes: Tensor) -> LocalOperator:
        """About −∂(load)/∂(core) where these slopes fall, as one product that is not negative."""
        falls = -self.at_pivots(slopes)[0].clamp_max(0)
        mean = falls.mean().clamp_min(torch.finfo(falls.dtype).tiny)
        left, right = (
            _positive_part((side.test * (means / mean)) @ side.trial[: side.count])
            for side, means in ((self.left, falls.mean((1, 2))), (self.right, falls.mean((0, 1))))
        )
        middle = (self.axis.test * falls.mean((0, 2))) @ self.axis.trial
        return LocalOperator(left[None], middle[None], right[None])

    def at_pivots(self, values: Tensor) -> Tensor:
        return values[:, : self.left.count, :, : self.right.count]


class CoreNodes(Nodes):
    """The fibres of several regions, one after another.

    `cores` takes a pencil's (k, n) vectors to (k, r, m, r′), and `loads` goes back.
    """

    def __init__(
        self,
        fibres: Sequence[Fibres],
        cores: Callable[[Tensor], Tensor],
        loads: Callable[[Tensor], Tensor],
    ) -> None:
        self.fibres, self.cores, self.loads = fibres, cores, loads
        self.stiffness = fibres[0].axis.nodes.equation.stiffness
        self.sizes = [rows * count * columns for rows, count, columns in (f.shape for f in fibres)]

    def points(self) -> Tensor:
        return torch.cat([fibres.points() for fibres in self.fibres])

    def values(self, block: Tensor) -> Tensor:
        cores = self.cores(block)
        return _together([fibres.values(cores) for fibres in self.fibres])

    def values_of(self, function: Piecewise) -> Tensor:
        return _together([fibres.values_of(function) for fibres in self.fibres])[0]

    def load(self, values: Tensor) -> Tensor:
        return (
            self.loads(added(own.load(part) for own, part in self.apart(values))) / self.stiffness
        )

    def tested(self, values: Tensor, v: Separated) -> Tensor:
        return added(own.tested(part, v) for own, part in self.apart(values))

    def integral(self, values: Tensor) -> Tensor:
        return added(own.integral(part) for own, part in self.apart(values))

    def smoothed(self, values: Tensor, width: float, target: Nodes) -> Tensor:
        assert isinstance(target, CoreNodes)
        parts = self.apart(values)
        return _together(
            [added(own.smoothed(part, width, to) for own, part in parts) for to in target.fibres]
        )

    def damping(self, slopes: Tensor) -> list[LocalOperator]:
        return [own.damping(part) for own, part in self.apart(slopes[None] / self.stiffness)]

    def apart(self, values: Tensor) -> list[tuple[Fibres, Tensor]]:
        pairs = zip(self.fibres, values.split(self.sizes, 1), strict=True)
        return [(fibres, part.unflatten(1, fibres.shape)) for fibres, part in pairs]


def product(left: Tensor, middle: Tensor, right: Tensor, cores: Tensor) -> Tensor:
    """Apply a matrix to each of the last three indices of (k, r, m, r′) cores."""
    lines = cores.mT.contiguous() @ middle.T  # One large product is quicker than many thin ones.
    cores = lines.mT @ right.T
    return (left @ cores.flatten(2)).unflatten(2, cores.shape[2:])


def _positive_part(matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * values.clamp_min(0)) @ vectors.T


def _together(parts: list[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1) if parts[1:] else parts[0].flatten(1)
