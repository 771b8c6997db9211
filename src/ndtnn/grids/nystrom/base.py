"""What Nyström's method does alike for each equation: ∫ k(x, y) v(y) dy ≈ Σ_j k(x, x_j) w_j v_j.

The weights w are the hats' integrals over the domain. A node just outside has the value that the
equation gives there, which continues the solution smoothly.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TypeGuard

import torch
from torch import Tensor

from ndtnn.grids.cut_cells import cut_cells, end_corrected
from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.exterior import snapshots
from ndtnn.grids.hats import Hats
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.nystrom.guides import Guide
from ndtnn.grids.nystrom.interpolant import Interpolant
from ndtnn.grids.nystrom.preconditioner import Preconditioner
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.sites import Sites
from ndtnn.linalg.pencil import Map, Subspace
from ndtnn.problem.data import Datum, Samples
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
    # Whether the weights are `end_corrected`. Where boundary rules have integrals of their own, the
    # hats' error partly cancels against those, and is best left.
    corrects_ends = False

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
        jumping += [case.source, *problem.coefficients] if case.operator else []
        guides = [datum for datum in jumping if self._varies(datum)]
        times = [*ends, *[middle] * (not case.operator)] if self._varies(case.source) else []
        data: list[Map] = [partial(problem.values, datum, time=middle) for datum in guides]
        data += [partial(problem.source, time=time) for time in times]
        data += problem.coefficients_in_space
        quadrature = cut.volume.points, cut.volume.weights
        weights = end_corrected(self.lattice, cut.weights) if self.corrects_ends else cut.weights
        self.hats = hats = Hats(self.lattice, weights, cut.full, quadrature, data, len(guides))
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
        return self.hats.coefficient(partial(self.problem.material, role))

    def nodal(self, function: Map) -> Tensor:
        return self.hats.values(function)

    def continuum(self) -> float:
        return float((self.diagonal / self.masses).min())

    def floating(self) -> list[Tensor]:
        is_drained = self.drains()[self.hats.nodes] | (self._reaction != 0)
        return [group for group in self.members if not is_drained[group].any()]

    def subspaces(self, shift: float) -> Sequence[Subspace]:
        return self._preconditioner.subspaces(shift)

    def _rough_sites(self) -> Sites:
        return self.hats.rough_sites()

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self)

    @cached_property
    def _reaction(self) -> Tensor:
        return self.material(Role.REACTION)

    @cached_property
    def members(self) -> list[Tensor]:
        """The (n,) masks of the groups."""
        labels = self.groups()[self.hats.nodes]
        return [labels == label for label in labels.unique()]

    def _varies(self, datum: object) -> TypeGuard[Datum | Samples]:
        if isinstance(datum, Datum):
            return datum.varies_in_space(self.problem.dim)
        return isinstance(datum, Samples)
