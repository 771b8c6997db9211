"""Algebraic multigrid by smoothed aggregation, for A + shift · M with a diagonal M.

Aggregates follow the matrix's strong couplings, so they stop at holes and at jumps of a
coefficient, and lie along an anisotropy.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.linalg.pencil import Subspace
from ndtnn.linalg.sparse import Sparse

STRONG = 0.4  # Of a row's largest coupling. It lies between the classical thresholds, ¼ and ½.
DAMPING = 2 / 3  # Of the Jacobi step that smooths the aggregates: 4/3 over its spectral radius.
RELAXATION = 1.6  # Over a bound of the spectral radius: Jacobi's best smoothing in the plane.
SINGULAR = 1e-15  # Of the terms that a diagonal entry sums: one that is smaller is only rounding.


@dataclass(frozen=True, eq=False)
class _Level:
    matrix: Sparse
    masses: Tensor
    noise: Tensor  # The rounding error of the diagonal.
    prolongation: Sparse  # From the next level.

    @cached_property
    def bounds(self) -> Tensor:
        """A diagonal matrix above A: Gershgorin's bound, taken after scaling A's own to one."""
        matrix, roots = self.matrix, self.matrix.diagonal.maximum(self.noise).sqrt()
        sums = matrix.row_sums((matrix.values.abs() / roots[matrix.columns]).nan_to_num_(0, 0))
        return roots * sums


class Multigrid:
    """A is a diffusion, a drift and a reaction that is not negative."""

    def __init__(self, matrix: Sparse, masses: Tensor, *, is_symmetric: bool) -> None:
        self.levels: list[_Level] = []
        noise = SINGULAR * matrix.diagonal.abs()
        while True:
            check_time()
            matrix = matrix if is_symmetric else _upwinded(matrix)
            prolongation = _prolongation(matrix, is_symmetric=is_symmetric)
            self.levels.append(_Level(matrix, masses, noise, prolongation))
            if not prolongation.shape[1]:
                break
            restriction = prolongation.transposed
            matrix = restriction @ (matrix @ prolongation)
            sizes = restriction.with_values(restriction.values.abs())
            masses, noise = sizes(masses), sizes(noise)

    def subspace(self, shift: float) -> Subspace:
        """A V-cycle, written as a sum over the levels (Vassilevski and Yang's additive form).

        Its functions are those of each level, smoothed on every finer one.
        """
        levels = self.levels[: self._depth(shift)]
        steps = [
            (RELAXATION / (own.bounds + 2 * shift * own.masses)).nan_to_num_(posinf=0)
            for own in levels
        ]

        def image(level: _Level, vector: Tensor) -> Tensor:
            found = level.matrix(vector)
            return found.addcmul_(level.masses, vector, value=shift) if shift else found

        def restrict(residual: Tensor) -> Tensor:
            parts = [residual]
            for level, step in zip(levels[:-1], steps, strict=False):
                parts.append(
                    level.prolongation.transposed(parts[-1] - image(level, step * parts[-1]))
                )
            return torch.cat(parts)

        def add_to(vector: Tensor, weights: Tensor) -> None:
            *parts, total = weights.split([len(step) for step in steps])
            for level, step, part in reversed([*zip(levels, steps, parts, strict=False)]):
                total = level.prolongation(total)
                total = total.addcmul_(step, image(level, total), value=-1).add_(part)
            vector += total

        stiffness = torch.cat([own.bounds / 2 for own in levels])
        masses = torch.cat([own.masses for own in levels])
        # A constant that A leaves alone is held by a constraint, and taken as the softest function.
        is_free = torch.cat([own.matrix.diagonal <= own.noise for own in levels])
        if not shift and not is_free.all():
            stiffness[is_free] = (stiffness / masses)[~is_free].min() * masses[is_free]
        return Subspace(restrict, add_to, stiffness, masses)

    def _depth(self, shift: float) -> int:
        """No level is needed below one on which the mass prevails."""
        is_last = [bool((own.matrix.diagonal < shift * own.masses).all()) for own in self.levels]
        return [*is_last[:-1], True].index(True) + 1


def _upwinded(matrix: Sparse) -> Sparse:
    """With the least diffusion that makes up for a drift's positive couplings, as Jacobi needs."""
    excess = matrix.values - ((matrix.values + matrix.mirrored()) / 2).clamp_min(0)
    pairs = matrix.with_values(excess).where(excess > 0)
    first, second, added = pairs.rows, pairs.columns, pairs.values
    rows, columns = torch.stack([first, second] * 2), torch.stack([first, second, second, first])
    values = torch.stack([added, added, -added, -added])
    return matrix + Sparse.summed(rows, columns, values, matrix.shape)


def _prolongation(matrix: Sparse, *, is_symmetric: bool) -> Sparse:
    """The aggregates' indicator functions, after a Jacobi step along the strong couplings.

    The step leaves out a drift, whose coarse matrices are then upwind schemes again.
    """
    mirrored = matrix.values if is_symmetric else matrix.mirrored()
    couplings = -(matrix.values + mirrored) / 2 * (matrix.rows != matrix.columns)
    largest = matrix.row_maxima(couplings)
    is_strong = (couplings > 0) & (couplings >= STRONG * largest[matrix.rows])
    graph = matrix.with_values(couplings).where(is_strong)
    diffusion = -matrix.values.maximum(mirrored)[is_strong].clamp_max(0)
    owners = _aggregates(graph, largest)
    leaks = matrix.row_sums(matrix.values).clamp_min(0)
    totals = (graph.row_sums(graph.values) + leaks).clamp_min(torch.finfo(leaks.dtype).tiny)
    shares = DAMPING * diffusion / totals[graph.rows]
    kept = 1 - graph.row_sums(shares) - DAMPING * leaks / totals
    nodes = torch.arange(len(owners), device=owners.device)
    rows, columns = torch.cat([nodes, graph.rows]), torch.cat([owners, owners[graph.columns]])
    values = torch.cat([kept, shares]) * (columns >= 0)
    return Sparse.summed(rows, columns, values, (len(owners), int(owners.max()) + 1))


def _aggregates(graph: Sparse, largest: Tensor) -> Tensor:
    """(n,): each node's aggregate, or −1 if it has no coupling.

    The seeds are a maximal set of nodes more than two couplings apart. Only a coupling that is
    strong for both its nodes counts there, so a weak node cannot join two strong regions.
    """
    count = len(largest)
    mutual = graph.where(graph.values >= STRONG * largest[graph.columns])
    order = torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")
    ranks = order.to(largest.device) + 1
    is_open = mutual.row_sums(mutual.values) > 0
    is_seed = torch.zeros_like(is_open)

    def spread(values: Tensor) -> Tensor:
        near = values.scatter_reduce(0, mutual.rows, values[mutual.columns], "amax")
        return near.scatter_reduce(0, mutual.rows, near[mutual.columns], "amax")

    while is_open.any():
        is_new = is_open & (spread(ranks * is_open) == ranks)
        is_seed |= is_new
        is_open &= spread(is_new.long()) == 0
        mutual = mutual.where(is_open[mutual.rows] | is_open[mutual.columns])
    owners = is_seed.cumsum(0) * is_seed
    # The others join the aggregate to which they are most strongly coupled, ring after ring.
    while len((graph := graph.where(owners[graph.rows] == 0)).rows):
        offers = graph.where(owners[graph.columns] > 0)
        if not len(offers.rows):
            break
        best = offers.where(offers.values == offers.row_maxima(offers.values)[offers.rows])
        owners = owners + best.row_maxima(owners[best.columns])
    return owners - 1
