"""Several functions in one space that refines itself: a time step's coefficients, or modes."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.elements import Elements, halved, restored, size, stored
from ndtnn.clock import Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.pencils import Task
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

ROOM = 4  # A space starts with at least so many times as many functions as the block holds.


class Aims(NamedTuple):
    """What the ranks and the elements may leave, relative to the solution's norm."""

    rank: float
    elements: float
    guide: float = 1.0  # The guide's effect on the solution, at most, over the block's unit.


class Pass(NamedTuple):
    """What one round of solves did. The errors are relative to `size`."""

    change: float
    dropped: float  # By the ranks.
    unresolved: float  # By the elements; NaN if they were not looked at.
    size: float
    gram: Tensor  # (k, k): the functions' inner products under M,
    energies: Tensor  # and under A.
    is_converged: bool
    limit: str | None = None  # What keeps the space from growing, if anything does.


class Block(ABC):
    """`guide` has the features that the elements must resolve from the start, to `aim`."""

    description: str

    def __init__(
        self, equation: Equation, guide: RightHandSide, aim: float, count: int, random: Random
    ) -> None:
        self.equation, self.guide, self.aim = equation, guide, aim
        self.count, self.random, self.passes = count, random, 0
        self.layout: list[Elements] = []
        self.finer: list[Elements] = []  # The layout of the next pass.

    @property
    def width(self) -> int:
        return max(map(size, self.layout), default=0)

    @abstractmethod
    def sweep(self, task: Task, aims: Aims, look: bool, deadline: Deadline) -> Pass | None:
        """Improve the block once; None if the time ran out. A costly `look` at the elements is
        taken only if it is asked for.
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
        return {"layouts": [stored(self.layout), stored(self.finer)], "passes": self.passes}

    def restore(self, state: dict[str, Any]) -> None:
        (self.layout, self.finer), self.passes = map(restored, state["layouts"]), state["passes"]

    def _roomy(self, layout: list[Elements]) -> list[Elements]:
        while math.prod(map(size, layout)) < ROOM * self.count:
            layout = list(map(halved, layout))
        return layout
