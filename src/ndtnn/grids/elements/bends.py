"""What a smooth u adds to the equations by bending between the nodes.

With δ for a difference, and c for a cell's conductance along an axis, the elements' energy lacks

    Σ_i c (δ_ii u)² / 12 + Σ_{i<j} c (δ_ii u · δ_jj u − (δ_ij u)²) / 3,

and their load has Σ_i f δ_ii v / 12 too much. The first sum makes the stencil one of fourth order.
The second cancels except at the boundary. Without it, a wall of curvature κ is off by κh²/6.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations, product

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.grids.elements.diffusion import Diffusivity
from ndtnn.grids.elements.mesh import Mesh
from ndtnn.grids.masks import dilated
from ndtnn.linalg.sparse import Sparse

CANCELLED = 1e-13  # Of a row's largest entry. Smaller ones are the rounding of terms that cancel.

Difference = dict[tuple[int, ...], float]  # Its coefficient at each step from a node.
BilinearForm = tuple[Tensor, Difference, Difference]  # Σ weights · δv · δu, over the lattice.


class Bends:
    """Nothing is taken across the (n,) `kinks`. `held` are the cells on Dirichlet walls.

    A node counts as the weakest corner of the cells around it. So even in a sliver the `matrix` has
    only a share of the elements' energy, and a preconditioner may leave it out.
    """

    def __init__(self, mesh: Mesh, diffusivity: Diffusivity, kinks: Tensor, held: Tensor) -> None:
        self.mesh, self.kinks, self.held = mesh, kinks, held
        self.matrix = self._assembled(self._energies(diffusivity))

    @cached_property
    def loads(self) -> Sparse:
        """From a source's (n,) values to what its load gains, which has no sum."""
        return self._assembled(self._loads())

    def _loads(self) -> Iterator[BilinearForm]:
        """The sum leaves a term f ∂v/∂n where it ends. That is kept only beside a Dirichlet wall.

        Elsewhere u′ takes up as much of f, and the lumped mass has no such term.
        """
        mesh, weights = self.mesh, self._twelfths(self.mesh.shares)
        is_held = torch.zeros_like(weights, dtype=torch.bool)
        is_held.view(-1)[mesh.nodes[mesh.corners[self.held]]] = True
        is_free = ~dilated(mesh.lattice, dilated(mesh.lattice, is_held))
        for axis in range(mesh.dim):
            yield -weights, self._second(axis), self._difference({})
            first, total = (self._difference({axis: {0: sign, 1: 1}}) for sign in (-1, 1))
            yield (weights - weights.roll(-1, axis)) * is_free / 2, first, total

    def _energies(self, diffusivity: Diffusivity) -> Iterator[BilinearForm]:
        mesh = self.mesh
        rates = diffusivity.nu.diagonal(0, 1, 2)[:, None] / mesh.spacings**2
        conductances = diffusivity.edges * mesh.shares[..., None] * rates
        along = [self._twelfths(own) for own in conductances.unbind(2)]
        for i, weights in enumerate(along):
            yield weights, self._second(i), self._second(i)
        for i, j in combinations(range(mesh.dim), 2):
            at_nodes, mixed = 2 * along[i].minimum(along[j]), self._mixed(i, j)
            yield at_nodes, self._second(i), self._second(j)
            yield at_nodes, self._second(j), self._second(i)
            on_edges = at_nodes + at_nodes.roll(-1, i)
            yield (on_edges + on_edges.roll(-1, j)) / -2, mixed, mixed

    def _twelfths(self, at_corners: Tensor) -> Tensor:
        """On the lattice: a twelfth of a whole cell with the least of (C, 2^d) amounts nearby.

        It is zero where a cell is missing, so no difference reaches round a closed axis.
        """
        mesh, sizes = self.mesh, self.mesh.lattice.sizes
        least = at_corners.new_zeros(sizes).put_(mesh.nodes[mesh.corners[:, 0]], at_corners.amin(1))
        for axis in range(mesh.dim):
            least = least.minimum(least.roll(1, axis))
        least.view(-1)[mesh.nodes[self.kinks]] = 0
        return least * len(mesh.offsets) / 12

    def _second(self, axis: int) -> Difference:
        return self._difference({axis: {-1: 1, 0: -2, 1: 1}})

    def _mixed(self, *axes: int) -> Difference:
        """In the cell whose first corner the node is."""
        return self._difference({axis: {0: -1, 1: 1} for axis in axes})

    def _difference(self, by_axis: dict[int, dict[int, int]]) -> Difference:
        factors = [by_axis.get(axis, {0: 1}) for axis in range(self.mesh.dim)]
        return {
            step: math.prod(own[k] for own, k in zip(factors, step, strict=True))
            for step in product(*factors)
        }

    def _assembled(self, forms: Iterable[BilinearForm]) -> Sparse:
        entries: dict[tuple[int, ...], Tensor] = {}  # At all nodes, by the step to their column.
        for weights, tests, trials in forms:
            check_time()
            for row, test in tests.items():
                moved = weights.roll(row, list(range(len(row)))).take(self.mesh.nodes)
                for column, trial in trials.items():
                    step = tuple(to - start for start, to in zip(row, column, strict=True))
                    entries[step] = test * trial * moved + entries.get(step, 0)
        stencils = torch.stack([entries[step] for step in sorted(entries)], 1)
        stencils *= stencils.abs() > CANCELLED * stencils.abs().amax(1, keepdim=True)
        return self.mesh.matrix_of(stencils, self.mesh.nodes.new_tensor(sorted(entries)))
