"""The one equation that every solver reads: M u′ + A u = b, with A a sum of terms.

The terms add up to A divided by `stiffness`, in coordinates that scale the domain's bounding box
to [0, 1]^d. `paper/` and `jumps/` each have a `Model`, which builds an `Equation`.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.equations.cells import breaks, cut_at, holders, pieces
from ndtnn.equations.convolution import AxisKernel
from ndtnn.equations.details import Details
from ndtnn.equations.growth import Resonance, Shift
from ndtnn.equations.interfaces import Interfaces
from ndtnn.equations.regularity import Layers, Singularities
from ndtnn.equations.scales import Scales
from ndtnn.equations.terms.capacity import Capacity, VaryingMass
from ndtnn.equations.terms.term import Coupling, Factor, MassTerm, Operator, Term, product
from ndtnn.problem.boundary import Boundary, End, Ends
from ndtnn.problem.domain import Box, Domain, volume
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.tensors.algebra import plus_constant
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import add_operators

MAX_CELL_DIM = 3  # Above it, a full tensor on a box, or on each of its cells, is too large.


@dataclass(frozen=True, eq=False)
class Model(ABC):
    """The parameters from which an equation is built, in the problem's own units.

    `pace` is the slowest rate that matters: the capacity over the span of a run in time, or the gap
    between modes. It is zero in a steady problem.
    """

    domain: Domain
    pace: float = field(default=0.0, kw_only=True)
    capacity: Capacity = field(default_factory=Capacity, kw_only=True)
    growth: float = field(default=0.0, kw_only=True)  # How far the reaction falls below zero.
    resonance: Resonance = field(default=Resonance(), kw_only=True)

    @property
    @abstractmethod
    def equation(self) -> "Equation":
        """The same object at every call."""

    @property
    @abstractmethod
    def delta(self) -> float | None:
        """The paper's δ, if the model has one."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Plain values from which the subclass's `from_state` makes the model again."""

    @abstractmethod
    def to(self, device: torch.device) -> Self: ...

    def for_preconditioning(self) -> Self:
        """The model, or a simpler one whose inverse serves a full tensor's iteration better."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class Equation:
    """To add a term: `replace(equation, terms=(*equation.terms, term))`.

    The term acts on the solution less `offset`, and should be no stiffer than the model's own,
    since `scales` and `regularity` describe those alone.
    """

    model: Model  # For storage, and to build the terms again elsewhere. No solver reads it.
    domain: Domain
    cells: tuple[Box, ...]  # The boxes on each of which a function is one separated function.
    terms: tuple[Term, ...]
    mass: MassTerm
    stiffness: float  # The terms and the right-hand side have been divided by this number.
    capacity: Capacity = field(default_factory=Capacity)  # M has been divided by its peak.
    scales: Scales
    regularity: Layers | Singularities  # What the elements are graded by.
    is_local: bool  # Whether a cell is coupled only to those near it.

    is_definite: bool = True  # False if a steady problem's reaction is past its first eigenvalue.
    is_continuous: bool = False  # Whether only continuous functions have a finite energy.
    boundary: Boundary = field(default_factory=Boundary)  # The unknown is zero on its walls.
    periodic: tuple[int, ...] = ()  # The axes whose two ends are one.
    is_insulated: bool = True  # Whether neither an exterior nor a wall holds the solution.
    # The unknown is the solution less these two. Only the residual reads the lift from here.
    offset: float = 0.0  # The exterior's constant value.
    lift: Piecewise | None = None

    # Groups of boxes on which A leaves an additive constant free, and the terms that fix it. The
    # solvers read those terms, and the residual does not.
    floating: tuple[tuple[int, ...], ...] = ()
    constraints: tuple[Term, ...] = ()

    sources: tuple[Nonlinearity, ...] = ()  # The parts of b that depend on u,
    time: float = 0.0  # and the time at which the residual reads them.
    details: Details = field(default_factory=Details)  # Where those are sharp in x.
    data_kernels: tuple[AxisKernel, ...] = ()  # If there are any, they smooth each datum in b.
    face_weight: float = 1.0  # Of a Neumann value in b.

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def has_kinks(self) -> bool:
        """Whether a source may have kinks or jumps that no edge follows, as one in u has."""
        return self.details.is_rough or any(source.has_kinks for source in self.sources)

    @property
    def rate(self) -> float:
        """The factor that takes an eigenvalue of the terms against M to the problem's own units."""
        return self.stiffness / self.capacity.peak

    @property
    def growth(self) -> float:
        """A negative reaction lowers no eigenvalue of the terms against M by more than this."""
        return self.model.growth * self.capacity.contrast / self.stiffness

    @cached_property
    def shifted(self) -> "Equation":
        """The equation of A + `growth` · M, in which no negative reaction is left."""
        return self.shifted_by(self.growth)

    def shifted_by(self, rate: float) -> "Equation":
        return replace(self, terms=(*self.terms, Shift(rate, self.mass))) if rate else self

    @property
    def interfaces(self) -> Interfaces:
        """Those of a Laplacian's material and faces. Other equations have none."""
        regularity = self.regularity
        return regularity.interfaces if isinstance(regularity, Singularities) else Interfaces()

    @property
    def hull(self) -> Box:
        """The bounding box."""
        return ((0.0, 1.0),) * self.dim

    def breaks(self, axis: int) -> list[float]:
        """The ends of the boxes, and of the parts of faces that have rules of their own."""
        return sorted({*breaks(self.domain, axis), *(x for box in self._hosts for x in box[axis])})

    def pieces(self, axis: int) -> list[Interval]:
        return cut_at(pieces(self.domain, axis), self.breaks(axis))

    def ends(self, axis: int) -> Ends | None:
        """What an axis's functions do at its ends; None if they need not be continuous."""
        if not self.is_continuous:
            return None
        return (End.PERIODIC, End.PERIODIC) if axis in self.periodic else self.boundary.ends(axis)

    @property
    def layers(self) -> Layers:
        """`regularity`, for the methods that serve only solutions with layers."""
        assert isinstance(self.regularity, Layers)
        return self.regularity

    @property
    def is_symmetric(self) -> bool:
        """Whether A is symmetric and definite, as conjugate gradients need. Else GMRES serves."""
        return self.is_definite and all(term.symmetric for term in self.terms)

    @property
    def added_terms(self) -> list[Term]:
        """The terms that are not the model's own."""
        own = set(map(id, self.model.equation.terms))
        return [term for term in self.terms if id(term) not in own]

    def couplings(self, cells: Sequence[Box], *, constrained: bool = True) -> list[Coupling]:
        """A, for a function on each cell: one TT operator for each pair of neighbours."""
        return couplings_of(self.terms + self.constraints if constrained else self.terms, cells)

    @cached_property
    def operator(self) -> Operator:
        """A, for a function on the bounding box of which only the part in the domain counts."""
        return _operator(self.terms + self.constraints, self.domain.unit_boxes)

    @cached_property
    def hull_operator(self) -> Operator:
        """A, for a function on the bounding box that is zero between the domain's boxes."""
        return _operator(self.terms + self.constraints, [self.hull])

    @cached_property
    def operator_with_voids(self) -> Operator:
        """`operator`, plus a term that makes the solution zero between the domain's boxes."""
        if len(self.domain.boxes) == 1:
            return self.operator
        signed = [(self.hull, 1.0), *((box, -1.0) for box in self.domain.unit_boxes)]
        voids = (product([self.weight(*axis) for axis in enumerate(box)], s) for box, s in signed)
        return add_operators([self.operator, *voids])

    @cached_property
    def mass_operator(self) -> Operator:
        return _operator([self.mass], self.domain.unit_boxes)

    @cached_property
    def plain_mass_operator(self) -> Operator:
        """M without its capacity."""
        return _operator([self._plain_mass], self.domain.unit_boxes)

    @property
    def _plain_mass(self) -> MassTerm:
        return self.mass.plain if isinstance(self.mass, VaryingMass) else self.mass

    def as_guide(self, u: Piecewise, tolerance: float) -> Piecewise:
        """M u, for the elements to resolve; without the capacity if solutions are continuous."""
        return (self._plain_mass if self.is_continuous else self.mass).times(u, tolerance)

    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        """One axis's factor of M without its capacity. Bases are orthonormal under it."""
        return self.mass.factor(axis, test)

    def weighted(self, u: Piecewise, tolerance: float) -> Piecewise:
        """M u, to a relative tolerance."""
        return self.mass.times(u, tolerance)

    def levelled(self, u: Piecewise) -> Piecewise:
        """u plus the constants that make its integral zero on each floating group."""
        if not self.floating:
            return u
        owners, integrals = holders(u.cells, self.domain.unit_boxes), u.integrals()
        parts = list(u.parts)
        for group in map(set, self.floating):
            cells = [cell for cell, owner in enumerate(owners) if owner in group]
            mean = sum(integrals[i] for i in cells) / sum(volume(u.cells[i]) for i in cells)
            for cell in cells:
                parts[cell] = plus_constant(parts[cell], -mean)
        return Piecewise(parts)

    @property
    def symmetric_part(self) -> "Equation":
        """The equation with only its symmetric terms, shifted if they are not definite."""
        return self if self.is_symmetric else self._symmetric_part

    @cached_property
    def filled(self) -> "Equation":
        """The same equation on the bounding box, on all of which its coefficients must be given."""
        return self._built_by(replace(self.model, domain=Domain((self.domain.bounds,))))

    @cached_property
    def for_preconditioning(self) -> "Equation":
        simpler = self.model.for_preconditioning()
        return self if simpler is self.model else self._built_by(simpler)

    def with_lift(self, lift: Piecewise | None) -> "Equation":
        return self if lift is self.lift else replace(self, lift=lift)

    def unknown(self, u: Piecewise) -> Piecewise:
        return u.plus(-self.offset).added(self.lift, -1)

    def with_offset(self, offset: float) -> "Equation":
        return self if self.is_insulated else replace(self, offset=offset)

    def to(self, device: torch.device) -> "Equation":
        return self._built_by(self.model.to(device)).with_lift(self.lift and self.lift.to(device))

    @cached_property
    def _hosts(self) -> list[Box]:
        return [*map(self.domain.unit_box, self.boundary.hosts)]

    @cached_property
    def _symmetric_part(self) -> "Equation":
        terms = self.terms if self.is_definite else self.shifted.terms
        symmetric = tuple(term for term in terms if term.symmetric)
        return replace(self, terms=symmetric, is_definite=True)

    def _built_by(self, model: Model) -> "Equation":
        """A similar model's equation, with the same terms added and left out as in this one."""
        rebuilt = dict(zip(map(id, self.model.equation.terms), model.equation.terms, strict=True))
        terms = tuple(rebuilt.get(id(term), term) for term in self.terms)
        return replace(
            model.equation,
            terms=terms,
            offset=self.offset,
            is_definite=self.is_definite,
            sources=self.sources,
            details=self.details,
        )


def couplings_of(terms: Sequence[Term], cells: Sequence[Box]) -> list[Coupling]:
    """The terms' sum, as one TT operator for each pair of cells."""
    operators = defaultdict(list)
    for term in terms:
        for test, source, operator in term.couplings(cells):
            operators[test, source].append(operator)
    return [Coupling(*pair, add_operators(summands)) for pair, summands in operators.items()]


def _operator(terms: Sequence[Term], boxes: Sequence[Box]) -> Operator:
    return add_operators(coupling.operator for term in terms for coupling in term.couplings(boxes))


def stored_boxes(boxes: Box | Sequence[Box]) -> Tensor:
    return torch.tensor(boxes, dtype=torch.float64, device="cpu")


def restored_box(tensor: Tensor) -> Box:
    return tuple((low, high) for low, high in tensor.tolist())


def restored_domain(state: Mapping[str, Any]) -> Domain:
    return Domain(tuple(map(restored_box, state["boxes"])))


def physical_energy(equation: Equation, scale: float, energy: float) -> float:
    """A system's energy in the problem's own units, given the right-hand side's scale."""
    for factor in (scale, scale, equation.stiffness, *equation.domain.extents):
        energy *= factor
    return energy
