"""Several functions in one space that refines itself: a time step's coefficients, or modes."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.elements import Elements, halved, restored, size, stored
from ndtnn.spaces.landscape import Landscape
from ndtnn.systems.base import System
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

ROOM = 4  # A space starts with at least so many times as many functions as the block holds.
MODES_ROOM = 2  # The same for modes, whose elements already suit their waves.
LEFT_OVER = (0.2, 0.5)  # A pass leaves an error of this share of its change, by how the last fell.
IDLE_PASSES = 5
IDLE_REFINEMENTS = 3  # In a row. One or two may only locate a feature that the next resolves.
GAIN = 0.8  # An error that does not fall below this share of its least so far has not fallen.
RESHAPED = 0.01  # A block that changes by more has gained a feature, and not only digits.
SETTLED = 300  # Times the aim: a block that changes less shows what its elements leave.


class Sweep(NamedTuple):
    """What one round of solves did. The errors are relative to `size`."""

    change: float
    dropped: float  # By the ranks.
    unresolved: float  # By the elements; NaN if they were not looked at.
    size: float
    gram: Tensor  # (k, k): the functions' inner products under M,
    energies: Tensor  # and under A.
    is_converged: bool
    limit: str | None = None  # What keeps the space from growing, if anything does.
    unfinished: float = 0.0  # By the solves that did not converge.


class Format(ABC):
    """`guide` has the features that the elements must resolve from the start, to `aim`."""

    description: str
    is_direct: bool  # Whether one pass solves the equations in the present elements.

    def __init__(
        self, equation: Equation, guide: RightHandSide, aim: float, count: int, random: Random
    ) -> None:
        self.equation, self.guide, self.aim = equation, guide, aim
        self.count, self.random, self.passes = count, random, 0
        self.mesh: list[Elements] = []
        self.finer: list[Elements] = []  # The layout of the next pass.
        self.landscape: Landscape | None = None  # In a search for modes, it shapes the first one.

    @property
    def width(self) -> int:
        return max(map(size, self.mesh), default=0)

    def start_low(self, one_mode: System, budget: Budget, deadline: Deadline) -> None:  # noqa: B027
        """Start from the `landscape`'s lowest modes, if passes could not reach them from anywhere.

        `one_mode` is the task of finding the lowest mode near a start, to the `budget`.
        """

    @abstractmethod
    def sweep(
        self,
        system: System,
        budget: Budget,
        look: bool,
        deadline: Deadline,
        *,
        finish: bool = False,
    ) -> Sweep | None:
        """Improve the block once; None if the time ran out. A costly `look` at the elements is
        taken only if it is asked for. A pass that must `finish` then hurries on to its end, and
        the task adopts what it leaves.
        """

    @abstractmethod
    def mix(self, matrix: Tensor) -> None:
        """Replace the block by matrix · block."""

    @abstractmethod
    def functions(self, mixing: Tensor) -> list[Separated]:
        """On each cell, the j functions of mixing · block: the last core's last rank is j."""

    def function(self, weights: Tensor) -> Piecewise:
        return Piecewise(self.functions(weights[None]))

    def state(self) -> dict[str, Any]:
        return {"layouts": [stored(self.mesh), stored(self.finer)], "passes": self.passes}

    def restore(self, state: dict[str, Any]) -> None:
        (self.mesh, self.finer), self.passes = map(restored, state["layouts"]), state["passes"]

    @property
    def _first_aim(self) -> float:
        return self.aim / (self.landscape.steepness if self.landscape else 1)

    def _roomy(self, mesh: list[Elements]) -> list[Elements]:
        if self.landscape:
            mesh = self.landscape.resolving(mesh, self.aim)
        while math.prod(map(size, mesh)) < (MODES_ROOM if self.landscape else ROOM) * self.count:
            mesh = list(map(halved, mesh))
        return mesh


@dataclass
class Convergence:
    """How the passes on one task have gone. The errors are infinite until they are known."""

    changes: list[float] = field(default_factory=list)  # Since the elements were last refined.
    left_over: float = math.inf  # By the iteration.
    unresolved: float = math.inf
    is_refining: bool = False
    limit: str | None = None  # Why more passes would gain nothing, if that is so.
    least_unresolved: float = math.inf  # Of all the elements that have been refined.
    idle_refinements: int = 0  # How many in a row have gained nothing.

    def wants_a_look(self, budget: Budget) -> bool:
        return self.unresolved > budget.discretisation

    def meets(self, budget: Budget) -> bool:
        return self.left_over <= budget.truncation and self.unresolved <= budget.discretisation

    def note(self, done: Sweep, budget: Budget, block: Format) -> None:
        """Take in a pass. If refining the elements has stopped gaining, the block keeps its own."""
        if self.is_refining:
            self.changes, self.unresolved = [], math.inf
        if is_futile := block.finer != block.mesh and self._is_futile(done):
            block.finer = block.mesh
        changes, self.is_refining = self.changes, block.finer != block.mesh
        ratio = done.change / changes[-1] if changes and changes[-1] else 1
        changes.append(done.change)
        self.left_over = done.change * min(max(ratio, LEFT_OVER[0]), LEFT_OVER[1])
        if block.is_direct and done.is_converged:
            self.left_over = min(self.left_over, budget.truncation / 5)
        self.left_over = max(self.left_over, done.unfinished)
        if done.change > RESHAPED and len(changes) > 1:  # An earlier look saw other functions.
            self.unresolved = math.inf
        if self.left_over < SETTLED * budget.truncation and not math.isnan(done.unresolved):
            self.unresolved = done.unresolved
        earlier, self.limit = min(changes[:-IDLE_PASSES], default=math.inf), None
        if self.is_refining:
            return
        if done.limit and (block.is_direct or (len(changes) > 2 and ratio > 1 / 2)):
            self.limit = done.limit
        elif math.inf > self.unresolved > budget.discretisation and (
            is_futile or self.left_over <= budget.truncation
        ):
            self.limit = "width"
        elif min(changes[-IDLE_PASSES:]) > GAIN * earlier:
            self.limit = done.limit or "stalled"

    def _is_futile(self, done: Sweep) -> bool:
        """Count a pass that asks for finer elements, and tell whether the last ones were in vain.

        While the elements home in on a narrow feature their error stays near one, but the block
        changes greatly.
        """
        is_reshaped = max([done.change, *self.changes[:1]]) > RESHAPED
        if done.unresolved < GAIN * self.least_unresolved or is_reshaped:
            self.least_unresolved, self.idle_refinements = done.unresolved, 0
        else:
            self.idle_refinements += 1
        return self.idle_refinements >= IDLE_REFINEMENTS
