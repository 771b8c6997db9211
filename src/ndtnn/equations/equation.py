"""What the solvers know of an equation: a list of terms, and the functions that they act on.

The terms add up to the operator A divided by `stiffness`, in coordinates that scale the domain's
bounding box to [0, 1]^d. The energy, the residual and every solver read them, and nothing else.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from ndtnn.equations.terms.term import Coupling, Factor, Operator, Term, product
from ndtnn.problem.domain import Box, Domain
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import add_operators

MAX_CELL_DIM = 3  # Above it, a full tensor on a box, or on each of its cells, is too large.
ROUNDING = 1e-15  # Of the operator's entries, whose largest are about one, in the axes' modes.
LEAST_ERROR = 1e-13
USUAL_RANGE = (
    100  # An iteration's margins allow for a lowest eigenvalue so far below the usual one.
)


class Continuity(Enum):
    """What a function needs for a finite energy."""

    NONE = "nothing"
    INSIDE = "to be continuous in the domain"
    EVERYWHERE = "to be continuous, and zero on the boundary"


@dataclass(frozen=True)
class Equation(ABC):
    """In time, it is M u′ + A u = b. `pace` is then one over the span, and for modes their gap."""

    domain: Domain
    pace: float = field(default=0.0, kw_only=True)

    @property
    @abstractmethod
    def terms(self) -> list[Term]: ...

    @property
    @abstractmethod
    def mass(self) -> Term:
        """M."""

    @property
    @abstractmethod
    def gap(self) -> float:
        """About the distance between the terms' lowest eigenvalues."""

    @property
    @abstractmethod
    def smoothing(self) -> float:
        """About the least rate at which the terms flatten fine details."""

    @property
    @abstractmethod
    def stiffness(self) -> float:
        """The number that the terms and the right-hand side are divided by."""

    @property
    @abstractmethod
    def softest(self) -> float:
        """About the terms' lowest eigenvalue, with the pace. It errs on the low side."""

    @property
    @abstractmethod
    def usual_softest(self) -> float:
        """What that would be on the bounding box, with walls and with uniform coefficients."""

    @property
    @abstractmethod
    def rounding_error(self) -> float:
        """The relative error that float64 leaves in any solution: the softest mode magnifies it."""

    @abstractmethod
    def weight(self, axis: int, test: Interval = (0.0, 1.0)) -> Factor:
        """The factor of the weight under which bases are orthonormal."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Plain values from which the subclass's `from_state` makes the equation again."""

    @property
    def weakness(self) -> float:
        """How many times more closely than usual a nearly singular system must be iterated.

        An error in the softest mode leaves so much less of a residual.
        """
        return max(1.0, self.usual_softest / (USUAL_RANGE * max(self.softest, ROUNDING)))

    @property
    def continuity(self) -> Continuity:
        return Continuity.NONE

    @property
    def offset(self) -> float:
        """The unknown is the solution less this constant."""
        return 0.0

    @property
    def fit_error(self) -> float:
        """The relative error that the terms' own approximations leave in a solution."""
        return 0.0

    @property
    def is_steep_at_walls(self) -> bool:
        """Whether a solution leaves the boundary with an infinite slope."""
        return False

    def fit_error_beside_walls(self, distances: Tensor) -> Tensor:
        """`fit_error` for u less the offset, at (N,) distances from such a boundary."""
        return torch.zeros_like(distances)

    @property
    def is_local(self) -> bool:
        """Whether a cell is coupled only to those near it."""
        return True

    @property
    def wrapped(self) -> tuple[int, ...]:
        """The axes whose two ends are one."""
        return ()

    @property
    def is_slow(self) -> bool:
        """Whether the preconditioner of a train's local solves suits the terms poorly."""
        return False

    @property
    def pins(self) -> list[Term]:
        """Terms that only choose among solutions. The solvers read them, and the residual not."""
        return []

    def levelled(self, u: Piecewise) -> Piecewise:
        """Of the solutions that differ from u by constants, the one that is reported."""
        return u

    def weighted(self, u: Piecewise, tolerance: float) -> Piecewise:
        """M u, to a relative tolerance."""
        return u

    def with_offset(self, offset: float) -> "Equation":
        return self

    def to(self, device: torch.device) -> "Equation":
        return self

    @property
    def dim(self) -> int:
        return self.domain.dim

    @property
    def hull(self) -> Box:
        """The bounding box."""
        return ((0.0, 1.0),) * self.dim

    @property
    def cells(self) -> tuple[Box, ...]:
        """The boxes on each of which a function is one separated function."""
        return self.domain.unit_boxes

    @cached_property
    def operator(self) -> Operator:
        """The operator, for a function that spans the bounding box."""
        return self.operator_on(self.domain.unit_boxes)

    @cached_property
    def operator_with_voids(self) -> Operator:
        """The same, with a term that makes the solution zero between the boxes."""
        if len(self.domain.boxes) == 1:
            return self.operator
        whole = product([self.weight(axis) for axis in range(self.dim)])
        holes = (
            product([self.weight(axis, it) for axis, it in enumerate(box)], -1.0)
            for box in self.domain.unit_boxes
        )
        return add_operators([self.operator, whole, *holes])

    @cached_property
    def mass_operator(self) -> Operator:
        return add_operators(it.operator for it in self.mass.couplings(self.domain.unit_boxes))

    def operator_on(self, boxes: Sequence[Box]) -> Operator:
        """The operator, for one function of which only the part in some boxes counts."""
        return add_operators(
            it.operator for term in self.terms + self.pins for it in term.couplings(boxes)
        )

    def couplings(self, cells: Sequence[Box], *, pinned: bool = True) -> list[Coupling]:
        """The operator, for a function on each cell: one chain for each pair of neighbours."""
        return couplings_of(self.terms + self.pins * pinned, cells)

    def breaks(self, axis: int) -> list[float]:
        return sorted({end for box in self.domain.unit_boxes for end in box[axis]})

    def pieces(self, axis: int) -> list[Interval]:
        """The intervals between the boxes' ends that some box covers."""
        opened = dict.fromkeys(self.breaks(axis), 0)
        for box in self.domain.unit_boxes:
            opened[box[axis][0]] += 1
            opened[box[axis][1]] -= 1
        covers = zip(pairwise(opened), accumulate(opened.values()), strict=False)
        return [interval for interval, count in covers if count]


def couplings_of(terms: Sequence[Term], cells: Sequence[Box]) -> list[Coupling]:
    tt_operators = defaultdict(list)
    for term in terms:
        for test, source, tt_operator in term.couplings(cells):
            tt_operators[test, source].append(tt_operator)
    return [Coupling(*pair, add_operators(parts)) for pair, parts in tt_operators.items()]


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
