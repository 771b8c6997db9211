"""Nodal values on one fixed lattice. It is the run that goes on to a finer one."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import Deadline
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.terms.term import Factor, Term
from ndtnn.formats.base import Compressed
from ndtnn.formats.full.base import FullTensors, Mesh
from ndtnn.grids.line import nodal_values
from ndtnn.grids.model import GridModel, NodalTerm
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Effort, Map, Pencil, Subspace
from ndtnn.spaces.elements import Elements
from ndtnn.systems.base import Correction, System
from ndtnn.systems.time_step import TimeStep
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

RESTARTS = 2
SAFE_FALL = 100  # An energy that has had to fall no further still tells of the error.


class Grid(FullTensors):
    """Its mesh is empty, and it reports no error of discretisation."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert isinstance(self.equation.model, GridModel)
        self.model, self.line = self.equation.model, self.equation.model.line
        self.block = self.block.new_zeros(self.count, len(self.line.lengths))
        self.description = f"a grid of {self.model.grid.lattice}"

    @property
    def width(self) -> int:
        return max(self.model.grid.lattice.sizes)

    def assign(self, block: Tensor) -> None:
        """Start from these (j, n) nodal values, in the first j functions."""
        self.block[: len(block)] = block

    def functions(self, mixing: Tensor) -> list[Separated]:
        return [self.line.block(mixing @ self.block)]

    def compressed(self, weights: Tensor, tolerance: float) -> Compressed:
        return Compressed(self.function(weights), 0.0)

    def _solve(
        self,
        system: System,
        mesh: Mesh,
        block: Tensor,
        effort: Effort,
        nodes: NodesOf | None = None,
    ) -> Correction:
        """A time step is solved again, since only the start of a solve measures the error in L².

        GMRES minimises an energy, most of which a guess has in its misfit to the walls' values.
        """
        first = last = super()._solve(system, mesh, block, effort, nodes)
        for _ in range(RESTARTS if isinstance(system, TimeStep) else 0):
            if last.change < SAFE_FALL * effort.enough or not last.is_converged:
                break
            last = super()._solve(system, mesh, last.block, effort, nodes)
        return last._replace(update=first.update, change=first.change)

    def _pencil_on(self, mesh: Mesh, needs_mass: bool) -> Pencil:
        equation, model = self.equation, self.model
        factors = _factors(equation.terms + equation.constraints)
        masses = [weight for weight, factor in factors if factor is equation.mass]
        # The subspaces have some of that multiple of M already.
        shift = max(sum(masses) - model.growth / equation.stiffness, 0)
        # A constraint lifts the eigenvalue zero about so far.
        shift += equation.scales.gap * bool(equation.constraints)

        @lru_cache(maxsize=2)
        def subspaces_for(further: float) -> list[Subspace]:
            """Their diagonals are those of the terms, among which a multiple of M may be."""
            return [
                own._replace(stiffness=own.stiffness + shift * own.mass)
                if shift and own.mass is not None
                else own
                for own in model.subspaces(shift + further)
            ]

        def direct(further: complex) -> Map | None:
            return model.direct(shift + further)

        def resolvents(further: Tensor) -> Map:
            return model.resolvents(sum(masses) + further)

        # They invert the discretisation's one operator plus multiples of M, and no added term.
        has_resolvents = model.grid.resolvents and len(factors) == len(masses) + 1
        return Pencil(
            len(self.line.lengths),
            self._sum_of(equation.terms + equation.constraints),
            self._sum_of([equation.mass]),
            subspaces_for(0.0),
            equation.is_symmetric,
            apply_plain=self.line.lengths.mul,
            subspaces_for=subspaces_for,
            direct=direct if model.grid.has_direct and not equation.is_symmetric else None,
            resolvents=resolvents if has_resolvents else None,
            nodes=model.nodes,
            takes_blocks=model.grid.takes_blocks,
        )

    def _sum_of(self, terms: Sequence[Term]) -> Map:
        (weight, first), *others = ((w, self._integrals(factor)) for w, factor in _factors(terms))
        return lambda u: sum((w * apply(u) for w, apply in others), weight * first(u))

    def _integrals(self, factor: Factor) -> Map:
        if isinstance(factor, NodalTerm):
            return factor.apply
        panels, lengths = self.line.panels, self.line.lengths
        return lambda u: (
            lengths * factor.image(AxisFunctions(panels, u[:, None]))(panels.nodes)[:, 0]
        )

    def _tested(self, load: RightHandSide, mesh: Mesh) -> Tensor:
        return self.line.lengths * nodal_values(load.unit)

    def _first_mesh(self, system: System, deadline: Deadline) -> list[Elements]:
        return []

    def _vector_of(self, function: Piecewise, mesh: Mesh) -> Tensor:
        return nodal_values(function)

    def _on(self, mesh: Mesh) -> Tensor:
        return self.block

    def _refine(
        self, system: System, done: Correction, budget: Budget, indicate: bool, deadline: Deadline
    ) -> tuple[float, str | None]:
        return 0.0, None


def _factors(terms: Sequence[Term]) -> list[tuple[float, Factor]]:
    couplings = (coupling for term in terms for coupling in term.couplings([((0.0, 1.0),)]))
    return [
        own for coupling in couplings for block in coupling.operator[0] for own in block.factors
    ]
