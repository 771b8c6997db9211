"""What the self-refining solvers have in common."""

import math
from abc import ABC, abstractmethod
from typing import Any

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.elements import Elements, restored, size, stored
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

WORTHWHILE = 0.03  # Of the error that the terms have.
LOOSEST = 1e-3
ROUGHEST = 1e-2  # Where float64 loses the level of one piece, the others still get digits.
IDLE_MESHES = 3  # Refinement ends when so many meshes in a row have not lowered their error.
GAIN = 0.8  # An error that is more than this of an earlier one has not been lowered.
MAX_STEPS = 40  # Towards one tolerance.


class Refiner(ABC):
    """A Galerkin solution on graded elements that grows, step by step, towards a tolerance.

    After each step, `error` is its own estimate of its relative L² error, or infinite if it has
    none. `limit` says why further steps would gain nothing, if that is so.
    """

    description: str

    def __init__(
        self, equation: Equation, right_hand_side: RightHandSide, tolerance: float, random: Random
    ) -> None:
        self.equation, self.right_hand_side, self.random = equation, right_hand_side, random
        self.tolerance = tolerance
        self.mesh: list[Elements] = []  # Of each axis, from the first step on.
        self.finer: list[Elements] = []  # The layout of the next step.
        self.steps, self.error, self.energy = 0, math.inf, 0.0
        self.limit: str | None = None
        self.mesh_errors: list[float] = []  # What each mesh left that has been refined.
        self.exposure = 1.0  # The unknown's norm over the solution's; they differ by the offset.
        self.worthwhile = WORTHWHILE * equation.fit_error  # In L², a closer solve gains nothing.

    @property
    def aim(self) -> float:
        """The tolerance, as far as float64 and the equation's own accuracy make it worthwhile."""
        return max(self.tolerance, min(self.equation.rounding_error, ROUGHEST), self.worthwhile)

    @property
    def own_aim(self) -> float:
        """The aim, relative to the unknown."""
        return min(self.aim / self.exposure, max(self.aim, LOOSEST))

    @property
    def width(self) -> int:
        return max(map(size, self.mesh))

    def reach(self, tolerance: float, deadline: Deadline = NEVER) -> None:
        """Take steps until the error is below a tolerance, or nothing more can be done."""
        self.tolerance = min(self.tolerance, tolerance)
        for _ in range(MAX_STEPS):
            met = self.error <= max(tolerance, self.aim)
            if met or self.limit or (self.steps and deadline.passed):
                return
            self.step(deadline)

    @abstractmethod
    def step(self, deadline: Deadline = NEVER) -> None:
        """A step that the deadline cuts short leaves a solution, but no estimate."""

    @abstractmethod
    def unknown(self) -> Piecewise:
        """The solution for the right-hand side of norm one, without the offset."""

    def function(self) -> Piecewise:
        b = self.right_hand_side
        return self.equation.levelled(self.unknown().times(b.scale).plus(b.offset))

    def weigh_offset(self) -> None:
        if (self.right_hand_side.offset or self.equation.pins) and (size := self.function().norm()):
            self.exposure = self.right_hand_side.scale * self.unknown().norm() / size or 1.0

    def choose_elements(self, finer: list[Elements], error: float) -> None:
        """Go on to `finer`, unless refining has stopped gaining. These left `error`."""
        if finer != self.mesh and math.isfinite(error):
            errors = [*self.mesh_errors, error]
            if min(errors[-IDLE_MESHES:]) > GAIN * min(errors[:-IDLE_MESHES], default=math.inf):
                finer = self.mesh
            else:
                self.mesh_errors = errors
        self.finer = finer

    def state(self) -> dict[str, Any]:
        layouts = [stored(self.mesh), stored(self.finer)]
        return {
            "layouts": layouts,
            "mesh_errors": self.mesh_errors,
            **{name: getattr(self, name) for name in _PROGRESS},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.mesh, self.finer = map(restored, state["layouts"])
        self.mesh_errors = state.get("mesh_errors", [])
        for name in _PROGRESS:
            setattr(self, name, state[name])


_PROGRESS = ("tolerance", "steps", "error", "energy", "limit", "exposure")
