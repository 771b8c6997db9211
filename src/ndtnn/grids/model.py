"""A problem on one lattice, as an `Equation` on the `Line` of its nodal values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Equation, Model
from ndtnn.equations.regularity import Layers
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.scales import LEAST_ERROR, ROUNDING, Scales
from ndtnn.equations.terms.capacity import Capacity
from ndtnn.equations.terms.term import Coupling, Factor, product
from ndtnn.grids.discretisation import Discretisation
from ndtnn.grids.line import Line, nodal_values
from ndtnn.grids.nodes import RuleNodes, VolumeNodes
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.nodes import NodesOf
from ndtnn.linalg.pencil import Map, Pencil, Subspace
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.operators import Advection, Transport
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated

# A negative reaction may bring an eigenvalue so many times nearer to zero than usual, and a barrier
# a density's second one. Nearer than that, the lattice's own error hides the iteration's.
RESONANT, TRAPPED = 1e3, 1e5


@dataclass(frozen=True, eq=False)
class NodalTerm:
    """A term that is its own one factor: `apply` takes (n,) values to their (n,) integrals."""

    name: str
    symmetric: bool
    line: Line
    apply: Map

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        yield Coupling(0, 0, product([self]))

    def matrix(self, tests: AxisFunctions, trials: AxisFunctions) -> Tensor:
        return tests.on(self.line.panels).T @ self._integrals(trials)

    def image(self, functions: AxisFunctions) -> Callable[[Tensor], Tensor]:
        values = self._integrals(functions) / self.line.lengths[:, None]
        return AxisFunctions(self.line.panels, values)

    def _integrals(self, functions: AxisFunctions) -> Tensor:
        return torch.stack([*map(self.apply, functions.on(self.line.panels).T)], 1)


class NodalMass(NodalTerm):
    def factor(self, axis: int, test: Interval) -> Factor:
        return self

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        return self.line.function(self.apply(nodal_values(u)) / self.line.lengths)


@dataclass(frozen=True, eq=False)
class GridModel(Model):
    """Its `domain` is one interval, as long as the problem's domain is large."""

    problem: GridProblem
    grid: Discretisation
    line: Line

    @classmethod
    def of(cls, problem: GridProblem, grid: Discretisation) -> Self:
        line, capacities = Line.of(grid.weights), grid.masses / grid.weights
        least, peak = map(float, capacities.aminmax())
        return cls(
            Domain((((0.0, line.volume),),)),
            problem,
            grid,
            line,
            pace=peak / problem.case.span if problem.case.span else 0.0,
            capacity=Capacity(peak, contrast=peak / least),
            growth=max(0.0, -float((grid.reactions / grid.weights).min())),
        )

    @cached_property
    def equation(self) -> Equation:
        grid, unit = self.grid, self.unit
        masses = grid.masses / (self.line.volume * self.capacity.peak)
        case = self.problem.case
        return Equation(
            model=self,
            domain=self.domain,
            cells=self.domain.unit_boxes,
            terms=(
                NodalTerm("operator", case.is_symmetric, self.line, lambda u: grid.apply(u) / unit),
            ),
            mass=NodalMass("mass", True, self.line, masses.mul),
            stiffness=self.stiffness,
            capacity=self.capacity,
            scales=GridScales(self),
            regularity=Layers(self.domain, (), (), (), 1.0, False),  # No mesh is graded by it.
            is_local=False,
            is_definite=not (self.growth and case.is_steady),  # An eigenvalue may be negative.
            constraints=(self._constraint,) if self.floating and case.is_steady else (),
            sources=case.nonlinear,
        )

    @cached_property
    def rates(self) -> Tensor:
        """About the eigenvalues of A against M on the bounding box, in the problem's own units."""
        waves = self._subspaces(0.0)[0]
        assert waves.mass is not None
        rates = (waves.stiffness / waves.mass).clamp_max(self.grid.fastest_rate)
        # A drift alone damps no wave of a torus, so only the span or the source sets a scale.
        return rates if rates.any() else rates + (self.pace / self.capacity.peak or 1)

    @cached_property
    def stiffness(self) -> float:
        return float(self.rates.max()) * self.capacity.peak

    def subspaces(self, shift: float) -> list[Subspace]:
        """The discretisation's, in the equation's units."""
        mass_unit = self.line.volume * self.capacity.peak
        return [
            own._replace(
                stiffness=own.stiffness / self.unit,
                mass=None if own.mass is None else own.mass / mass_unit,
            )
            for own in self._subspaces(shift * self.stiffness / self.capacity.peak)
        ]

    def resolvent(self, rate: float) -> Map:
        """About (A + rate · M)⁻¹, in the problem's own units."""
        subspaces = [
            own._replace(stiffness=own.stiffness + rate * own.mass)
            for own in self._subspaces(rate)
            if own.mass is not None
        ]
        return Pencil(len(self.grid.weights), self.grid.apply, None, subspaces).precondition

    @cached_property
    def floating(self) -> list[Tensor]:
        """The groups whose level nothing fixes. A source that depends on u fixes a steady one."""
        case, groups = self.problem.case, self.undrained
        for source in case.nonlinear if case.is_steady else ():
            nodes = self.grid.weights if source.rule is None else self._shares_of(source.rule)
            groups = [own for own in groups if nodes[own].sum() <= ROUNDING**0.5 * nodes.sum()]
        return groups

    def _shares_of(self, rule: int) -> Tensor:
        nodes = self.nodes(rule)
        return nodes.load(torch.ones_like(nodes.points().T[:1]))[0]

    @cached_property
    def undrained(self) -> list[Tensor]:
        return self.grid.floating()

    @property
    def one(self) -> Piecewise:
        return self.line.function(torch.ones_like(self.grid.weights))

    @cached_property
    def penalty(self) -> float:
        """A reaction on each floating group's mean, which fixes a steady solution's level."""
        return GridScales(self).gap * self.stiffness

    @property
    def _constraint(self) -> NodalTerm:
        weights = self.penalty * self.grid.weights / self.unit
        return NodalTerm(
            "null-space constraint", True, self.line, lambda u: weights * self.means(u)
        )

    def means(self, u: Tensor) -> Tensor:
        """(n,): on each floating group the mean of u over it, and elsewhere zero."""
        groups, count = self._groups, len(self.floating) + 1
        sums = u.new_zeros(2, count).index_add_(
            1, groups, self.grid.weights * torch.stack([u, torch.ones_like(u)])
        )
        return torch.where(groups > 0, (sums[0] / sums[1])[groups], 0.0)

    def excesses(self, load: Tensor) -> Tensor:
        """(n,): the multiples of M's diagonal that leave a load no sum on any floating group.

        Like a source, what is taken off is smoothed by the paper's model: so it follows M.
        """
        weights = self.grid.weights
        return self.means(load / weights) / self.means(self.grid.masses / weights).clamp_min(NOISE)

    @cached_property
    def _groups(self) -> Tensor:
        """Each node's floating group, counted from 1; or 0."""
        groups = torch.zeros_like(self.grid.weights, dtype=torch.int64)
        for number, nodes in enumerate(self.floating, 1):
            groups[nodes] = number
        return groups

    def direct(self, shift: complex) -> Map | None:
        inverse = self.grid.direct(shift * self.stiffness / self.capacity.peak)
        return inverse and (lambda residual: inverse(residual * self.unit))

    def resolvents(self, shifts: Tensor) -> Map:
        assert self.grid.resolvents
        inverse = self.grid.resolvents(shifts * self.stiffness / self.capacity.peak)
        return lambda residuals: inverse(residuals * self.unit)

    @cached_property
    def nodes(self) -> NodesOf:
        """As `Pencil.nodes`."""
        grid, unit = self.grid, self.unit
        return cache(
            lambda rule: VolumeNodes(grid, unit) if rule is None else RuleNodes(grid, unit, rule)
        )

    def right_hand_side(self, load: Tensor) -> RightHandSide:
        """Of an (n,) load in the problem's own units."""
        return RightHandSide(self.line.function(load / self.unit / self.line.lengths), LEAST_ERROR)

    def load_of(self, values: Tensor) -> Tensor:
        """The load whose right-hand side has these nodal values."""
        return values * self.unit * self.line.lengths

    @property
    def delta(self) -> float | None:
        return self.problem.kernel.delta if self.problem.kernel else self.problem.case.delta

    def state(self) -> dict[str, Any]:
        raise TypeError("a lattice's coefficients may be Python functions, and are not stored")

    def to(self, device: torch.device) -> Self:
        raise TypeError("a lattice is built on its problem's device, and stays there")

    @property
    def unit(self) -> float:
        """What A and b are divided by."""
        return self.line.volume * self.stiffness

    @cached_property
    def _subspaces(self) -> Callable[[float], Sequence[Subspace]]:
        return lru_cache(maxsize=2)(self.grid.subspaces)


@dataclass(frozen=True, eq=False)
class GridScales(Scales):
    """Read off the preconditioner's waves."""

    model: GridModel

    @cached_property
    def gap(self) -> float:
        rates = self.model.rates / self.model.rates.max()
        return float(rates[rates > ROUNDING].min())

    @property
    def smoothing(self) -> float:
        return 1.0

    @property
    def softest(self) -> float:
        return self.gap + self.model.pace / self.model.stiffness

    @property
    def usual_softest(self) -> float:
        return self.softest

    @property
    def weakness(self) -> float:
        return (
            TRAPPED
            if self.model.problem.case.is_density
            else RESONANT
            if self.model.growth
            else 1.0
        )

    @property
    def rounding_error(self) -> float:
        return max(LEAST_ERROR, ROUNDING / self.softest)

    @property
    def fit_error(self) -> float:
        return 0.0

    @property
    def potentials(self) -> list[Separated]:
        return []

    def dispersion(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """On the line, the k-th lowest rate stands for k half waves."""
        rates = (self.model.rates / self.model.rates.max()).sort().values.cpu().numpy()
        return np.pi * np.arange(len(rates) + 1), np.append(0, rates.clip(self.gap))

    @property
    def is_conservative(self) -> bool:
        return self._is_closed and self.model.problem.case.is_symmetric

    @property
    def keeps_mass(self) -> bool:
        case = self.model.problem.case
        return self._is_closed and case.has(Transport) and not case.has(Advection)

    @property
    def _is_closed(self) -> bool:
        """Whether the whole domain is one group that nothing drains."""
        return any(bool(nodes.all()) for nodes in self.model.undrained)

    @cached_property
    def zero_modes(self) -> int:
        return len(self.model.floating)
