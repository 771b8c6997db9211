"""A problem's fitted data, and the right-hand side that an equation makes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from ndtnn.problem.domain import Domain
from ndtnn.problem.roles import ROLES, Role
from ndtnn.surrogates.surrogate import Fit, Surrogate
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

LOAD_ROUNDING = 2e-16  # Of a datum's size, in each of its values.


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
    """b over the equation's stiffness, rounded to a relative `tolerance`."""

    function: Piecewise
    tolerance: float
    error: float = 0.0  # The loads' fit errors, each weighted by its load's effect on the solution.
    shift: float = 0.0  # About the most that those errors can move the solution, in L².
    offset: float = 0.0  # The solution is this much above that of A u = b.
    imbalances: tuple[float, ...] = ()  # The λ of each floating piece: λw has been taken from b.
    dropped: float = 0.0  # About the most that the rounding to `tolerance` can move the solution,
    noise: float = 0.0  # and that float64's rounding of the loads can, even where they cancel.
    inflows: tuple[
        float, ...
    ] = ()  # Of each rule's data, during a run in time. They are not stored.

    @classmethod
    def from_state(cls, state: Sequence[Any]) -> "RightHandSide":
        return cls(Piecewise.from_state(state[0]), *state[1:])

    def state(self) -> list[Any]:
        numbers = self.tolerance, self.error, self.shift, self.offset, self.imbalances
        return [self.function.state(), *numbers, self.dropped, self.noise]

    @cached_property
    def scale(self) -> float:
        """The norm. Solvers divide by it, so that they work alike in any units."""
        return self.function.norm()

    @cached_property
    def unit(self) -> Piecewise:
        return self.function.times(1 / self.scale) if self.scale else self.function

    @cached_property
    def whole(self) -> Separated:
        """`unit` as one train on the bounding box."""
        whole = self.unit.joined(self.tolerance)
        return replace(whole, cores=as_train(whole.cores))


def in_unit_coordinates(domain: Domain, surrogate: Surrogate) -> Separated:
    """A fit in the volume."""
    grid = [domain.unit_panels(axis, along.panels) for axis, along in enumerate(surrogate.axes)]
    return Separated(grid, [along.inside for along in surrogate.axes], surrogate.cores)
