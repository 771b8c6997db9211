"""The figures that are logged during training and reported after it."""

import math
from collections.abc import Iterator

from ndtnn.adaptivity.schedules import Estimate
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.norms import ExactErrors
from ndtnn.equations.pointwise import WatchedResidual
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.plan import Plan

RESIDUAL_POINTS = 1000
RESIDUAL_COORDINATES = 20_000  # In many dimensions, the points are fewer.
LEAST_POINTS = 100
EXACT_TOLERANCE = 1e-7
ROUGH = 1e-4
BLURRED = 0.45  # A solver's error of this share of the model's puts a tenth on their sum.


class Diagnostics:
    """Nothing here feeds back into training, which therefore never sees the exact solution."""

    def __init__(self, plan: Plan, deadline: Deadline = NEVER) -> None:
        self.equation = plan.equation
        count = min(RESIDUAL_POINTS, max(RESIDUAL_COORDINATES // plan.equation.dim, LEAST_POINTS))
        self.points = plan.equation.domain.sample(count, plan.random.fork("residual"))
        self.errors = None
        if exact := plan.case.exact:
            random = plan.random.fork("exact")
            self.errors = ExactErrors(plan.equation, exact, EXACT_TOLERANCE, random, deadline)
        self._hurried = deadline.passed
        self._residual: WatchedResidual | None = None
        self._last: tuple[int | None, dict[str, float]] = (None, {})

    def __call__(self, u: Piecewise, b: Piecewise, step: int | None = None) -> dict[str, float]:
        """A `step` that was the last call's too stands for the same u."""
        if step is None or step != self._last[0]:
            if not self._residual or self._residual.right_hand_side is not b:
                self._residual = WatchedResidual(self.equation, b, self.points)
            mean = float(self._residual.of(u).abs().mean())
            self._last = step, {"residual_mean": mean, **(self.errors(u) if self.errors else {})}
        return self._last[1]

    def final(
        self, u: Piecewise, b: Piecewise, step: int | None, deadline: Deadline
    ) -> dict[str, float]:
        metrics = self(u, b, step)
        if self.errors and not self.equation.walls and not deadline.passed:
            return metrics | self.errors.smoothed(u, deadline)
        return metrics

    def warnings(self, figures: dict[str, float], estimate: Estimate) -> Iterator[str]:
        if self.errors and self.errors.fit_error > ROUGH:
            yield (
                f"the exact solution was fitted roughly: errors against it hold to "
                f"{self.errors.fit_error:.0e}{'; raise max_seconds' if self._hurried else ''}"
            )
        reported = figures.get("h1_relative", math.nan)
        if estimate.slopes > ROUGH and estimate.slopes > BLURRED * reported:
            yield (
                f"h1_error is too high: h1_relative is {reported:.1e}, and {estimate.slopes:.1e} "
                "is the solver's own error; model=tensor_train shows the model's alone"
            )
