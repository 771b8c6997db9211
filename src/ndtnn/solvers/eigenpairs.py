"""The lowest modes of an equation, refined pass by pass towards a tolerance."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.blocks import Aims, Block, Convergence
from ndtnn.solvers.lowest_modes import LowestModes
from ndtnn.tensors.piecewise import Piecewise

GUARDS_ERROR = 1e-2
SHARES = Aims(rank=0.5, elements=0.6)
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
        guards = one.parts[0].cores[0].new_full((2 + count // 5,), min(1, self.aim / GUARDS_ERROR))
        guide = RightHandSide(equation.weighted(one, self.aim / 100), self.aim / 100)
        self.block = new_block(guide, self.aim, count + len(guards))
        self.task = LowestModes(count, guards, equation.gap)
        self.convergence = Convergence()
        self.steps, self.error = 0, math.inf
        self.values: list[float] = []
        self.limit: str | None = None

    def step(self, deadline: Deadline = NEVER) -> None:
        aims, seen = Aims(*(share * self.aim for share in SHARES[:2])), self.convergence
        look = seen.wants_a_look(aims) and (self.steps > 0 or self.equation.dim == 1)
        done = self.block.sweep(self.task, aims, look, deadline)
        self.steps += 1
        if done:
            seen.note(done, aims, self.block)
            self.values = self.task.values.tolist()
            self.error = math.hypot(seen.left_over, seen.unresolved, done.dropped)
            self.limit = None if self.error <= self.aim else seen.limit

    def modes(self) -> list[Piecewise]:
        """Each has norm one in unit coordinates, and no negative integral."""
        weights = torch.ones_like(self.task.weights).diag()[: self.count]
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
    while rough.convergence.left_over > ROUGH and rough.steps < MAX_ROUGH_PASSES:
        rough.step(deadline)
    return max(rough.values[0], 0.0) if rough.values else 0.0


_PROGRESS = ("steps", "error", "values", "limit")
