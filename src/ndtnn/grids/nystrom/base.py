"""What Nyström's method does alike for each equation: ∫ k(x, y) v(y) dy ≈ Σ_j k(x, x_j) w_j v_j.

The weights w are the hats' integrals over the domain. A node just outside has the value that the
equation gives there, which continues the solution smoothly.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ndtnn.grids import masks
from ndtnn.grids.cut_cells import cut_cells
from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.exterior import snapshots
from ndtnn.grids.hats import Hats
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.nystrom.guides import Guide
from ndtnn.grids.nystrom.interpolant import Interpolant
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.transforms import Transform
from ndtnn.linalg.pencil import Map, Subspace
from ndtnn.problem.data import Datum
from ndtnn.problem.roles import MATERIALS, Role


class Nystrom(Discretisation):
    """A subclass sets the attributes below.

    A is `diagonal` less a convolution. `rates` are those of the jumps from each unknown, and
    `losses` those that leave the domain. `width` is the deviation of a jump along an axis.
    """

    diagonal: Tensor
    rates: Tensor
    losses: Tensor
    width: float

    def __init__(self, problem: GridProblem, spacing: float) -> None:
        case, self.problem = problem.case, problem
        self.lattice = Lattice.covering(
            case.domain.bounds, case.periodic, spacing, 0, problem.device
        )
        self.cut = cut = cut_cells(problem.shape, self.lattice)
        # The solution jumps where a material, the initial value or an operator's source does.
        middle, *ends = snapshots(problem)
        initial = case.evolving.initial if case.evolving else 0.0
        jumping = [*(case.materials[role] for role in MATERIALS), initial]
        jumping += [case.source] if case.operator else []
        guides = [datum for datum in jumping if self._varies(datum)]
        times = [*ends, *[middle] * (not case.operator)] if self._varies(case.source) else []
        data: list[Map] = [partial(problem.values, datum, time=middle) for datum in guides]
        data += [partial(problem.source, time=time) for time in times]
        quadrature = cut.volume.points, cut.volume.weights
        self.hats = hats = Hats(self.lattice, cut.weights, cut.full, quadrature, data, len(guides))
        self.points, self.weights = hats.points, hats.weights
        stored = [Guide.of(problem, guides[number], middle, hats) for number in hats.guides]
        self.reconstruction = Interpolant(self.lattice, hats.sides, stored)

    @abstractmethod
    def symbol(self, frequencies: Sequence[Tensor]) -> Tensor:
        """That of the jumps, at a typical place far from the boundary."""

    @abstractmethod
    def groups(self) -> Tensor:
        """(N,) labels of the groups of nodes that the kernel does not join."""

    @abstractmethod
    def drains(self) -> Tensor:
        """The (N,) nodes at which something leaves the domain, at a rate that grows with u."""

    def material(self, role: Role) -> Tensor:
        """(n,) values."""
        if isinstance(value := self.problem.case.materials[role], float):
            return torch.full_like(self.weights, value)
        return self.hats.values(partial(self.problem.material, role), is_bounded=True)

    def nodal(self, function: Map) -> Tensor:
        return self.hats.values(function)

    def continuum(self) -> float:
        return float((self.diagonal / self.masses).min())

    def floating(self) -> list[Tensor]:
        is_drained = self.drains()[self.hats.nodes] | (self._reaction != 0)
        return [group for group in self._members if not is_drained[group].any()]

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        """Each group's waves, so that no error passes to another group, and the diagonal."""
        reactions = self.reactions / self.weights
        reactions = reactions - reactions.min().clamp_max(0)
        diagonal = self.weights * (self.rates + reactions)
        nodal = Subspace(torch.clone, Tensor.add_, diagonal, self.masses)
        return [*self._waves(reactions), nodal]

    @cached_property
    def _reaction(self) -> Tensor:
        return self.material(Role.REACTION)

    @cached_property
    def _members(self) -> list[Tensor]:
        """The (n,) masks of the groups."""
        labels = self.groups()[self.hats.nodes]
        return [labels == label for label in labels.unique()]

    def _waves(self, reactions: Tensor) -> Iterator[Subspace]:
        for group in sorted(self._members, key=lambda group: -float(self.weights @ group.double())):
            yield self._group_waves(group.nonzero()[:, 0], reactions)

    def _group_waves(self, unknowns: Tensor, reactions: Tensor) -> Subspace:
        nodes, places = self.hats.nodes[unknowns].unique_consecutive(return_inverse=True)
        lattice, steps = _cropped(self.lattice, masks.indices(self.lattice, nodes))
        weights, losses = self.weights[unknowns], self.losses[unknowns]
        shares, volume = weights / weights.sum(), lattice.cell_volume
        rate = float(shares @ self.rates[unknowns])
        diffusivity = rate * self.width**2 / 2

        # A face holds the waves at zero if more leaves through it than diffusion could bring.
        def is_held(axis: int, end: int) -> bool:
            length = lattice.sizes[axis] * lattice.spacings[axis]
            on_face = losses[(steps[:, axis] == end)[places]]
            return bool(on_face.mean() * self.width * length > diffusivity)

        ends = [(is_held(a, 0), is_held(a, size - 1)) for a, size in enumerate(lattice.sizes)]
        transform = Transform(lattice, (steps * masks.strides(lattice)).sum(1), ends)
        symbol = self.symbol(transform.frequencies).clamp_min(0).contiguous()
        # Holes drain at their mean loss, or as fast as diffusion crosses the space between them.
        loss, drained = float(shares @ losses), 0.0
        if loss > 0:
            apart = self.width * float(losses.max()) / loss
            drained = 1 / (1 / loss + apart**2 / diffusivity)
        damping = float(shares @ reactions[unknowns]) + drained
        if not damping:  # The constant then counts as a wave as long as the box.
            longest = max(n * h for n, h in zip(lattice.sizes, lattice.spacings, strict=True))
            symbol.view(-1)[0] = min(rate, diffusivity / longest**2)
        mass = volume * float(shares @ (self.masses[unknowns] / weights))
        waves = transform.subspace(volume * (symbol + damping), mass)

        def restrict(residual: Tensor) -> Tensor:
            return waves.restrict(
                residual.new_zeros(len(nodes)).index_add_(0, places, residual[unknowns])
            )

        def add_to(vector: Tensor, amplitudes: Tensor) -> None:
            waves.add_to(values := vector.new_zeros(len(nodes)), amplitudes)
            vector.index_add_(0, unknowns, values[places])

        return waves._replace(restrict=restrict, add_to=add_to)

    def _varies(self, datum: object) -> bool:
        return isinstance(datum, Datum) and datum.varies_in_space(self.problem.dim)


def _cropped(lattice: Lattice, steps: Tensor) -> tuple[Lattice, Tensor]:
    """The least part of a lattice that holds the nodes with (B, d) indices, and theirs in it."""
    first, last = steps.amin(0), steps.amax(0)
    sizes = (last - first + 1).tolist()
    periodic = tuple(axis for axis in lattice.periodic if sizes[axis] == lattice.sizes[axis])
    origin = tuple(masks.positions(lattice, first).tolist())
    return replace(lattice, origin=origin, sizes=tuple(sizes), periodic=periodic), steps - first
