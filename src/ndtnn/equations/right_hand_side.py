"""A problem's fitted data, and the right-hand side that an equation makes of them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch

from ndtnn.problem.domain import Domain
from ndtnn.problem.roles import ROLES, Role
from ndtnn.surrogates.surrogate import Fit, Surrogate
from ndtnn.tensors.algebra import norm
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.functional import Functional
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.separated import Separated

LOAD_ROUNDING = 2e-16  # Of a datum's size, in each of its values.
# The plain fields of a stored right-hand side. Formats 1 to 3 list them so, after the function.
STORED_FIGURES = ("tolerance", "error", "shift", "offset", "imbalances", "dropped", "noise")


class Load(NamedTuple):
    """The fit of one datum on one region."""

    name: str
    role: Role
    fit: Fit
    rule: int | None = None  # The number of its boundary rule, from 0.

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "Load":
        return cls(state[0], ROLES[state[1]], Fit.from_state(state[2]), state[3])

    def state(self) -> list[Any]:
        return [self.name, self.role.key, self.fit.state(), self.rule]

    @property
    def is_zero(self) -> bool:
        surrogate = self.fit.surrogate
        return not self.fit.size and not all(
            core.any() and (axis.inside.any() or axis.ends.any())
            for core, axis in zip(surrogate.cores, surrogate.axes, strict=True)
        )


def fits_of(loads: Sequence[Load], *roles: Role) -> list[Fit]:
    return [load.fit for load in loads if load.role in roles]


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """b over the stiffness: `function`, rounded to a relative `tolerance`, plus `weak`."""

    function: Piecewise
    tolerance: float
    error: float = 0.0  # The loads' fit errors, each weighted by its load's effect on the solution.
    shift: float = 0.0  # About the most that those errors can move the solution, in L².
    offset: float = 0.0  # The solution is this much above that of A u = b.
    imbalances: tuple[float, ...] = ()  # The λ of each floating piece: λw has been taken from b.
    dropped: float = 0.0  # About the most that the rounding to `tolerance` can move the solution,
    noise: float = 0.0  # and that float64's rounding of the loads can, even where they cancel.
    weak: tuple[Functional, ...] = ()  # The parts that have point masses, such as data on faces.
    lift: Piecewise | None = None  # The solution is that of A u = b, plus `offset`, plus this.
    inflows: tuple[float, ...] = ()  # Of each rule's data, in a run in time. They are not stored.

    @classmethod
    def from_state(cls, state: Mapping[str, Any] | Sequence[Any]) -> "RightHandSide":
        if not isinstance(state, Mapping):
            state = dict(zip(("function", *STORED_FIGURES), state, strict=False))
        return cls(
            Piecewise.from_state(state["function"]),
            **{key: state[key] for key in STORED_FIGURES if key in state},
            weak=tuple(map(Functional.from_state, state.get("weak", ()))),
            lift=Piecewise.from_state(lift) if (lift := state.get("lift")) else None,
        )

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in STORED_FIGURES} | {
            "function": self.function.state(),
            "weak": [part.state() for part in self.weak],
            "lift": self.lift and self.lift.state(),
        }

    def to(self, device: torch.device) -> "RightHandSide":
        weak = tuple(part.to(device) for part in self.weak)
        lift = self.lift and self.lift.to(device)
        return replace(self, function=self.function.to(device), weak=weak, lift=lift)

    def __call__(self, v: Piecewise) -> float:
        """⟨b, v⟩."""
        return self.function.inner(v) + sum(part(v) for part in self.weak)

    def minus(self, other: "RightHandSide") -> "RightHandSide":
        weak = *self.weak, *(part.times(-1) for part in other.weak)
        lift = self.lift and other.lift and self.lift.minus(other.lift, NOISE)
        return RightHandSide(
            self.function.minus(other.function, NOISE), NOISE, weak=weak, lift=lift
        )

    def solution(self, unknown: Piecewise) -> Piecewise:
        """The problem's solution, given that of A u = b."""
        return unknown.plus(self.offset).added(self.lift)

    def unknown(self, solution: Piecewise) -> Piecewise:
        return solution.plus(-self.offset).added(self.lift, -1)

    @cached_property
    def pointwise(self) -> Piecewise:
        """b without its point masses, for the residual."""
        if not self.lift:
            return self.function
        parts = [*self.function.parts, *(part.density for part in self.weak)]
        return Piecewise.cut_from(Piecewise(parts).joined(NOISE), self.function.cells)

    @cached_property
    def scale(self) -> float:
        """The norm. Solvers divide by it, so that they work alike in any units."""
        return math.hypot(self.function.norm(), norm(self._spread) if self._spread else 0.0)

    @cached_property
    def unit(self) -> Piecewise:
        return self.function.times(1 / self.scale) if self.scale else self.function

    @cached_property
    def whole(self) -> Separated:
        """`unit` as one train on the bounding box."""
        whole = self.unit.joined(self.tolerance)
        return replace(whole, cores=as_train(whole.cores))

    @cached_property
    def unit_weak(self) -> list[Functional]:
        return [part.times(1 / self.scale) for part in self.weak] if self.scale else []

    @property
    def outline(self) -> "RightHandSide":
        """A load with no weak part that has the same details, for elements to resolve."""
        return self._outline or self

    @cached_property
    def _outline(self) -> "RightHandSide | None":
        """None in place of `self`, since a cycle would delay freeing the load."""
        if not self._spread:
            return None
        whole = Piecewise([*self.function.parts, self._spread]).joined(self.tolerance)
        return RightHandSide(Piecewise.cut_from(whole, self.function.cells), self.tolerance)

    @cached_property
    def _spread(self) -> Separated | None:
        parts = [part.as_function() for part in self.weak]
        return Piecewise(parts).joined(self.tolerance) if parts else None


def in_unit_coordinates(domain: Domain, surrogate: Surrogate) -> Separated:
    """A fit in the volume."""
    grid = [domain.unit_panels(axis, along.panels) for axis, along in enumerate(surrogate.axes)]
    return Separated(grid, [along.inside for along in surrogate.axes], surrogate.cores)
