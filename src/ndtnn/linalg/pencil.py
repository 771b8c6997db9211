"""What a time step and a search for modes share: k functions, and the operators A and M on them.

A *block* is a (k, n) tensor: the coefficients of k functions in one space. M is the mass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import Deadline

Map = Callable[[Tensor], Tensor]


class Subspace(NamedTuple):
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
    subspaces: Sequence[Subspace]
    matrices: Callable[[], tuple[Tensor, Tensor]] | None = None

    def operator(self, block: Tensor) -> Tensor:
        return torch.stack([self.apply_operator(it) for it in block])

    def mass(self, block: Tensor) -> Tensor:
        return torch.stack([self.apply_mass(it) for it in block])

    def restricted(self, residuals: Tensor) -> Tensor:
        """(k, n) -> (k, N): the integrals against all the patches' functions."""
        return torch.stack([torch.cat([it.tested(r) for it in self.subspaces]) for r in residuals])

    def prolonged(self, weights: Tensor) -> Tensor:
        """(k, N) weights of the patches' functions -> a block."""
        block = weights.new_zeros(len(weights), self.size)
        for vector, row in zip(block, weights, strict=True):
            parts = row.split([len(it.mass) for it in self.subspaces])
            for patch, part in zip(self.subspaces, parts, strict=True):
                patch.add_to(vector, part.contiguous())
        return block

    @cached_property
    def diagonals(self) -> tuple[Tensor, Tensor]:
        """The (N,) diagonals of A and of M."""
        stiffness = torch.cat([it.stiffness for it in self.subspaces])
        return stiffness.clamp_min(0), torch.cat([it.mass for it in self.subspaces]).clamp_min(0)


class Effort(NamedTuple):
    """An iteration ends at a `reduction` of its error, or at a relative error of `enough`."""

    reduction: float
    enough: float
    max_iterations: int
    deadline: Deadline
    is_indicator: bool = False  # The solve only measures what richer elements would add.
