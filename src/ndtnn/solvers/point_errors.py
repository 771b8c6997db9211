"""Estimating a solution's error at single points from its error in L².

In many dimensions a train's truncation error may be far larger at one point than on average.
Truncating the train further, and watching the point's value, shows how much larger. Points are in
unit coordinates.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.problem.domain import Domain
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.algebra import norm as norm_of
from ndtnn.tensors.cores import (
    as_train,
    contract,
    flip,
    kept_rank,
    left_singular,
    right_orthogonalised,
)
from ndtnn.tensors.measure import Density
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import SAME_EDGE, alike_runs, interpolated
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

# The train is truncated to these multiples of its L² error. Only the first TRUNCATIONS_USED that
# drop anything are used, since coarser ones say little about the actual error.
LOSS_MULTIPLES, TRUNCATIONS_USED = (3, 10, 40, 200), 2
# The exponent in `truncation_errors`, fitted to exit times from cubes up to d = 50.
FLATTENING, LEAST_POWER = 0.2, 0.5
# A train of rank one cannot be truncated. Its error at a point is taken to grow with d, up to this
# multiple of the average.
RANK_ONE_FACTOR = 15
NEIGHBOURS, REACH = 16, 0.15  # Random points around each point, at this share of its box's side.
# A value below this share of its neighbours' is a zero, with errors of their size.
NEAR_ZERO = 0.01


class Reading(NamedTuple):
    """A solution's values at N points, and what their errors are made of. Each is (N,)."""

    values: Tensor
    sizes: Tensor  # |u| there or, if that is far smaller, at the neighbours.
    ranks: Tensor  # The absolute truncation error.
    typical: Tensor  # The absolute error at the point, for each unit of relative error in L².
    crowding: Tensor  # A factor on the solver's error, above one where the elements are short.

    def errors(self, solver: float, rest: float) -> Tensor:
        """The absolute errors, from the solver's relative one and that of data and operator."""
        shares = ((solver * self.crowding).square() + rest**2).sqrt()
        return self.ranks.hypot(shares * self.typical)


def reading(
    u: Piecewise,
    domain: Domain,
    points: Tensor,
    error: float,
    random: Random,
    density: Density | None = None,
    *,
    is_regained: bool = False,
) -> Reading:
    """Read u at (N, d) points. `error` is the solver's, relative in the norm of `density`.

    It `is_regained` if u has most of it back, in directions that its bonds have added since.
    """
    near = torch.cat([points[:, None], neighbours(u, points, random)], 1)
    sampled = u(near.flatten(0, 1)).view(near.shape[:2])
    values, around = sampled[:, 0], root_mean_square(sampled[:, 1:])
    sizes = torch.where(values.abs() < NEAR_ZERO * around, around, values.abs())
    is_truncated = points.shape[1] > MAX_CELL_DIM and (error or density)
    trains = [WeightedTrain(part, density) for part in u.parts] if is_truncated else []
    norm = math.hypot(*(train.norm for train in trains)) if trains else u.norm()
    ranks = torch.zeros_like(values)
    if trains and norm and is_regained:
        ranks = u.by_cell(lambda cell, x: trains[cell].finest_changes(x, error * norm), points)
    elif trains and norm:
        ranks = u.by_cell(
            lambda cell, x: trains[cell].truncation_errors(x, error * norm, u.parts[cell](x).abs()),
            points,
        )
    volume = 1 if density else sum(math.prod(b - a for a, b in cell) for cell in u.cells)
    if points.shape[1] <= MAX_CELL_DIM and norm:
        volume = min(volume, _occupied_volume(u))
    crowding = u.by_cell(lambda cell, x: _crowding(u.parts[cell], domain, x), points)
    return Reading(values, sizes, ranks, sizes.clamp_min(norm / math.sqrt(volume)), crowding)


def neighbours(u: Piecewise, points: Tensor, random: Random) -> Tensor:
    """(N, NEIGHBOURS, d) points, each in its own point's cell."""
    steps = REACH * random.normal(NEIGHBOURS, points.shape[1]) / math.sqrt(points.shape[1])

    def around(cell: int, x: Tensor) -> Tensor:
        low, high = x.new_tensor(u.cells[cell]).T
        return (x[:, None] + steps * (high - low)).clamp(low + SAME_EDGE, high - SAME_EDGE)

    return u.by_cell(around, points)


def root_mean_square(values: Tensor) -> Tensor:
    """Over the last index, without overflow or underflow in the squares."""
    peaks = values.abs().amax(-1).clamp_min(torch.finfo(values.dtype).tiny)
    return peaks * (values / peaks[..., None]).square().mean(-1).sqrt()


class WeightedTrain:
    """A function as a train that is orthonormal under a density."""

    def __init__(self, u: Separated, density: Density | None) -> None:
        u = u.orthonormalised(density)
        self.grid, self.bases, self.cores = u.grid, u.bases, right_orthogonalised(as_train(u.cores))
        self.cores[0] = self.cores[0] * u.scale
        self.norm = float(root_mean_square(self.cores[0].flatten())) * self.cores[0].numel() ** 0.5

    @torch.inference_mode()  # Its many small calls are then spared autograd's bookkeeping.
    def truncations(
        self, points: Tensor, losses: Sequence[float]
    ) -> Iterator[tuple[Tensor, float]]:
        """Truncate the train by up to each of the increasing absolute `losses`, one after another.

        Yields the (N,) changes so far in the values at the points, and the norm of all that was
        dropped.
        """
        rows, unit = list(interpolated(self.grid, self.bases, points)), self.norm or 1
        cores = [self.cores[0] / unit, *self.cores[1:]]
        whole, dropped = contract(rows, cores), 0.0
        for loss in losses:
            share = loss / unit / math.sqrt(len(cores))
            for index in range(len(cores) - 1):
                vectors, sizes = left_singular(matrix := cores[index].flatten(0, 1))
                kept = vectors[:, : (rank := kept_rank(sizes, share))]
                dropped = math.hypot(dropped, *sizes.tolist()[rank:])
                cores[index] = kept.unflatten(0, cores[index].shape[:2])
                cores[index + 1] = torch.tensordot(kept.T @ matrix, cores[index + 1], 1)
            cores, rows = [flip(core) for core in cores[::-1]], rows[::-1]
            yield unit * (whole - contract(rows, cores)), unit * dropped

    def lost_below(self, points: Tensor, error: float) -> Tensor:
        """How much the values at the points change under a truncation by a relative `error`."""
        return next(self.truncations(points, [error * self.norm]))[0]

    def finest_changes(self, points: Tensor, loss: float) -> Tensor:
        """What the train's last directions, of norm `loss`, add at the points.

        That is the error without them, and so more than is left. They go in two parts, since their
        changes may cancel.
        """
        (first, _), (both, _) = self.truncations(points, [loss / LOSS_MULTIPLES[0], loss])
        return first.hypot(both - first)

    def truncation_errors(self, points: Tensor, loss: float, sizes: Tensor) -> Tensor:
        """The errors at the points, if the train has a truncation error of norm `loss`.

        A point's error is modelled as lossᵖ, and extrapolated back from coarser truncations. p is
        one where the point's change is no larger than the average, and falls with the logarithm of
        their ratio. `sizes` are the absolute values at the points.
        """
        is_product = max(core.shape[2] for core in self.cores) == 1
        factor = min(len(self.cores) / MAX_CELL_DIM, RANK_ONE_FACTOR) * is_product
        found = [factor * loss * (sizes / self.norm).clamp_min(1).nan_to_num()]
        for change, dropped in self.truncations(points, [level * loss for level in LOSS_MULTIPLES]):
            if dropped > loss > 0:
                magnified = change.abs() / sizes.clamp_min(self.norm) * (self.norm / dropped)
                power = (1 - FLATTENING * magnified.clamp_min(1).log()).clamp_min(LEAST_POWER)
                share = (loss / math.hypot(loss, dropped)) ** power
                found.append(change.abs() * share / (1 - share))
            if len(found) > TRUNCATIONS_USED:
                break
        return torch.stack(found).amax(0)


def _crowding(u: Separated, domain: Domain, points: Tensor) -> Tensor:
    """The (N,) factors by which short elements magnify the error at the points.

    Each element has about the same error in L², so a short one has a larger error at its points.
    That does not hold deep inside a box, where an element is short only because a corner shares its
    coordinate. In few dimensions the axes' factors multiply; in many, their errors add up.
    """
    low, high = points.new_tensor(domain.unit_boxes).unbind(2)
    depths = torch.minimum(points[:, None] - low, high - points[:, None]).amin(2).amax(1)
    squares = []
    for axes, x in alike_runs(u.grid, points):
        lengths = u.grid[axes.start].edges.diff()
        own = lengths[u.grid[axes.start].find(x)].view(len(axes), len(points))
        squares.append((lengths.mean() / own.maximum(depths / 3)).clamp_min(1))
    stacked = torch.cat(squares)
    return (stacked.prod(0) if domain.dim <= MAX_CELL_DIM else stacked.sum(0) / MAX_CELL_DIM).sqrt()


def _occupied_volume(u: Piecewise) -> float:
    """About the volume over which u is spread, and with it the error: 1/∫ρ², for ρ = u²/‖u‖².

    On each cell, ρ is taken as the product of its marginals.
    """
    whole, square = u.norm(), 0.0
    for part in u.parts:
        contents = axis_content(part)
        marginals = (own.panels.weights @ own.values.square().sum(1).square() for own in contents)
        square += math.prod(map(float, marginals), start=(norm_of(part) / whole) ** 4)
    return 1 / square
