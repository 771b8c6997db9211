"""A u = 0 for a u that is not zero, by inverse iteration."""

from dataclasses import replace

from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.systems.base import Correction
from ndtnn.systems.linear import LinearSystem


class NullVector(LinearSystem):
    """The format holds A + `lift` · M, whose preconditioners are not singular.

    Each solve is for (A + lift · w wᵀ) u = lift · w, where w is M times the present u at norm one.
    That u is a multiple of A⁻¹w, but the matrix stays regular as A's eigenvalue goes to zero.

    The load is the constant `one`, A's null vector from the left. With it among the test functions,
    each core's equations conserve mass and have the eigenvalue zero, however poor the frames are.
    """

    needs_mass = tests_with_load = True

    def __init__(self, one: RightHandSide, lift: float, weakness: float, *, is_final: bool) -> None:
        super().__init__(one, weakness, is_final=is_final)
        self.lift = lift
        self.inertia, self.shares = -lift * self.coupling, 0 * self.shares

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        block = block / (pencil.norm(block[0]) or 1)
        w = pencil.mass(block)[0] if block.any() else loads[0]

        def bordered(vector: Tensor) -> Tensor:
            image = pencil.operator(vector[None]) - self.lift * pencil.mass(vector[None])
            return image[0] + self.lift * (w @ vector) * w

        regular = replace(pencil, apply_operator=bordered, matrices=None)
        return super().solve(regular, self.lift * w[None], block, effort)
