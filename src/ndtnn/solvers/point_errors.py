"""A solution's error at single points, from its error in L².

In many dimensions a point has no volume, so what a train has dropped may be far larger there than
it is on average. Dropping more shows how much larger. Points are in unit coordinates.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.problem.domain import Domain
from ndtnn.tensors.cores import (
    as_train,
    change_basis,
    contract,
    flip,
    gather_weight,
    kept_rank,
    left_singular,
)
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

LEVELS = (3, 10, 40, 200)  # Times the error in L²: where the train is cut.
FLATTENING, LEAST_POWER = 0.2, 0.5  # Fitted to exit times from cubes, up to d = 50.
NEAREST_CUTS = 2  # Of those that drop anything; further ones say little.
BLIND = 15  # A single product has nothing to cut. Its error counts up to so many times.
NEIGHBOURS = 16
REACH = 0.15  # Their distance, in sides of the point's box.
NEAR_ZERO = 0.01  # Of the neighbours' values: a smaller one has errors of their size.

Density = Callable[[int, Tensor], Tensor]  # An axis's factor of the weight of a norm.


class Reading(NamedTuple):
    """Each is (N,), for N points."""

    values: Tensor
    sizes: Tensor  # |u| there or, if that is far smaller, at the neighbours.
    ranks: Tensor  # The absolute error that the ranks leave.
    typical: Tensor  # About the absolute error that one of 1 in the norm means,
    crowding: Tensor  # and the factor on that where the elements are short.

    def errors(self, solver: float, rest: float) -> Tensor:
        """The absolute errors. `rest` is that of the data and the operator."""
        shares = ((solver * self.crowding).square() + rest**2).sqrt()
        return self.ranks.hypot(shares * self.typical)


def reading(
    u: Piecewise,
    domain: Domain,
    points: Tensor,
    error: float,
    random: Random,
    density: Density | None = None,
) -> Reading:
    """`error` is the solver's, relative to u's norm under the `density`."""
    values, near = u(points), neighbours(u, points, random)
    around = root_mean_square(u(near.flatten(0, 1)).view(near.shape[:2]))
    sizes = torch.where(values.abs() < NEAR_ZERO * around, around, values.abs())
    is_full = points.shape[1] <= MAX_CELL_DIM
    trains = [] if is_full or not (error or density) else [_Train(it, density) for it in u.parts]
    norm = math.hypot(*(it.norm for it in trains)) if trains else u.norm()
    ranks = torch.zeros_like(values)
    if trains and norm:
        ranks = u.by_cell(
            lambda cell, x: trains[cell].missing(x, error * norm, u.parts[cell](x).abs()), points
        )
    volume = 1 if density else sum(math.prod(b - a for a, b in cell) for cell in u.cells)
    crowding = u.by_cell(lambda cell, x: _crowding(u.parts[cell], domain, x), points)
    return Reading(values, sizes, ranks, sizes.clamp_min(norm / math.sqrt(volume)), crowding)


def lost_below(u: Separated, points: Tensor, error: float, density: Density | None) -> Tensor:
    """The values at the points of what a relative `error` in the norm hides of u."""
    train = _Train(u, density)
    return next(train.cuts(points, [error * train.norm]))[0]


def neighbours(u: Piecewise, points: Tensor, random: Random) -> Tensor:
    """(N, NEIGHBOURS, d) points, each in its own point's cell."""
    steps = REACH * random.normal(NEIGHBOURS, points.shape[1]) / math.sqrt(points.shape[1])

    def around(cell: int, x: Tensor) -> Tensor:
        low, high = x.new_tensor(u.cells[cell]).T
        return (x[:, None] + steps * (high - low)).clamp(low + 1e-14, high - 1e-14)

    return u.by_cell(around, points)


def root_mean_square(values: Tensor) -> Tensor:
    """Over the last index, without overflow or underflow in the squares."""
    peaks = values.abs().amax(-1).clamp_min(torch.finfo(values.dtype).tiny)
    return peaks * (values / peaks[..., None]).square().mean(-1).sqrt()


class _Train:
    """A function as a train that is orthonormal under a density."""

    def __init__(self, u: Separated, density: Density | None) -> None:
        self.grid, self.bases, cores = u.grid, [], []
        for axis, (panels, basis, core) in enumerate(zip(u.grid, u.bases, u.cores, strict=True)):
            weights = panels.weights * (density(axis, panels.nodes) if density else 1)
            frame, rest = torch.linalg.qr(basis * (roots := weights.sqrt()[:, None]))
            self.bases.append(frame / roots)
            cores.append(change_basis(rest, core))
        self.cores = gather_weight(as_train(cores))
        self.cores[0] = self.cores[0] * u.scale
        self.norm = float(root_mean_square(self.cores[0].flatten())) * self.cores[0].numel() ** 0.5

    def cuts(self, points: Tensor, losses: Sequence[float]) -> Iterator[tuple[Tensor, float]]:
        """Cut off up to each of the rising `losses` of the norm, one after another.

        Yields what the values at the points have lost so far, and what the norm has.
        """
        axes = zip(self.grid, self.bases, points.T, strict=True)
        rows = [panels.interpolate(basis, x.contiguous()) for panels, basis, x in axes]
        unit = self.norm or 1
        cores = [self.cores[0] / unit, *self.cores[1:]]
        whole, dropped = contract(rows, cores), 0.0
        for loss in losses:
            share = loss / unit / math.sqrt(len(cores))
            for index in range(len(cores) - 1):
                vectors, sizes = left_singular(matrix := cores[index].flatten(0, 1))
                kept = vectors[:, : (rank := kept_rank(sizes, share))]
                dropped = math.hypot(dropped, float(sizes[rank:].norm()))
                cores[index] = kept.unflatten(0, cores[index].shape[:2])
                cores[index + 1] = torch.tensordot(kept.T @ matrix, cores[index + 1], 1)
            cores, rows = [flip(it) for it in cores[::-1]], rows[::-1]
            yield unit * (whole - contract(rows, cores)), unit * dropped

    def missing(self, points: Tensor, loss: float, sizes: Tensor) -> Tensor:
        """What a `loss` of the norm has taken from values of these sizes.

        A point's error grows like a power of the loss: the first where it is no larger than the
        average one, and a lower one the more it is magnified.
        """
        is_product = max(it.shape[2] for it in self.cores) == 1
        blind = min(len(self.cores) / MAX_CELL_DIM, BLIND) * is_product
        found = [blind * loss * (sizes / self.norm).clamp_min(1).nan_to_num()]
        for change, dropped in self.cuts(points, [level * loss for level in LEVELS]):
            if dropped > loss > 0:
                magnified = change.abs() / sizes.clamp_min(self.norm) * (self.norm / dropped)
                power = (1 - FLATTENING * magnified.clamp_min(1).log()).clamp_min(LEAST_POWER)
                share = (loss / math.hypot(loss, dropped)) ** power
                found.append(change.abs() * share / (1 - share))
            if len(found) > NEAREST_CUTS:
                break
        return torch.stack(found).amax(0)


def _crowding(u: Separated, domain: Domain, points: Tensor) -> Tensor:
    """Each element leaves about the same error in L², so a short one leaves more at its points.

    That is not so deep in a box, where elements are short only for the sake of a corner in line.
    In a corner of few dimensions the axes' factors multiply. In many, their errors add up.
    """
    low, high = points.new_tensor(domain.unit_boxes).unbind(2)
    depths = torch.minimum(points[:, None] - low, high - points[:, None]).amin(2).amax(1)
    squares = []
    for panels, x in zip(u.grid, points.T, strict=True):
        lengths = panels.edges.diff()
        own = lengths[torch.searchsorted(panels.edges[1:-1].contiguous(), x.contiguous())]
        squares.append((lengths.mean() / own.maximum(depths / 3)).clamp_min(1))
    stacked = torch.stack(squares)
    return (stacked.prod(0) if domain.dim <= MAX_CELL_DIM else stacked.sum(0) / MAX_CELL_DIM).sqrt()
