"""A u = 0 for a u that is not zero, by inverse iteration."""

from dataclasses import replace

from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.systems.base import Correction
from ndtnn.systems.linear import LinearSystem


class NullVector(LinearSystem):
    """The format holds A + σM for the `added_rate` σ, so that its preconditioners are regular.

    Each solve is for (A + σ w wᵀ) u = σ w, where w is M times the present u at norm one. That u is
    a multiple of A⁻¹w, but the matrix stays regular as A's eigenvalue goes to zero.

    The load is the constant `one`, A's null vector from the left. With it among the test functions,
    each core's equations conserve mass and have the eigenvalue zero, however poor the frames are.
    """

    needs_mass = tests_with_load = True

    def __init__(
        self, one: RightHandSide, added_rate: float, weakness: float, *, is_final: bool
    ) -> None:
        super().__init__(one, weakness, is_final=is_final)
        self.added_rate = added_rate
        self.inertia, self.shares = -added_rate * self.coupling, 0 * self.shares

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        block = block / (pencil.norm(block[0]) or 1)
        w = pencil.mass(block)[0] if block.any() else loads[0]

        def bordered(vector: Tensor) -> Tensor:
            image = pencil.operator(vector[None]) - self.added_rate * pencil.mass(vector[None])
            return image[0] + self.added_rate * (w @ vector) * w

        regular = replace(pencil, apply_operator=bordered, matrices=None)
        return super().solve(regular, self.added_rate * w[None], block, effort)
