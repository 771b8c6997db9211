"""What a time step and a search for modes share: k functions, and the operators A and M on them.

A *block* is a (k, n) tensor: the coefficients of k functions in one space. M is the mass.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.right_hand_side import RightHandSide

Map = Callable[[Tensor], Tensor]


class Patch(NamedTuple):
    """Some functions in which both A and M are nearly diagonal, and those diagonals."""

    tested: Map  # An (n,) residual -> its integrals against the functions.
    add_to: Callable[[Tensor, Tensor], object]  # Adds to an (n,) vector a sum of the functions.
    stiffness: Tensor
    mass: Tensor


@dataclass(frozen=True, eq=False)
class Pencil:
    """A and M, on (n,) vectors. The patches together span the space, and may overlap.

    On a line, `matrices` gives both as (n, n) matrices.
    """

    size: int
    apply_operator: Map
    apply_mass: Map
    patches: Sequence[Patch]
    matrices: Callable[[], tuple[Tensor, Tensor]] | None = None

    def operator(self, block: Tensor) -> Tensor:
        return torch.stack([self.apply_operator(it) for it in block])

    def mass(self, block: Tensor) -> Tensor:
        return torch.stack([self.apply_mass(it) for it in block])

    def spectrum(self, residuals: Tensor) -> Tensor:
        """(k, n) -> (k, N): the integrals against all the patches' functions."""
        return torch.stack([torch.cat([it.tested(r) for it in self.patches]) for r in residuals])

    def summed(self, weights: Tensor) -> Tensor:
        """(k, N) weights of the patches' functions -> a block."""
        block = weights.new_zeros(len(weights), self.size)
        for vector, row in zip(block, weights, strict=True):
            parts = row.split([len(it.mass) for it in self.patches])
            for patch, part in zip(self.patches, parts, strict=True):
                patch.add_to(vector, part.contiguous())
        return block

    @cached_property
    def diagonals(self) -> tuple[Tensor, Tensor]:
        """The (N,) diagonals of A and of M."""
        stiffness = torch.cat([it.stiffness for it in self.patches])
        return stiffness.clamp_min(0), torch.cat([it.mass for it in self.patches]).clamp_min(0)


class Effort(NamedTuple):
    """An iteration ends at a `reduction` of its error, or at a relative error of `enough`."""

    reduction: float
    enough: float
    max_iterations: int
    deadline: Deadline
    is_indicator: bool = False  # The solve only measures what richer elements would add.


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


class Task(ABC):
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
