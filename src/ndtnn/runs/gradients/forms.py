"""What the adjoint method needs of a problem, on elements or on a lattice."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.results.solution import Solution
from ndtnn.runs.gradients.linear_data import Derivative
from ndtnn.runs.nearby import Solved, Values
from ndtnn.tensors.piecewise import Piecewise


class Functional(NamedTuple):
    """Σ weights · u(points) + integral · ∫u, for (N, d) points in the problem's own units."""

    points: Tensor
    weights: Tensor
    integral: float = 0.0

    def __call__(self, u: Solution) -> float:
        at_points = float(self.weights @ u(self.points)) if len(self.points) else 0.0
        return at_points + (self.integral * u.integral() if self.integral else 0.0)


class Pair(NamedTuple):
    """The unknown and the adjoint solution. The latter is for the equation's `unit`."""

    unknown: Piecewise
    adjoint: Piecewise


class Forms(ABC):
    """The problem at some values of its parameters, for functions that stay as they are."""

    equation: Equation

    @property
    @abstractmethod
    def b(self) -> RightHandSide: ...

    @property
    def unit(self) -> float:
        """What the equation's forms have been divided by."""
        return math.prod(self.equation.domain.extents, start=self.equation.stiffness)

    @property
    @abstractmethod
    def layout(self) -> Hashable:
        """Problems with the same layout have the same functions, in unit coordinates."""

    @abstractmethod
    def solution(self, unknown: Piecewise) -> Solution:
        """With the offset, the lift and the level."""

    @abstractmethod
    def sources(self, pair: Pair) -> float:
        """⟨F(u), z⟩, of the sources that depend on u."""

    def has_the_operator_of(self, other: "Forms") -> bool:
        """Whether A is known to be the same."""
        return self is other


@dataclass(eq=False)
class Discretised(ABC):
    """A solved problem, as the source of its `Forms` and of its adjoint solutions."""

    solved: Solved
    deadline: Deadline

    @abstractmethod
    def forms(self, values: Values) -> Forms:
        """Raises `InputError` if the values are refused."""

    @cached_property
    def base(self) -> Forms:
        return self.forms({})

    def derivative(self, name: str) -> Derivative | None:
        """The residual's, if it is known without the forms at other values."""
        return None

    def towards(self, displaced: Values) -> Iterator[Values]:
        """Those values, and then ones that are ever nearer to the solved ones."""
        here = self.solved.values
        for share in (1.0, 1 / 4, 1 / 16, 1 / 64):
            yield {name: here[name] + share * (far - here[name]) for name, far in displaced.items()}

    @abstractmethod
    def pairs(self, functional: Functional, displaced: Values) -> Iterator[Pair]:
        """Ever more accurate ones, for as long as they can be had.

        All but the first also resolve the solution at the `displaced` values, which the caller
        fills in meanwhile. That solution holds what the sensitivities need and u does not.
        """
