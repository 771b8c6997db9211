"""The elements of one full tensor on a union's bounding box, within the memory that is free."""

import math
from collections.abc import Sequence

from ndtnn.clock import Deadline
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.full.masked_operator import MaskedSystem
from ndtnn.spaces.elements import Elements, size
from ndtnn.spaces.probing_mesher import SEEN
from ndtnn.spaces.singular_elements import Excess, SingularElements
from ndtnn.tensors.algebra import axis_content, rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

ROUGHLY = 3e-3  # For a surplus.
USUAL_ENDS = 3  # Of boxes on one axis, as in an L.
COARSER = 3.0  # A first layout that does not fit in memory aims so much lower, again and again.
# The operations of a step, for each link of an axis with m functions, in units of:
PRODUCTS = 10  # m times the unknowns,
SET_UP = 10  # m³,
PAIRS = 4000  # and m².
LOW_SPEED = 3e10  # Of those operations, each second.
LEAST_SECONDS = 0.5


def work_within(deadline: Deadline) -> float:
    return LOW_SPEED * max(deadline.remaining, LEAST_SECONDS)


class MaskedElements(SingularElements):
    def __init__(self, equation: JumpEquation, right_hand_side: RightHandSide) -> None:
        super().__init__(equation, [right_hand_side.whole])

    def system(self, mesh: Sequence[Elements]) -> MaskedSystem:
        return MaskedSystem(self.equation, [self.bases.basis(it) for it in mesh])

    def first_that_fits(self, aim: float, most_work: float = math.inf) -> list[Elements]:
        # Every end of a box adds its error, and a second step costs more than a few degrees.
        aim /= math.sqrt(max(USUAL_ENDS, *(len(it.ends) for it in self.gradings)) / USUAL_ENDS)
        mesh = self.first(aim)
        while aim < 1 and not (self.fits(mesh) and self.work(mesh) <= most_work):
            aim *= COARSER
            mesh = self.first(aim)
        return mesh

    def work(self, mesh: list[Elements]) -> float:
        """About the arithmetic of a step on these elements, most of which is the probe's."""
        sizes = map(size, self.richer(mesh))
        axes = list(zip(sizes, map(len, self.equation.hull_operator), strict=True))
        unknowns = math.prod(count for count, _ in axes)
        return sum(
            links * m * (PRODUCTS * unknowns + SET_UP * m * m + PAIRS * m) for m, links in axes
        )

    def reviewed(
        self, mesh: list[Elements], surplus: Separated, aim: float
    ) -> tuple[float, list[Elements] | None]:
        """The error that the elements leave, and better ones, unless those would not fit.

        `surplus` is what the `richer` elements add to the solution, over its norm.
        """
        inside = Piecewise.cut_from(rounded(surplus, ROUGHLY), self.equation.cells)
        error = inside.norm() / SEEN
        surpluses = [
            Excess(AxisFunctions(content.panels, error * content.values), error)
            for content in axis_content(inside.joined(ROUGHLY))
        ]
        finer = self.refined(mesh, surpluses, error, aim)
        return error, finer if finer == mesh or self.fits(finer) else None

    def fits(self, mesh: list[Elements]) -> bool:
        sizes = [size(it) for it in self.richer(mesh)]
        links = max(map(len, self.equation.hull_operator)) + 8
        entries = 2 * links * (math.prod(sizes) + sum(it**2 for it in sizes))
        return 8 * entries < available_bytes(self.bases.device)
