"""One full tensor: the unknown for an `operator` on a union of boxes in up to three dimensions."""

import math
from typing import Any

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline, Stopwatch
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.full.masked_elements import MaskedElements, work_within
from ndtnn.formats.full.masked_operator import MaskedSystem
from ndtnn.formats.refiner import Refiner
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.tensors.algebra import rounded_evenly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

MAX_ITERATIONS = 500
ITERATION_SHARE = 0.05  # Of the tolerance, for what the iteration leaves.
STORAGE_SHARE = 0.05  # Of the tolerance, for storing the tensor as a train.
PROBE_REDUCTION = 0.4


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
        self.elements = MaskedElements(equation, right_hand_side)
        self._whole: Separated | None = None

    def step(self, deadline: Deadline = NEVER) -> None:
        """Little of a step can be cut short, so under a deadline its elements suit the time."""
        most_work = work_within(deadline)
        self.mesh = self.finer = self.finer or self.elements.first_that_fits(self.aim, most_work)
        with (watch := Stopwatch()).timed(deadline):
            self._solve(deadline)
        growth = self.elements.work(self.finer) / self.elements.work(self.mesh)
        if self.error > self.aim and watch.longest * growth > deadline.remaining:
            self.limit = self.limit or "time"

    def _solve(self, deadline: Deadline) -> None:
        system = self.elements.system(self.mesh)
        load = system.tested(self.right_hand_side.whole)
        start = system.nearest(self._whole) if self._whole else torch.zeros_like(load)
        residual = load - system(start) if self._whole else load
        whole, left = (float((it * system.precondition(it)).sum()) for it in (load, residual))
        share = ITERATION_SHARE / self.equation.weakness
        reduction = share * self.own_aim * math.sqrt(whole / left) if left > 0 else 1
        update, converged = conjugate_gradients(
            system, system.precondition, residual, reduction, MAX_ITERATIONS, deadline=deadline
        )
        tensor = start + update
        # Conjugate gradients leave a residual that is orthogonal to their update.
        self.energy = -float((start * (load + residual) + update * residual).sum()) / 2
        self.steps, self._whole = self.steps + 1, system.function(tensor)
        self.error = math.inf
        if converged and not deadline.passed:
            self.error = self._review(system, tensor, deadline)
        if not converged and not deadline.passed:
            self.limit = "stalled"

    def unknown(self) -> Piecewise:
        assert self._whole, "take a step first"
        parts = Piecewise.cut_from(self._whole, self.equation.cells).parts
        return Piecewise([rounded_evenly(it, STORAGE_SHARE * self.own_aim) for it in parts])

    def state(self) -> dict[str, Any]:
        return super().state() | {"function": self._whole and self._whole.state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._whole = Separated.from_state(state["function"])

    def _review(self, solved: MaskedSystem, tensor: Tensor, deadline: Deadline) -> float:
        """Choose the next elements, and return the error that the present ones leave."""
        assert self._whole
        if not (whole := Piecewise.cut_from(self._whole, self.equation.cells).norm()):
            return 0.0
        self.weigh_offset()
        needed = self.elements.for_a_small_solution(self.mesh, self.own_aim, whole)
        if needed != self.mesh:
            if self.elements.fits(needed):
                self.finer = needed
            else:
                self.limit = "memory"
            return math.inf
        system = self.elements.system(self.elements.richer(self.mesh))
        update, converged = conjugate_gradients(
            system,
            system.precondition,
            system.tested(self.right_hand_side.whole) - system.image_of(solved, tensor),
            PROBE_REDUCTION / self.equation.weakness,
            MAX_ITERATIONS,
            deadline=deadline,
        )
        if not converged:
            self.limit = None if deadline.passed else "stalled"
            return math.inf
        surplus = system.function(update / whole)
        error, finer = self.elements.reviewed(self.mesh, surplus, self.own_aim)
        self.choose_elements(finer or self.mesh, error)
        self.limit = "memory" if not finer and error > self.own_aim else None
        if self.finer == self.mesh and error > self.own_aim:
            self.limit = self.limit or "width"
        return self.exposure * math.hypot(error, STORAGE_SHARE * self.own_aim)
