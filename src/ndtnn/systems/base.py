"""What every system offers to a format."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.pencil import Effort, Pencil


class Improved(NamedTuple):
    block: Tensor
    update: Tensor  # What the block lacked before, weighed by the task's `metric`, over `size`.
    change: float  # The update's norm.
    size: float  # The norm to which errors are relative.
    gram: Tensor  # (k, k): the functions' inner products under M.
    is_converged: bool
    left: float = math.nan  # The error that an iteration has left by not converging, if it knows.

    @property
    def unfinished(self) -> float:
        """That error, relative to `size`. Unless it is known, it is as large as the change."""
        if math.isnan(self.left):
            return 0.0 if self.is_converged else self.change
        return self.left

    @property
    def surplus(self) -> Tensor:
        """The update, lengthened by what is unfinished, so that it stands for the whole error."""
        is_short = self.change and not self.is_converged
        return self.update * (1 + self.unfinished / self.change) if is_short else self.update

    @property
    def is_blind(self) -> bool:
        """Whether the iteration failed at once, and so shows nothing of the error."""
        return not (self.is_converged or self.change > 0)


class System(ABC):
    """Equations for a block X: coupling · X A + inertia · X M = shares · loads."""

    loads: Sequence[RightHandSide] = ()  # Each counts as its `unit`.
    coupling: Tensor  # (k, k)
    inertia: Tensor  # (k, k)
    shares: Tensor  # (k, loads)
    metric: Tensor  # (k, k): an error E of the block counts as ‖metric · E‖.
    shift: float  # A + shift · M is about as hard to invert as these equations.
    usual_count = 1  # Of such tasks in a run, each counted by its cost.

    @abstractmethod
    def improved(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Improved:
        """Solve the equations in the pencil's space, from a block. `loads` is (loads, n)."""

    def adopt(self) -> None:  # noqa: B027
        """The block that `improved` has just returned is the one that the work goes on with."""
