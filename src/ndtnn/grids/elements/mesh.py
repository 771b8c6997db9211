"""The cells of a lattice that meet the domain, and matrices summed from theirs."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import product

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.cut_cells import CutCells
from ndtnn.grids.lattice import Lattice
from ndtnn.linalg.sparse import Sparse
from ndtnn.tensors.memory import ENTRIES_BETWEEN_CHECKS

# Of a cell: what each cut one holds at least. A boundary that passes a node by a rounding error
# would else leave a sliver whose penalty drowns the rest of the matrix.
LEAST_FILL = 1e-6

Blocks = Iterable[tuple[Tensor, Tensor]]  # (B,) cells, and a (B, 2^d, 2^d) matrix on each.


def corner_offsets(dim: int, device: torch.device) -> Tensor:
    """(2^d, d): the corners of the unit cell, with the last axis running fastest."""
    return torch.tensor([*product((0, 1), repeat=dim)], device=device)


def steps_around(dim: int, device: torch.device) -> Tensor:
    """(3^d, d): from a node or a cell to itself and its neighbours, in the same order."""
    return torch.tensor([*product((-1, 0, 1), repeat=dim)], device=device)


def hats(local: Tensor, slope: int | None = None) -> Tensor:
    """(P, d) places in the unit cell -> (P, 2^d) hat functions, or their `slope` along an axis."""
    columns = [local.new_ones(len(local))]
    for axis, t in enumerate(local.T):
        pair: tuple[Tensor | int, ...] = (-1, 1) if axis == slope else (1 - t, t)
        columns = [column * factor for column in columns for factor in pair]
    return torch.stack(columns, 1)


def cell_counts(lattice: Lattice) -> list[int]:
    return [size - (axis not in lattice.periodic) for axis, size in enumerate(lattice.sizes)]


def flat(indices: Tensor, steps: Tensor, sizes: Sequence[int], periodic: Sequence[int]) -> Tensor:
    """(B, d) indices and (S, d) steps from each -> (B, S) numbers in an array of these sizes."""
    numbers = indices.new_zeros(len(indices), len(steps))
    for axis, size in enumerate(sizes):
        moved = indices[:, axis, None] + steps[:, axis]
        numbers.mul_(size).add_(moved % size if axis in periodic else moved.clamp_(0, size - 1))
    return numbers


class Mesh:
    """Its C cells and its n nodes are numbered in the lattice's order.

    The `inner` quadrature covers the cells that are not `whole`, and `boundary` the boundary.
    """

    def __init__(self, lattice: Lattice, cut: CutCells) -> None:
        self.lattice, self.dim, device = lattice, lattice.dim, lattice.device
        self.spacings = cut.weights.new_tensor(lattice.spacings)
        is_used = cut.full.flatten().clone()
        is_used[cut.volume.cells] = True
        is_used[cut.boundary.cells] = True
        self.is_used, numbers = is_used.view(cell_counts(lattice)), is_used.cumsum(0) - 1
        self.inner = cut.volume._replace(cells=numbers[cut.volume.cells])
        self.boundary = cut.boundary._replace(cells=numbers[cut.boundary.cells])
        self.whole = numbers[cut.full.flatten()]

        self.indices = self.is_used.nonzero()  # (C, d)
        self.offsets = corner_offsets(self.dim, device)
        self.gauss = 0.5 + (self.offsets.to(self.spacings.dtype) - 0.5) / 3**0.5  # (2^d, d)
        corners = flat(self.indices, self.offsets, lattice.sizes, lattice.periodic)
        is_node = torch.zeros(math.prod(lattice.sizes), dtype=torch.bool, device=device)
        is_node[corners] = True
        self.nodes, self.size = is_node.nonzero()[:, 0], int(is_node.sum())
        self.numbers = is_node.cumsum(0) * is_node - 1  # For each node of the lattice, or −1.
        self.corners = self.numbers[corners]  # (C, 2^d)

        # (C, 2^d): the integral of each corner's hat function over the domain's part of the cell.
        share = lattice.cell_volume / 2**self.dim
        self.shares = self.inner_integrals(1.0).clamp_min_(0).add_(LEAST_FILL * share)
        self.shares[self.whole] = share
        self.volumes = self.shares.sum(1)

    def points(self, cells: Tensor, local: Tensor) -> Tensor:
        """(B,) cells and (S, d) places in the unit cell -> (B · S, d) points."""
        origin = local.new_tensor(self.lattice.origin)
        lows = torch.addcmul(origin, self.spacings, self.indices[cells].to(local.dtype))
        return lows.repeat(1, len(local)).add_((self.spacings * local).flatten()).view(-1, self.dim)

    @cached_property
    def interior_points(self) -> Tensor:
        """(C, d): a point of the domain in each cell. It is the centre of a whole one."""
        points = self.spacings.new_empty(self.indices.shape)
        for own in (self.boundary, self.inner):
            rows = torch.arange(len(own.cells), device=own.cells.device)
            last = torch.full_like(self.indices[:, 0], -1).scatter_reduce(
                0, own.cells, rows, "amax"
            )
            points[last >= 0] = own.points[last[last >= 0]]
        points[self.whole] = self.points(self.whole, self.gauss.mean(0, keepdim=True))
        return points

    def local(self, points: Tensor, cells: Tensor) -> Tensor:
        origin = points.new_tensor(self.lattice.origin)
        return (points - origin) / self.spacings - self.indices[cells]

    def gradients(self, local: Tensor) -> Tensor:
        """(P, d, 2^d): those of the hat functions."""
        slopes = [hats(local, axis) for axis in range(self.dim)]
        return torch.stack(slopes, 1) / self.spacings[:, None]

    @cached_property
    def corner_gradients(self) -> Tensor:
        """(2^d, d, 2^d): the same at the corners, between which they are multilinear."""
        return self.gradients(self.offsets.to(self.spacings.dtype))

    @cached_property
    def inner_hats(self) -> Tensor:
        """(Q, 2^d), times the quadrature's weights."""
        return hats(self.local(self.inner.points, self.inner.cells)) * self.inner.weights[:, None]

    def inner_integrals(self, values: Tensor | float) -> Tensor:
        """(C, 2^d): of (Q,) values against the hat functions. They are zero in whole cells."""
        integrals = self.spacings.new_zeros(self.corners.shape)
        return integrals.index_add_(0, self.inner.cells, (self.inner_hats.T * values).T)

    def at_nodes(self, integrals: Tensor, cells: Tensor | slice = slice(None)) -> Tensor:
        """(n,): the sums of what some cells give their corners."""
        sums = integrals.new_zeros(self.size)
        return sums.index_add_(0, self.corners[cells].flatten(), integrals.flatten())

    def neighbours(self, axis: int) -> Tensor:
        """(2, n): the node before each and the one after it, or −1 if no cell joins them."""
        is_low = self.offsets[:, axis] == 0
        low, high = self.corners[:, is_low], self.corners[:, ~is_low]
        found = self.corners.new_full((2, self.size), -1)
        found[0, high], found[1, low] = low, high
        return found

    def batches(self, count: int) -> Iterator[slice]:
        """Of so many cells or points, each of which has a matrix."""
        at_once = ENTRIES_BETWEEN_CHECKS // 4**self.dim
        for start in range(0, count, at_once):
            check_time()
            yield slice(start, start + at_once)

    def assembled(self, blocks: Blocks) -> Sparse:
        """Their sum, which is gathered as a stencil of 3^d entries for each node."""
        width = 3**self.dim
        slots = flat(1 - self.offsets, self.offsets, [3] * self.dim, ())
        stencils = self.spacings.new_zeros(self.size * width)
        for cells, matrices in blocks:
            places = self.corners[cells, :, None] * width + slots
            stencils.index_add_(0, places.flatten(), matrices.flatten())
        return self.matrix_of(stencils.view(-1, width), steps_around(self.dim, stencils.device))

    def matrix_of(self, stencils: Tensor, steps: Tensor) -> Sparse:
        """From (n, S) entries, which join each node to those at (S, d) steps in rising order."""
        lattice, (rows, slots) = self.lattice, stencils.nonzero().T.contiguous()
        strides = [math.prod(lattice.sizes[axis + 1 :]) for axis in range(self.dim)]
        columns = self.nodes[rows] + (steps * steps.new_tensor(strides)).sum(1)[slots]
        for axis in lattice.periodic:
            size = lattice.sizes[axis]
            moved = (self.nodes // strides[axis] % size)[rows] + steps[slots, axis]
            columns += strides[axis] * (moved % size - moved)
        entries = rows, self.numbers[columns], stencils[rows, slots]
        # Only a period's end puts a row's columns out of order.
        return (Sparse.summed if lattice.periodic else Sparse)(*entries, (self.size, self.size))
