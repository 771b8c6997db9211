"""The loop in time, for the values at some points at the end of the span.

It keeps no trajectory. Under a weight it covers one stage of the span, and must be made and
stepped within `measured_under` that weight.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ndtnn.adaptivity.steps import SAFETY, StepController
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.train.adjoint_weights import ProbeStage
from ndtnn.formats.train.train import Train
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.scaled_step import ScaledStep
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.solvers.transient.step_errors import SUPERCONVERGENCE
from ndtnn.solvers.transient.step_solve import SolvedStep
from ndtnn.tensors.separated import Separated

MOST_FAILURES = 10  # Of Newton's method, beyond
USUAL_FAILURES = 0.25  # so many for each step that succeeds.


class ProbeSolver(TransientSolver):
    taken = 0
    dropped = math.inf  # The part of the error that a point magnifies, if that is known.

    @property
    def steps(self) -> int:
        return self.taken

    def state(self) -> dict[str, Any]:
        return super().state() | {"taken": self.taken}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.taken = state["taken"]

    def _record(
        self, step: ScaledStep, scale: float, coefficients: list[Separated], share: float
    ) -> float:
        self.taken += 1
        return 0.0


@dataclass
class StageController(StepController):
    """No step crosses `stop`, and only the error at a step's end counts."""

    stop: float = 1.0
    longest: float = 1.0
    failures: float = 0.0  # Beyond the usual ones.

    @property
    def has_stalled(self) -> bool:
        """Where the weight's tails have run away, steps fail again and again."""
        return super().has_stalled or self.failures > MOST_FAILURES

    def accept(self, start: float, stop: float, error_ratio: float, *, is_settled: bool) -> None:
        super().accept(start, stop, error_ratio, is_settled=is_settled)
        self.failures = max(self.failures - USUAL_FAILURES, 0.0)

    def fail(self, start: float, stop: float, tries: int) -> None:
        super().fail(start, stop, tries)
        self.failures += 1

    def propose(self, start: float, kinks: Sequence[float] = ()) -> float:
        rest, self.length = self.stop - start, min(self.length, self.longest)
        if SAFETY * rest <= self.length:
            return self.stop
        return min(super().propose(start, kinks), start + rest / 2)

    def damping(self, start: float, stop: float, stiffness: float = 0.0) -> float:
        return super().damping(start, stop, stiffness) / SUPERCONVERGENCE


class WeightedSolver(ProbeSolver):
    """Its `problem` has the data as they were fitted under the format's weight."""

    dropped = 0.0  # By the bonds so far. Of all errors, a point magnifies only this one.
    controller: StageController
    spared_order = 2  # Its steps must be short anyway, and their ends have twice the order.

    def __init__(
        self,
        problem: InitialValueProblem,
        new_format: NewFormat,
        tolerance: float,
        stage: ProbeStage,
    ) -> None:
        super().__init__(problem, new_format, tolerance)
        self.scheme.is_density = False  # Nearly all the mass lies where u is not resolved.
        self.stop, _, self.longest = stage
        self.controller = StageController(
            self.scheme.order, length=self.stop, stop=self.stop, longest=self.longest
        )

    @property
    def is_finished(self) -> bool:
        return self.now.time >= self.stop

    def state(self) -> dict[str, Any]:
        return super().state() | {"dropped": self.dropped, "failures": self.controller.failures}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.dropped = state["dropped"]
        self.controller = StageController(
            **self.controller.state(),
            stop=self.stop,
            longest=self.longest,
            failures=state.get("failures", 0.0),
        )

    def take_over(self, earlier: TransientSolver) -> None:
        """Go on from the stage before, whose weight and whose fits were others."""
        mesh = self.format.finer
        self.restore(earlier.state() | {"refits": []})
        assert isinstance(self.format, Train)
        self.format.finer = mesh
        self.format.orthogonalise()
        self._accepted_format = self.format.state()
        before, lift = earlier.now, self.now.lift
        unknown = before.shape.times(before.amplitude).added(before.lift).added(lift, -1)
        amplitude = unknown.norm()
        shape = unknown.times(1 / (amplitude or 1))
        moved = self.now.moved_to(before.time, shape, amplitude, before.offset, lift)
        self.now = replace(moved, peak_amplitude=amplitude)

    def _accept(self, solved: SolvedStep) -> None:
        super()._accept(solved)
        self.dropped = math.hypot(self.dropped, solved.sweep.truncation)

    def _guess(self, step: ScaledStep, previous: RightHandSide) -> None:
        """The format has the norm one under a weight, where the plain run's has it under M."""
        identity = torch.ones_like(self.scheme.rule.end).diag()
        if self.format.mesh:
            plain = math.sqrt(abs(self.now.shape.inner(previous.function)))
            self.format.mix(identity / (plain * self.format.function(identity[0]).norm() or 1))
        super()._guess(step, previous)
        self._start_constant(step)
