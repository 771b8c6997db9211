"""The elements of one full tensor on a union's bounding box, within the memory that is free."""

import math
from collections.abc import Sequence

from ndtnn.adaptivity.elements import Elements, size
from ndtnn.equations.jump_equation import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.masked_system import MaskedSystem
from ndtnn.solvers.probing_mesher import SEEN
from ndtnn.solvers.singular_elements import Excess, SingularElements
from ndtnn.tensors.algebra import axis_content, rounded
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

ROUGHLY = 3e-3  # For a surplus.
COARSER = 3.0  # A first layout that does not fit in memory aims so much lower, again and again.


class MaskedElements(SingularElements):
    def __init__(self, equation: JumpEquation, right_hand_side: RightHandSide) -> None:
        super().__init__(equation, [right_hand_side.whole])

    def system(self, layout: Sequence[Elements]) -> MaskedSystem:
        return MaskedSystem(self.equation, [self.bases.basis(it) for it in layout])

    def first_that_fits(self, aim: float) -> list[Elements]:
        while not self._fits(layout := self.first(aim)) and aim < 1:
            aim *= COARSER
        return layout

    def reviewed(
        self, layout: list[Elements], surplus: Separated, aim: float
    ) -> tuple[float, list[Elements] | None]:
        """The error that the elements leave, and better ones, unless those would not fit.

        `surplus` is what the `richer` elements add to the solution, over its norm.
        """
        inside = Piecewise.cut_from(rounded(surplus, ROUGHLY), self.equation.cells)
        error = inside.norm() / SEEN
        surpluses = [
            Excess(Lines(content.panels, error * content.values), error)
            for content in axis_content(inside.joined(ROUGHLY))
        ]
        finer = self.refined(layout, surpluses, error, aim)
        return error, finer if finer == layout or self._fits(finer) else None

    def _fits(self, layout: list[Elements]) -> bool:
        sizes = [size(it) for it in self.richer(layout)]
        links = max(map(len, self.equation.hull_chain)) + 8
        entries = 2 * links * (math.prod(sizes) + sum(it**2 for it in sizes))
        return 8 * entries < available_bytes(self.bases.device)
