"""Points in the axes on one side of a core, and the interpolation of a source between them."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.formats.train.cross.regions import RegionAxis
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import advance, flip, is_train, transfer
from ndtnn.tensors.separated import Separated

SAMPLES = 8  # Random points of each set. They show what its pivots miss.


class Extension(NamedTuple):
    """How a set of n pivots grows by an axis with q nodes, into one of n′."""

    frame: Tensor  # (n, q, n′): the new orthonormal functions, in the old ones and at the nodes.
    parents: Tensor  # (n′ + SAMPLES,): each new point is an old one,
    places: Tensor  # and a node.


class IndexSet:
    """n pivots and then the samples, in some first or last axes of a region.

    A source is interpolated at the pivots by n orthonormal functions of those axes, whose span
    holds the train's own r functions of them.
    """

    values: Tensor  # (points, n): the orthonormal functions at the points.
    trial: Tensor  # (points, r): the train's functions there.
    loads: Tensor  # (r, n): the orthonormal functions' loads on the train's.
    previous: "IndexSet | None" = None  # Any set but the empty one extends this one,
    axis: RegionAxis  # by this axis,
    extension: Extension  # in this way.

    def __init__(self, values: Tensor, trial: Tensor, loads: Tensor) -> None:
        self.values, self.trial, self.loads = values, trial, loads
        self.count = values.shape[1]
        self._folds: dict[Hashable, Tensor] = {}

    @classmethod
    def empty(cls, like: Tensor) -> "IndexSet":
        """That of no axes."""
        ones = like.new_ones(1 + SAMPLES, 1)
        return cls(ones, ones, ones[:1])

    def extended(self, axis: RegionAxis, core: Tensor, extension: Extension) -> "IndexSet":
        """By an axis, on which the train has this (r, m, r′) core."""
        frame, parents, places = extension
        values = (self.values[parents][:, None] @ frame[:, places].transpose(0, 1))[:, 0]
        trial = advance(self.trial[parents], axis.trial[places], core)
        longer = IndexSet(values, trial, _tested(self.loads, axis, core, frame))
        longer.previous, longer.axis, longer.extension = self, axis, extension
        return longer

    def sketched(self, carried: Tensor, core: Tensor, noise: Tensor) -> Tensor:
        """`loads` on functions that have noise on one axis, from those of the previous set."""
        assert self.previous
        axis, frame = self.axis, self.extension.frame
        return _tested(carried, axis, core, frame) + _tested(
            self.previous.loads, axis, noise, frame
        )

    @cached_property
    def inverse(self) -> Tensor:
        """(n, n): values at the pivots -> coefficients of the orthonormal functions."""
        rows = self.values[: self.count]
        sizes = rows.norm(dim=1)  # In many dimensions they span many orders of magnitude.
        return torch.linalg.inv_ex(rows / sizes[:, None]).inverse / sizes

    @cached_property
    def test(self) -> Tensor:
        """(r, n): values at the pivots -> loads."""
        return self.loads @ self.inverse

    @cached_property
    def weights(self) -> Tensor:
        """(n,): those of a quadrature at the pivots."""

        def step(integrals: Tensor, own: IndexSet) -> Tensor:
            return integrals @ (own.axis.nodes.weights @ own.extension.frame)

        return self._folded("weights", step)[0] @ self.inverse

    @cached_property
    def points(self) -> Tensor:
        """(points, axes), in the order in which the axes have joined."""

        def step(points: Tensor, own: IndexSet) -> Tensor:
            _, parents, places = own.extension
            return torch.cat([points[parents], own.axis.nodes.points[places, None]], 1)

        return self._folded("points", step, 1 + SAMPLES)[:, 1:]

    def partial_products(self, function: Separated, is_turned: bool) -> Tensor:
        """(points, rank): those of a function's cores. If `is_turned`, the last axes' are meant."""

        def step(partial: Tensor, own: IndexSet) -> Tensor:
            _, parents, places = own.extension
            basis, core = factor_of(function, own.axis, is_turned)
            return advance(partial[parents], basis[places], core)

        return self._folded(function, step, 1 + SAMPLES)

    def tested(self, v: Separated, is_turned: bool) -> Tensor:
        """(rank, n): as `test`, for the partial products of any train."""

        def step(loads: Tensor, own: IndexSet) -> Tensor:
            return transfer(loads, tested_core(v, own.axis, is_turned), own.extension.frame)

        return self._folded(("tested", v), step) @ self.inverse

    def smoothing(self, width: float, target: "IndexSet") -> Tensor:
        """(target's points, n): values at the pivots -> their convolution with γ_width."""
        pending, own, other = [], self, target
        while own.previous and other.previous and (width, other) not in own._folds:
            pending.append((own, other))
            own, other = own.previous, other.previous
        found = own._folds.get((width, other), other.values)
        for own, other in pending[::-1]:
            _, parents, places = other.extension
            along = own.axis.smoothing(width, other.axis)
            found = advance(found[parents], along[places], own.extension.frame)
            own._folds[width, other] = found
        return found @ self.inverse

    def _folded(
        self, key: Hashable, step: Callable[[Tensor, "IndexSet"], Tensor], rows: int = 1
    ) -> Tensor:
        """Take a column of ones through all the axes. Each set remembers its own result."""
        pending, own = [], self
        while own.previous and key not in own._folds:
            pending.append(own)
            own = own.previous
        found = own._folds.get(key, self.values.new_ones(rows, 1))
        for own in pending[::-1]:
            found = own._folds[key] = step(found, own)
        return found


def factor_of(function: Separated, axis: RegionAxis, is_turned: bool) -> tuple[Tensor, Tensor]:
    """A function's basis at the nodes of an axis, and its train core there."""
    number, core = axis.nodes.axis, function.cores[axis.nodes.axis]
    if not is_train(core):
        core = torch.diag_embed(core).transpose(0, 1)
        core = core.sum(0, keepdim=True) if number == 0 else core
        core = core.sum(2, keepdim=True) if number + 1 == len(function.cores) else core
    basis = AxisFunctions(function.grid[number], function.bases[number])
    return axis.nodes.trial(basis), flip(core) if is_turned else core


def tested_core(v: Separated, axis: RegionAxis, is_turned: bool) -> Tensor:
    """(r, q, r′): a train's core on an axis, integrated against the load of each node's value."""
    number = axis.nodes.axis
    core = axis.nodes.test(v.axis_functions[number]).T @ v.cores[number]
    return flip(core) if is_turned else core


def _tested(loads: Tensor, axis: RegionAxis, core: Tensor, frame: Tensor) -> Tensor:
    return transfer(loads, axis.test.T @ core, frame)
