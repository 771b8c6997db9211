"""One full tensor: the unknown for an `operator` on a union of boxes in up to three dimensions."""

import math
from typing import Any

import torch
from torch import Tensor

from ndtnn.adaptivity.elements import Elements, size
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.jump_equation import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.solvers.cell_system import transformed
from ndtnn.solvers.cell_tensors import as_cores, tested_tensor
from ndtnn.solvers.conjugate_gradients import conjugate_gradients
from ndtnn.solvers.masked_system import MaskedSystem
from ndtnn.solvers.probing_mesher import SEEN
from ndtnn.solvers.refiner import Refiner
from ndtnn.solvers.singular_elements import SingularElements, Surplus
from ndtnn.tensors.algebra import axis_content, norm, rounded
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.memory import available_bytes
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

MAX_ITERATIONS = 500
ITERATION_SHARE = 0.05  # Of the tolerance, for what the iteration leaves.
STORAGE_SHARE = 0.05  # Of the tolerance, for storing the tensor as a train.
PROBE_REDUCTION = 0.1
ROUGHLY = 3e-3  # For a surplus.
COARSER = 3.0  # A first layout that does not fit in memory aims so much lower, again and again.


class MaskedTensor(Refiner):
    """One step solves by conjugate gradients, and then roughly again on richer elements."""

    description = "one tensor on graded elements, by conjugate gradients"
    equation: JumpEquation

    def __init__(
        self,
        equation: JumpEquation,
        right_hand_side: RightHandSide,
        tolerance: float,
        random: Random,
    ) -> None:
        super().__init__(equation, right_hand_side, tolerance, random)
        self.elements = SingularElements(equation, [right_hand_side.whole])
        self._whole: Separated | None = None

    def step(self, deadline: Deadline = NEVER) -> None:
        self.layout = self.finer = self.finer or self._first_layout()
        system, load, start = self._posed(self.layout)
        residual = load - system(start)
        whole, left = (float((it * system.precondition(it)).sum()) for it in (load, residual))
        reduction = ITERATION_SHARE * self.own_aim * math.sqrt(whole / left) if left > 0 else 1
        update, converged = conjugate_gradients(
            system, system.precondition, residual, reduction, MAX_ITERATIONS, deadline=deadline
        )
        tensor = start + update
        self.energy = float((tensor * (system(tensor) / 2 - load)).sum())
        self.steps, self._whole = self.steps + 1, _function(system, tensor)
        self.error = self._review(deadline) if converged else math.inf
        if not converged and not deadline.passed:
            self.limit = "stalled"

    def unknown(self) -> Piecewise:
        assert self._whole, "take a step first"
        parts = Piecewise.cut_from(self._whole, self.equation.cells).parts
        return Piecewise([rounded(it, STORAGE_SHARE * self.own_aim) for it in parts])

    def state(self) -> dict[str, Any]:
        return super().state() | {"function": self._whole and self._whole.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._whole = Separated.from_state(state["function"])

    def _first_layout(self) -> list[Elements]:
        aim = self.aim
        while not self._fits(layout := self.elements.first(aim)) and aim < 1:
            aim *= COARSER
        return layout

    def _fits(self, layout: list[Elements]) -> bool:
        sizes = [size(it) for it in self.elements.richer(layout)]
        links = max(map(len, self.equation.hull_chain)) + 8
        entries = 2 * links * (math.prod(sizes) + sum(it**2 for it in sizes))
        return 8 * entries < available_bytes(self.random.device)

    def _posed(self, layout: list[Elements]) -> tuple[MaskedSystem, Tensor, Tensor]:
        """The system on some elements, its load, and the present solution's coefficients."""
        system = MaskedSystem(self.equation, [self.elements.bases.basis(it) for it in layout])
        load = tested_tensor(self.right_hand_side.whole, system.bases).view(system.mask.shape)
        start = torch.zeros_like(load)
        if self._whole:
            inverses = [torch.cholesky_inverse(torch.linalg.cholesky(it)) for it in system.masses]
            start = transformed(tested_tensor(self._whole, system.bases), inverses).view(load.shape)
        return system, load * system.mask, start * system.mask

    def _review(self, deadline: Deadline) -> float:
        """Choose the next elements, and return the error that the present ones leave."""
        assert self._whole
        if not (whole := self._norm(self._whole)):
            return 0.0
        self.weigh_offset()
        system, load, start = self._posed(self.elements.richer(self.layout))
        update, converged = conjugate_gradients(
            system,
            system.precondition,
            load - system(start),
            PROBE_REDUCTION,
            MAX_ITERATIONS,
            deadline=deadline,
        )
        if not converged:
            return math.inf
        surplus = rounded(_function(system, update / whole), ROUGHLY)
        error, surpluses = self._norm(surplus) / SEEN, []
        for content in axis_content(
            Piecewise.cut_from(surplus, self.equation.cells).joined(ROUGHLY)
        ):
            surpluses.append(Surplus(Lines(content.panels, error * content.values), error))
        self.finer = self.elements.refined(self.layout, surpluses, error, self.own_aim)
        if not self._fits(self.finer):
            self.finer, self.limit = self.layout, "memory" if error > self.own_aim else None
        if self.finer == self.layout and error > self.own_aim:
            self.limit = self.limit or "width"
        return self.exposure * math.hypot(error, STORAGE_SHARE * self.own_aim)

    def _norm(self, u: Separated) -> float:
        return math.hypot(*(norm(u.within(cell)) for cell in self.equation.cells))


def _function(system: MaskedSystem, tensor: Tensor) -> Separated:
    bases = system.bases
    return Separated([it.panels for it in bases], [it.values for it in bases], as_cores(tensor))
