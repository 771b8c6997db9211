"""Subspaces in which Nyström's matrix is nearly diagonal.

On short waves it is its own diagonal, and on long ones a diffusion. No subspace joins two groups of
nodes that the kernel does not join, so no error passes from one to another.
"""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids import masks
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.transforms import Transform
from ndtnn.linalg.multigrid import Multigrid
from ndtnn.linalg.pencil import Subspace
from ndtnn.linalg.sparse import Sparse

if TYPE_CHECKING:
    from ndtnn.grids.nystrom.base import Nystrom

CONTRAST = 300.0  # Of the rates of jumps. Beyond it, multigrid is quicker than the waves.
ROUNDING = 1e-15  # Of the largest rate: a slower one cannot be told from zero.


class Preconditioner:
    def __init__(self, grid: "Nystrom") -> None:
        self.grid = grid
        reactions = grid.reactions / grid.weights
        self._raise = -float(reactions.min().clamp_max(0))
        self._reactions = reactions + self._raise

    def subspaces(self, shift: float) -> list[Subspace]:
        grid = self.grid
        diagonal = grid.weights * (grid.rates + self._reactions)
        nodal = Subspace(torch.clone, Tensor.add_, diagonal, grid.masses)
        is_uneven = (
            grid.rates.max() > CONTRAST * grid.rates[grid.weights > grid.weights.max() / 2].min()
        )
        smooth = [self._multigrid.subspace(shift)] if is_uneven else self._all_waves
        return [*smooth, nodal, *self._levels]

    @cached_property
    def _all_waves(self) -> list[Subspace]:
        """Each group's, with the largest first."""
        groups = [group.nonzero()[:, 0] for group in self.grid.members]
        return [self._waves(unknowns) for unknowns in sorted(groups, key=len, reverse=True)]

    def _waves(self, unknowns: Tensor) -> Subspace:
        grid = self.grid
        nodes, places = grid.hats.nodes[unknowns].unique_consecutive(return_inverse=True)
        lattice, steps = _cropped(grid.lattice, masks.indices(grid.lattice, nodes))
        weights, losses = grid.weights[unknowns], grid.losses[unknowns]
        shares, volume = weights / weights.sum(), lattice.cell_volume
        rate = float(shares @ grid.rates[unknowns])
        diffusivity = rate * grid.width**2 / 2

        # A face holds the waves at zero if more leaves through it than diffusion could bring.
        def is_held(axis: int, end: int) -> bool:
            length = lattice.sizes[axis] * lattice.spacings[axis]
            on_face = losses[(steps[:, axis] == end)[places]]
            return bool(on_face.mean() * grid.width * length > diffusivity)

        ends = [(is_held(a, 0), is_held(a, size - 1)) for a, size in enumerate(lattice.sizes)]
        transform = Transform(lattice, (steps * masks.strides(lattice)).sum(1), ends)
        symbol = grid.symbol(transform.frequencies).clamp_min(0).contiguous()
        # Holes drain at their mean loss, or as fast as diffusion crosses the space between them.
        loss, drained = float(shares @ losses), 0.0
        if loss > 0:
            apart = grid.width * float(losses.max()) / loss
            drained = 1 / (1 / loss + apart**2 / diffusivity)
        damping = float(shares @ self._reactions[unknowns]) + drained
        if not damping:  # The constant then counts as a wave as long as the box.
            longest = max(n * h for n, h in zip(lattice.sizes, lattice.spacings, strict=True))
            symbol.view(-1)[0] = min(rate, diffusivity / longest**2)
        mass = volume * float(shares @ (grid.masses[unknowns] / weights))
        waves = transform.subspace(volume * (symbol + damping), mass)

        def restrict(residual: Tensor) -> Tensor:
            return waves.restrict(
                residual.new_zeros(len(nodes)).index_add_(0, places, residual[unknowns])
            )

        def add_to(vector: Tensor, amplitudes: Tensor) -> None:
            waves.add_to(values := vector.new_zeros(len(nodes)), amplitudes)
            vector.index_add_(0, unknowns, values[places])

        return waves._replace(restrict=restrict, add_to=add_to)

    @cached_property
    def _multigrid(self) -> Multigrid:
        """For the diffusion among neighbouring unknowns that is as fast as the jumps."""
        grid, lattice, count = self.grid, self.grid.lattice, len(self.grid.weights)
        steps = torch.eye(lattice.dim, dtype=torch.int64, device=lattice.device)
        ends, exist = grid.hats.sides.unknowns(masks.neighbours(lattice, grid.hats.nodes, steps))
        first, axes, _ = exist.nonzero().T
        second, shares = ends[exist], grid.weights / lattice.cell_volume
        diffusivities = (grid.rates - grid.losses).clamp_min(0) * grid.width**2 / 2
        links = diffusivities[first].minimum(diffusivities[second]) * shares[first].minimum(
            shares[second]
        )
        links *= lattice.cell_volume / links.new_tensor(lattice.spacings)[axes].square()
        rows, columns = (
            torch.stack([first, second] * 2),
            torch.stack([first, second, second, first]),
        )
        matrix = Sparse.summed(
            rows, columns, torch.stack([links, links, -links, -links]), (count, count)
        )
        sinks = Sparse.of_diagonal(grid.weights * (grid.losses + self._reactions))
        return Multigrid(matrix + sinks, grid.masses, is_symmetric=True)

    @cached_property
    def _levels(self) -> list[Subspace]:
        """The functions that are constant on each piece, if the kernel joins some pieces.

        Across a wide gap it does so very weakly, and an iteration would not see those errors.
        """
        grid = self.grid
        pieces = masks.pieces(grid.lattice, grid.cut.weights > 0)[grid.hats.nodes]
        if (count := int(pieces.max()) + 1) == len(grid.members):
            return []

        def sums(values: Tensor) -> Tensor:
            check_time()
            return values.new_zeros(count).index_add_(0, pieces, values)

        roots = sums(grid.masses).rsqrt()
        matrix = torch.stack([sums(grid.apply((pieces == k).double())) for k in range(count)])
        matrix = (matrix + matrix.T) / 2 + (self._raise * sums(grid.weights)).diag()
        rates, vectors = torch.linalg.eigh(roots[:, None] * matrix * roots)
        # The level of a floating group is left to its constraint.
        is_kept = rates > ROUNDING * (grid.diagonal / grid.masses).max()
        rates, vectors = rates[is_kept], roots[:, None] * vectors[:, is_kept]
        return [
            Subspace(
                lambda residual: sums(residual) @ vectors,
                lambda vector, amplitudes: vector.add_((vectors @ amplitudes)[pieces]),
                rates,
                torch.ones_like(rates),
            )
        ]


def _cropped(lattice: Lattice, steps: Tensor) -> tuple[Lattice, Tensor]:
    """The least part of a lattice that holds the nodes with (B, d) indices, and theirs in it."""
    first, last = steps.amin(0), steps.amax(0)
    sizes = (last - first + 1).tolist()
    periodic = tuple(axis for axis in lattice.periodic if sizes[axis] == lattice.sizes[axis])
    origin = tuple(masks.positions(lattice, first).tolist())
    return replace(lattice, origin=origin, sizes=tuple(sizes), periodic=periodic), steps - first
