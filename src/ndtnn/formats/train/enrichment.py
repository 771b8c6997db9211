"""New directions for a solution that needs more rank."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.ranks import Bond, resized
from ndtnn.clock import Deadline
from ndtnn.formats.train.preconditioners import FastDiagonal
from ndtnn.formats.train.sites import Environment, Site
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.cores import (
    Householder,
    flip,
    is_train,
    right_orthogonalised,
    shares,
    shift_centre_back,
)
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.random import Random

COPIES = 12  # Of the cores, that a sweep holds at once.
BLOCK_COPIES = 60  # Of the one core that counts several functions.
NEARLY_ORTHOGONAL = 0.9  # Gram–Schmidt loses no digits on unit vectors that keep such a length.


class RankLimit(NamedTuple):
    """The most rank for each of the `trains` of a sum.

    Memory limits the product of a core's two ranks. Many modes need a high rank on the side of the
    centre that has more axes, and a low one on the other.
    """

    product: int
    dim: int
    trains: int
    max_rank: int

    def beside(self, other: int) -> int:
        """For one bond of a core whose other bond has this rank."""
        return min(self.product // other // self.trains or 1, self.max_rank)

    @property
    def uniform(self) -> int:
        """For all bonds at once. Only inner cores have two."""
        return self.beside(math.isqrt(self.product) if self.dim > 2 else 1)


def affordable_ranks(mesh: Sequence[Elements], device: torch.device, count: int) -> int:
    """The greatest product of a core's ranks that fits in memory, with `count` functions."""
    copies = COPIES * len(mesh) + BLOCK_COPIES * count
    return max(1, int(available_bytes(device) / (8 * copies * max(map(size, mesh)))))


def split(
    core: Tensor, room: int, allowed: float, most: int, norm: float | None = None
) -> tuple[Bond, Tensor, Tensor]:
    """An (r, m, k) core as an orthonormal one of the rank that matters, times a matrix of weights.

    The next core has `room` for so much rank. `allowed` is relative to `norm`, or to the core.
    """
    factors = Householder(core.flatten(0, 1))
    left, values, right = torch.linalg.svd(factors.triangle, full_matrices=False)
    full = min(core.shape[:2].numel(), room)
    relative = (values / norm).tolist() if norm else shares(values.square())
    bond = resized(relative, allowed, min(full, most))
    kept = slice(bond.kept)
    return (
        bond._replace(unseen=0.0) if len(values) >= full else bond,
        factors.times(left[:, kept]).contiguous().view(*core.shape[:2], -1),
        values[kept, None] * right[kept],
    )


def sketches(
    sweepers: Sequence[Sweeper],
    random: Random,
    smoothed: Callable[[int, Tensor], Tensor],
    deadline: Deadline,
) -> list[list[Environment]]:
    """For each core and each sweeper, the environment after it, tested against random functions.

    Each function is the train's own frame with one core, on any axis, replaced by `smoothed` noise.
    So the residual shows in it what the frames lack, also where that ties together axes that lie
    far apart. Once the deadline has passed, there are none.
    """
    cores = sweepers[0].cores
    empty = Environment(*map(torch.zeros_like, Environment.empty(cores[0])))
    found = [[empty] * len(sweepers)]
    for index in range(len(cores) - 1, 0, -1):
        if deadline.passed:
            return []
        noise = flip(smoothed(index, random.normal(*cores[index].shape))).contiguous()
        core = flip(cores[index]).contiguous()
        found.append(
            [
                sweeper.mirrored[-1 - index].extend_sketch(
                    sweeper.after[index], sketch, core, noise
                )
                for sweeper, sketch in zip(sweepers, found[-1], strict=True)
            ]
        )
    return found[::-1]


def sketched_residual(
    site: Site, before: Environment, sketch: Environment, core: Tensor, weights: Tensor
) -> Tensor:
    """The (r, m, r′) residual of the core core · weights, tested against the `sketch` after it."""
    residual = site.load.opened(before.load).flatten(0, 1) @ sketch.load.T
    for image, after in zip(site.images(before, core), weights @ sketch.operator.mT, strict=True):
        residual.addmm_(image.flatten(0, 1), after, alpha=-1)
    return residual.unflatten(0, core.shape[:2])


def along_the_residual(
    factors: tuple[Tensor, Tensor], count: int, residual: Tensor, precondition: FastDiagonal
) -> tuple[Tensor, Tensor]:
    """Widen an orthonormal (r, m, k) core by the `count` columns that a residual asks for.

    The `factors` are that core and a matrix of weights, whose product stays the same.
    """
    if not count:
        return factors
    frame, residual = factors[0].flatten(0, 1), precondition.on_columns(residual).flatten(0, 1)
    residual = residual.addmm_(frame, frame.T @ residual, alpha=-1)
    leading = torch.linalg.eigh(residual.T @ residual).eigenvectors[:, -count:]
    return widened(factors, residual @ leading)


def widened(factors: tuple[Tensor, Tensor], columns: Tensor) -> tuple[Tensor, Tensor]:
    """The same factors, with a core that also spans these (r·m, j) columns."""
    (core, weights), frame = factors, factors[0].flatten(0, 1)
    fresh = _orthogonal_to(frame, columns)
    wider = torch.cat([frame, fresh], 1).unflatten(0, core.shape[:2])
    return wider, torch.nn.functional.pad(weights, (0, 0, 0, fresh.shape[1]))


def _orthogonal_to(frame: Tensor, columns: Tensor) -> Tensor:
    """Orthonormal columns, as many as given if there is room, that with the frame span those."""
    units = columns / columns.norm(dim=0)
    fresh, triangle = torch.linalg.qr(units.addmm_(frame, frame.T @ units, alpha=-1))
    if triangle.diagonal().abs().min() > NEARLY_ORTHOGONAL:
        return fresh
    # QR of the frame and the new columns together stays orthogonal where those lack rank.
    return torch.linalg.qr(torch.cat([frame, columns], 1)).Q[:, frame.shape[1] :]


def columns(block: Tensor) -> Tensor:
    """(k, r, m, r′) -> (r, m, k·r′)."""
    return block.permute(1, 2, 0, 3).flatten(2)


def passed_on(weights: Tensor, following: Tensor, count: int) -> Tensor:
    """(R, k·r′) weights and the next core -> the next (k, R, m′, r″) block."""
    return torch.tensordot(weights.unflatten(1, (count, -1)).transpose(0, 1), following, 1)


def with_rank(space: Space, cores: list[Tensor], rank: int, random: Random) -> list[Tensor]:
    """A network's cores with room for `rank` terms, the first being the orthogonality centre.

    The new directions are random and smooth. They carry no weight until a sweep gives them some.
    """
    if not is_train(cores[0]):
        first, *rest = cores
        first = torch.nn.functional.pad(first, (0, max(0, rank - first.shape[1])))
        axes = zip(space.axes[1:], rest, strict=True)
        return right_orthogonalised([first, *(_widened(*axis, rank, random) for axis in axes)])
    cores = list(cores)
    for axis in range(len(cores) - 1, 0, -1):
        core = _widened(space.axes[axis], flip(cores[axis]), rank, random)
        previous = flip(cores[axis - 1])
        previous = torch.nn.functional.pad(previous, (0, 0, 0, 0, 0, core.shape[2] - len(previous)))
        cores[axis - 1 : axis + 1] = shift_centre_back(flip(previous), flip(core))
    return cores


def _widened(eigenbasis: Eigenbasis, core: Tensor, rank: int, random: Random) -> Tensor:
    fresh = random.normal(*core.shape[:-1], max(0, rank - core.shape[-1]))
    ordinals = torch.arange(1, core.shape[-2] + 1, device=core.device, dtype=core.dtype)
    return torch.cat([core, fresh * eigenbasis.softness[:, None] / ordinals[:, None]], dim=-1)
