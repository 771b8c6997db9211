"""Sampling a datum at points joined from a beginning, a place on one axis, and an ending."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.formula.cuts import LEFT, RIGHT, Cuts
from ndtnn.surrogates.region import Region

POINTS_AT_ONCE = 2**14
ENTRIES_AT_ONCE = 2**20  # Points times axes.
VALUES_AT_ONCE = 2**17
TWO_FACES = 2**30  # The normal of a beginning on an edge, where the train is zero.


class Halves(NamedTuple):
    """N points' parts on one side of an axis. Normals are 0 where the face is not in that part."""

    normals: Tensor  # (N,)
    memory: Tensor  # (m, C, N): what the sampler keeps of their coordinates.

    def take(self, index: Tensor | slice) -> "Halves":
        return Halves(self.normals[index], self.memory[..., index])

    def joined(self, other: "Halves") -> "Halves":
        return Halves(*(torch.cat(pair, dim=-1) for pair in zip(self, other, strict=True)))


class Places(NamedTuple):
    """(N,) coordinates on one axis, with the normals of those that stand for a face."""

    x: Tensor
    normals: Tensor


class NotFiniteError(Exception):
    """A cut formula gave no number. Only its value at the whole point can tell if that is right."""


class Sampler:
    """Keeps the coordinates themselves, so it serves any datum, at O(d) a sample."""

    def __init__(self, datum: Datum, region: Region, deadline: Deadline) -> None:
        self.datum, self.region, self.deadline = datum, region, deadline

    def special_normals(self) -> list[int]:
        """The faces on which the datum may differ from all the others."""
        return [] if self.region.is_volume else list(self.region.normals)

    def blank(self, like: Tensor) -> Halves:
        return Halves(like.new_zeros(len(like), dtype=torch.int64), like.new_zeros(0, 1, len(like)))

    def extend(self, axis: int, left: Halves, places: Places) -> Halves:
        return Halves(_with_face(left, places), torch.cat([left.memory, places.x[None, None]]))

    def endings(self, points: Tensor, normals: Tensor, twins: Tensor) -> Callable[[int], Halves]:
        """Each axis's endings of (N, d) points, where (d, N) `normals` has their faces after it.

        A point that changes its face has a twin, with its coordinates and never a face.
        """

        def after(axis: int) -> Halves:
            placed = self.region.place(points, normals[axis]).points
            return Halves(normals[axis], placed.T[axis + 1 :, None])

        return after

    def block(self, axis: int, left: Halves, places: Places, right: Halves) -> Tensor:
        """(B, n, E) values at every combination; zero where that is not in the region."""
        left = Halves(left.normals[:, None, None], left.memory[..., None, None])
        places = Places(places.x.view(1, -1, 1), places.normals.view(1, -1, 1))
        count = max(1, VALUES_AT_ONCE // (len(left.normals) * places.x.numel()))
        chunks = zip(right.normals.split(count), right.memory.split(count, dim=-1), strict=True)
        parts = [Halves(normals, memory[:, :, None, None]) for normals, memory in chunks]
        return torch.cat([self._values(axis, left, places, part) for part in parts], dim=2)

    def lines(self, axis: int, left: Halves, x: Tensor, right: Halves) -> Tensor:
        """(n, K) values along the lines through K pairs of halves."""
        left, right = (Halves(it.normals, it.memory[:, :, None]) for it in (left, right))
        places = Places(x[:, None], left.normals.new_zeros(len(x), 1))
        return self._values(axis, left, places, right)

    def watch(self) -> None:
        if self.deadline.passed:
            raise OutOfTimeError

    def _valid(self, left: Tensor, here: Tensor, right: Tensor) -> Tensor:
        faces = left.sign().abs() + (left >= TWO_FACES) + here.sign().abs() + right.sign().abs()
        return faces == int(not self.region.is_volume)

    def _values(self, axis: int, left: Halves, places: Places, right: Halves) -> Tensor:
        valid = self._valid(left.normals, places.normals, right.normals)
        normals = left.normals + places.normals + right.normals
        parts = left.memory[:, 0], places.x[None], right.memory[:, 0]
        spread = [it.movedim(0, -1).contiguous().expand(*valid.shape, -1) for it in parts]
        values = places.x.new_zeros(valid.shape)
        for rows in valid.nonzero().split(min(POINTS_AT_ONCE, ENTRIES_AT_ONCE // self.region.dim)):
            self.watch()
            index = rows.unbind(1)
            values[index] = self.datum(torch.cat([it[index] for it in spread], 1), normals[index])
        return values


class FormulaSampler(Sampler):
    """Keeps a formula's partial sums and products, at O(1) a sample."""

    FEW_FACES = 32

    def __init__(self, formula: Formula, cuts: Cuts, region: Region, deadline: Deadline) -> None:
        super().__init__(formula, region, deadline)
        self.formula, self.cuts = formula, cuts

    def special_normals(self) -> list[int]:
        if len(self.region.normals) <= self.FEW_FACES:
            return super().special_normals()
        return [n for i in self.cuts.unusual_axes() for n in self.region.ends(i)][: self.FEW_FACES]

    def blank(self, like: Tensor) -> Halves:
        return super().blank(like)._replace(memory=self.cuts.blank(like))

    def extend(self, axis: int, left: Halves, places: Places) -> Halves:
        sides = places.normals.sign().to(places.x.dtype)
        memory = self.cuts.advance(LEFT, axis, left.memory, places.x, sides)
        return Halves(_with_face(left, places), memory)

    def endings(self, points: Tensor, normals: Tensor, twins: Tensor) -> Callable[[int], Halves]:
        memories = [self.cuts.blank(points[:, 0])]
        axes = torch.arange(2, self.region.dim + 1, device=points.device)[:, None]
        sides = (normals[:-1].sign() * (normals[:-1].abs() == axes)).to(points.dtype)
        low, high = points.new_tensor(self.region.box)[1:].split(1, dim=1)
        x = torch.where(sides == 0, points.T[1:], torch.where(sides > 0, high, low))
        for axis in range(self.region.dim - 1, 0, -1):
            self.watch()
            memory, own = memories[-1], sides[axis - 1]
            if self.region.ends(axis):
                memory = torch.where(own == 0, memory, memory[..., twins])
            memories.append(self.cuts.advance(RIGHT, axis, memory, x[axis - 1], own))
        return lambda axis: Halves(normals[axis], memories[-1 - axis])

    def _values(self, axis: int, left: Halves, places: Places, right: Halves) -> Tensor:
        self.watch()
        sides = places.normals.sign().to(places.x.dtype)
        values = self.formula.of_jet(
            self.cuts.jet(axis, left.memory, places.x, sides, right.memory)
        )
        if self.region.is_volume:
            values = torch.broadcast_tensors(values, left.normals, places.x, right.normals)[0]
        else:
            values = values.where(self._valid(left.normals, places.normals, right.normals), 0)
        if not values.sum().isfinite():
            raise NotFiniteError
        return values


def _with_face(left: Halves, places: Places) -> Tensor:
    return (left.normals + places.normals).masked_fill(
        left.normals * places.normals != 0, TWO_FACES
    )
