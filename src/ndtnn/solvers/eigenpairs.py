"""The lowest modes of an equation, refined pass by pass towards a tolerance."""

import math
from collections.abc import Callable
from typing import Any

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.blocks import Aims, Block, Convergence
from ndtnn.solvers.lowest_modes import LowestModes
from ndtnn.tensors.piecewise import Piecewise

GUARDS_ERROR = 1e-2
SHARES = Aims(rank=0.5, elements=0.6)
AHEAD = 3e-3  # A pass aims at this share of the last one's change.
NEAR = 30  # Times the aim: from here on the elements are looked at.
ROUGH = 3e-2
MAX_ROUGH_PASSES = 6

NewBlock = Callable[[RightHandSide, float, int], Block]  # From its guide, aim and count.


class Eigenpairs:
    """After each step, `error` estimates the largest relative error of a mode or an eigenvalue.

    The `values` are those of the terms, and so over the equation's stiffness.
    """

    def __init__(
        self, equation: Equation, new_block: NewBlock, one: Piecewise, count: int, tolerance: float
    ) -> None:
        """`one` is the constant on the equation's cells."""
        self.equation, self.count = equation, count
        self.aim = max(tolerance, equation.rounding_error)
        self._guards = one.parts[0].cores[0].new_ones(2 + count // 5)
        guide = RightHandSide(equation.weighted(one, self.aim / 100), self.aim / 100)
        self.block = new_block(guide, self.aim, count + len(self._guards))
        self.interim = self.aim if self.block.is_direct else max(self.aim, GUARDS_ERROR)
        self.convergence = Convergence()
        self.steps, self.error = 0, math.inf
        self.values: list[float] = []
        self.limit: str | None = None

    def step(self, deadline: Deadline = NEVER, *, finish: bool = False) -> None:
        """Rank is not spent on the errors of early passes: these have an `interim` aim.

        A step that must `finish` leaves modes however late it is, though then no estimate.
        """
        aims, seen = Aims(SHARES.rank * self.interim, SHARES.elements * self.aim), self.convergence
        guards = self._guards * min(1, self.interim / GUARDS_ERROR)
        task = LowestModes(self.count, guards, self.equation.gap)
        is_near = self.interim < NEAR * self.aim and (self.steps > 0 or self.equation.dim == 1)
        look = is_near and seen.wants_a_look(aims)
        done = self.block.sweep(task, aims, look, deadline, finish=finish)
        self.steps += 1
        if done or finish:
            self.values = task.values.tolist()
        if done:
            seen.note(done, aims, self.block)
            self.error = math.hypot(seen.left_over, seen.unresolved, done.dropped)
            self.limit = seen.limit if self.interim == self.aim < self.error else None
            self.interim = max(self.aim, min(self.interim / 3, AHEAD * done.change))

    def give_up(self) -> None:
        """End a search that has not come `NEAR` enough to see what its elements leave."""
        if math.isinf(self.error):
            self.error = math.hypot(self.convergence.changes[-1], NEAR * self.aim)

    def modes(self) -> list[Piecewise]:
        """Each has norm one in unit coordinates, and no negative integral."""
        weights = self._guards.new_ones(self.block.count).diag()[: self.count]
        found = map(self.block.function, weights)
        return [it.times(math.copysign(1 / it.norm(), sum(it.integrals()))) for it in found]

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in _PROGRESS}
        return plain | {"block": self.block.state(), "convergence": vars(self.convergence)}

    def restore(self, state: dict[str, Any]) -> None:
        self.block.restore(state["block"])
        self.convergence = Convergence(**state["convergence"])
        for name in _PROGRESS:
            setattr(self, name, state[name])


def slowest_decay(
    equation: Equation, new_block: NewBlock, one: Piecewise, deadline: Deadline = NEVER
) -> float:
    """The lowest eigenvalue of the terms, roughly; 0 if there was no time."""
    rough = Eigenpairs(equation, new_block, one, 1, ROUGH)
    seen = rough.convergence
    while seen.left_over > ROUGH and rough.steps < MAX_ROUGH_PASSES and not deadline.passed:
        rough.step(deadline)
    return max(rough.values[0], 0.0) if rough.values else 0.0


_PROGRESS = ("steps", "error", "values", "limit", "interim")
