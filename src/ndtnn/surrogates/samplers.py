"""Evaluating a datum at points that are joined from a left and a right partial multi-index.

For axis k, a left multi-index fixes x_1 … x_{k−1} and a right one fixes x_{k+1} … x_d. The datum as
a function of x_k, between one of each, is a fibre.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.problem.data import POINTS_AT_ONCE, Datum, Formula
from ndtnn.problem.formula.cuts import LEFT, RIGHT, Cuts
from ndtnn.surrogates.region import Region
from ndtnn.tensors.memory import ENTRIES_BETWEEN_CHECKS

VALUES_AT_ONCE = 2**17  # A formula's value needs many temporary arrays, so its batches are small.
TWO_FACES = 2**30  # Stands for the normal of a left multi-index on two faces: the train is 0 there.


class MultiIndices(NamedTuple):
    """N partial multi-indices: the coordinates of N points on one side of an axis."""

    normals: Tensor  # (N,): the point's face, or 0 if that face is not across one of these axes.
    summary: Tensor  # (m, C, N): what the sampler keeps of their coordinates.

    def take(self, index: Tensor | slice) -> "MultiIndices":
        return MultiIndices(self.normals[index], self.summary[..., index])

    def joined(self, other: "MultiIndices") -> "MultiIndices":
        return MultiIndices(*(torch.cat(pair, dim=-1) for pair in zip(self, other, strict=True)))


class AxisPoints(NamedTuple):
    """(N,) coordinates on one axis, with the normals of those that stand for a face."""

    x: Tensor
    normals: Tensor


class NotFiniteError(Exception):
    """A formula's partial sums or products overflowed, though its value may be finite."""


class Sampler:
    """Serves any datum, at O(d) a value: a multi-index's summary is its coordinates."""

    def __init__(self, datum: Datum, region: Region, deadline: Deadline) -> None:
        self.datum, self.region, self.deadline = datum, region, deadline

    def special_normals(self) -> list[int]:
        """The faces on which the datum may differ from all the others."""
        return [] if self.region.is_volume else list(self.region.normals)

    def signature(self, axis: int) -> Hashable:
        """Equal for axes that are known to enter the datum in the same way."""
        return axis

    def empty(self, like: Tensor) -> MultiIndices:
        """One multi-index over no axes for each entry of `like`."""
        normals = like.new_zeros(len(like), dtype=torch.int64)
        return MultiIndices(normals, like.new_zeros(0, 1, len(like)))

    def extend(self, axis: int, left: MultiIndices, middle: AxisPoints) -> MultiIndices:
        """Append one point of the axis to each left multi-index."""
        summary = torch.cat([left.summary, middle.x[None, None]])
        return MultiIndices(_with_face(left, middle), summary)

    def right_indices(
        self, points: Tensor, normals: Tensor, twins: Tensor
    ) -> Callable[[int], MultiIndices]:
        """A map from an axis to the right multi-indices of (N, d) points.

        `normals` is (d, N): each point's face among the axes after each axis, or 0. Where that face
        changes from axis to axis, `twins` numbers a point with the same coordinates and no face.
        """

        def after(axis: int) -> MultiIndices:
            placed = self.region.place(points, normals[axis]).points
            return MultiIndices(normals[axis], placed.T[axis + 1 :, None])

        return after

    def block(
        self, axis: int, left: MultiIndices, middle: AxisPoints, right: MultiIndices
    ) -> Tensor:
        """(L, n, R) values at every combination; zero where the point is not in the region."""
        left = MultiIndices(left.normals[:, None, None], left.summary[..., None, None])
        middle = AxisPoints(middle.x.view(1, -1, 1), middle.normals.view(1, -1, 1))
        count = max(1, VALUES_AT_ONCE // (len(left.normals) * middle.x.numel()))
        chunks = zip(right.normals.split(count), right.summary.split(count, dim=-1), strict=True)
        parts = [MultiIndices(normals, summary[:, :, None, None]) for normals, summary in chunks]
        return torch.cat([self._values(axis, left, middle, part) for part in parts], dim=2)

    def fibres(self, axis: int, left: MultiIndices, x: Tensor, right: MultiIndices) -> Tensor:
        """(n, K) values of the fibres through K pairs of multi-indices, at n coordinates x."""
        left, right = (side._replace(summary=side.summary[:, :, None]) for side in (left, right))
        middle = AxisPoints(x[:, None], left.normals.new_zeros(len(x), 1))
        return self._values(axis, left, middle, right)

    def check_deadline(self) -> None:
        if self.deadline.passed:
            raise OutOfTimeError

    def _valid(self, left: Tensor, here: Tensor, right: Tensor) -> Tensor:
        """Whether a point is in the region: on no face for a volume, and else on exactly one."""
        faces = left.sign().abs() + (left >= TWO_FACES) + here.sign().abs() + right.sign().abs()
        return faces == int(not self.region.is_volume)

    def _values(
        self, axis: int, left: MultiIndices, middle: AxisPoints, right: MultiIndices
    ) -> Tensor:
        valid = self._valid(left.normals, middle.normals, right.normals)
        normals = left.normals + middle.normals + right.normals
        parts = left.summary[:, 0], middle.x[None], right.summary[:, 0]
        spread = [part.movedim(0, -1).contiguous().expand(*valid.shape, -1) for part in parts]
        values, datum_at = middle.x.new_zeros(valid.shape), self.datum.on_product(parts)
        count = min(POINTS_AT_ONCE, ENTRIES_BETWEEN_CHECKS // self.region.dim)
        for rows in valid.nonzero().split(count):
            self.check_deadline()
            index = rows.unbind(1)
            points = torch.cat([part[index] for part in spread], 1)
            values[index] = datum_at(index)(points, normals[index])
        return values


class FormulaSampler(Sampler):
    """Serves a formula at O(1) a value: the summary holds its partial sums and products."""

    FEW_FACES = 32  # Each special face costs samples at every axis.

    def __init__(self, formula: Formula, cuts: Cuts, region: Region, deadline: Deadline) -> None:
        super().__init__(formula, region, deadline)
        self.formula, self.cuts = formula, cuts

    def special_normals(self) -> list[int]:
        if len(self.region.normals) <= self.FEW_FACES:
            return super().special_normals()
        return [n for i in self.cuts.unusual_axes() for n in self.region.ends(i)][: self.FEW_FACES]

    def signature(self, axis: int) -> Hashable:
        return self.cuts.signature(axis), self.region.box[axis], self.region.sides(axis)

    def empty(self, like: Tensor) -> MultiIndices:
        return super().empty(like)._replace(summary=self.cuts.blank(like))

    def extend(self, axis: int, left: MultiIndices, middle: AxisPoints) -> MultiIndices:
        sides = middle.normals.sign().to(middle.x.dtype)
        summary = self.cuts.advance(LEFT, axis, left.summary, middle.x, sides)
        return MultiIndices(_with_face(left, middle), summary)

    def right_indices(
        self, points: Tensor, normals: Tensor, twins: Tensor
    ) -> Callable[[int], MultiIndices]:
        summaries = [self.cuts.blank(points[:, 0])]
        axes = torch.arange(2, self.region.dim + 1, device=points.device)[:, None]
        sides = (normals[:-1].sign() * (normals[:-1].abs() == axes)).to(points.dtype)
        low, high = points.new_tensor(self.region.box)[1:].split(1, dim=1)
        x = torch.where(sides == 0, points.T[1:], torch.where(sides > 0, high, low))
        for axis in range(self.region.dim - 1, 0, -1):
            self.check_deadline()
            summary, own = summaries[-1], sides[axis - 1]
            if self.region.ends(axis):
                summary = torch.where(own == 0, summary, summary[..., twins])
            summaries.append(self.cuts.advance(RIGHT, axis, summary, x[axis - 1], own))
        return lambda axis: MultiIndices(normals[axis], summaries[-1 - axis])

    def _values(
        self, axis: int, left: MultiIndices, middle: AxisPoints, right: MultiIndices
    ) -> Tensor:
        self.check_deadline()
        sides = middle.normals.sign().to(middle.x.dtype)
        jet = self.cuts.jet(axis, left.summary, middle.x, sides, right.summary)
        values = self.formula.of_jet(jet)
        if self.region.is_volume:
            values = torch.broadcast_tensors(values, left.normals, middle.x, right.normals)[0]
        else:
            values = values.where(self._valid(left.normals, middle.normals, right.normals), 0)
        if not values.sum().isfinite():
            raise NotFiniteError
        return values


def _with_face(left: MultiIndices, middle: AxisPoints) -> Tensor:
    has_two = left.normals * middle.normals != 0
    return (left.normals + middle.normals).masked_fill(has_two, TWO_FACES)
