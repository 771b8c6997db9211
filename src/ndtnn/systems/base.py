"""What a format needs of a system: equations for a block X of k functions,

    coupling · A X + inertia · M X = shares · loads,

and a way to solve them in whatever space the format offers as a `Pencil`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.pencil import Effort, Pencil


class Correction(NamedTuple):
    """What one solve did to a block. Its errors are relative to `size`."""

    block: Tensor
    update: Tensor  # What the block lacked before, weighed by the system's `metric`, over `size`.
    change: float  # The update's norm.
    size: float
    gram: Tensor  # (k, k): the functions' inner products, under M without its capacity.
    is_converged: bool
    remaining: float  # The error that the iteration has left.

    @property
    def whole_error(self) -> Tensor:
        """The update, lengthened by what an unconverged iteration has yet to find."""
        is_short = self.change and not self.is_converged
        return self.update * (1 + self.remaining / self.change) if is_short else self.update

    @property
    def is_blind(self) -> bool:
        """Whether the iteration failed at once, and so shows nothing of the error."""
        return not (self.is_converged or self.change > 0)


class System(ABC):
    loads: Sequence[RightHandSide] = ()  # Each is taken with the norm one.
    coupling: Tensor  # (k, k)
    inertia: Tensor  # (k, k)
    shares: Tensor  # (k, loads)
    metric: Tensor  # (k, k): an error E of the block counts as ‖metric · E‖.
    shift = 0.0  # A + shift · M is about as hard to invert as these equations.
    answers = 1  # How many separate answers the block holds, such as modes. The worst counts.
    needs_mass = True
    tests_with_load = False  # Whether the space must hold the last load, which then has rank one.
    usual_count = 1  # Of such systems in a run, each counted by its cost.

    @abstractmethod
    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        """Solve the equations in the pencil's space, from a block. `loads` is (loads, n)."""

    def weighed(self, block: Tensor) -> Tensor:
        return torch.tensordot(self.metric, block, 1)

    def adopt(self) -> None:  # noqa: B027
        """The block that `solve` has just returned is the one that the work goes on with."""
