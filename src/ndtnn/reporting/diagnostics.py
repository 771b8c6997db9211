"""The figures that are logged during training and reported after it."""

import math
from collections.abc import Iterator
from contextlib import suppress

from torch import Tensor

from ndtnn.adaptivity.schedules import Estimate
from ndtnn.clock import NEVER, Deadline, OutOfTimeError, Stopwatch, TimeLimit
from ndtnn.equations.equation import Equation
from ndtnn.equations.norms import ExactErrors
from ndtnn.equations.pointwise import Residual, WatchedResidual
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.planning.earlier import Snapshot
from ndtnn.planning.plan import Plan
from ndtnn.tensors.piecewise import Piecewise

RESIDUAL_POINTS = 1000
RESIDUAL_COORDINATES = 20_000  # Points times dimensions, so that many dimensions get fewer points.
LEAST_POINTS = 100
JUMP_COST = 10  # Of the residual at a point under a sum of Gaussians, against the paper's model.
TIMED_POINTS = 4  # Where a point may be slow, these few show how many the deadline allows.
TIME_SHARE = 0.5  # Of the time that is left, at most, for the residual.
EXACT_TOLERANCE = 1e-7  # Of the exact solution's fit.
ROUGH = 1e-4  # An error of that fit, or of the solver in H¹, that is worth a warning.
BLURRED = 0.45  # A solver's error of this share of the model's adds a tenth to their sum.


class Diagnostics:
    """Nothing here feeds back into training, which therefore never sees the exact solution."""

    def __init__(self, plan: Plan, deadline: Deadline = NEVER, time: float = 0.0) -> None:
        self.equation = equation = plan.equation
        count = min(RESIDUAL_POINTS, max(RESIDUAL_COORDINATES // equation.dim, LEAST_POINTS))
        count = count if equation.is_local else max(count // JUMP_COST, LEAST_POINTS // 2)
        self.points = equation.domain.sample(count, plan.random.fork("residual"))
        self._smooths = not (plan.case.operator or plan.case.dirichlet_faces)
        self.errors = None
        if exact := plan.case.exact:
            random, exact = plan.random.fork("exact"), exact.at_time(time, equation.dim)
            known = (isinstance(exact, Snapshot) and exact.function) or exact
            self.errors = ExactErrors(
                equation, known, EXACT_TOLERANCE, random, deadline, slopes=plan.case.has_gradient
            )
        self._was_late = deadline.passed
        self._residual: WatchedResidual | None = None
        self._last: tuple[int | None, dict[str, float]] = (None, {})

    def __call__(
        self, u: Piecewise, load: RightHandSide, step: int | None = None, deadline: Deadline = NEVER
    ) -> dict[str, float]:
        """During training, the residual is sampled at the first few points only."""
        if self._residual is None or self._residual.source is not load.pointwise:
            equation, b = self.equation.with_lift(load.lift), load.pointwise
            points = self.points[:LEAST_POINTS]
            if _needs_timing(self.equation, u, deadline):
                try:
                    points = _in_time(points, Residual(equation, b), u, deadline)[0]
                except OutOfTimeError:
                    return self.errors_of(u, step)
            self._residual = WatchedResidual(equation, b, points)
        return {
            "residual_mean": float(self._residual.of(u).abs().mean()),
            **self.errors_of(u, step),
        }

    def errors_of(self, u: Piecewise, step: int | None = None) -> dict[str, float]:
        """The errors against the exact solution. Those of the last `step` are remembered."""
        if step is None or step != self._last[0]:
            self._last = step, self.errors(u) if self.errors else {}
        return self._last[1]

    def final(
        self,
        u: Piecewise,
        b: Piecewise,
        step: int | None,
        limit: TimeLimit,
        equation: Equation | None = None,
    ) -> dict[str, float]:
        """`equation` is the one that u solves, if that is not the plan's."""
        equation, deadline = equation or self.equation, limit.overtime()
        points = self.points[:LEAST_POINTS] if deadline.passed else self.points
        mean = _mean_residual(points, equation, u, b, limit.closing())
        metrics = {"residual_mean": mean, **self.errors_of(u, step)}
        if self.errors and self._smooths:
            return metrics | (
                {} if deadline.passed else self.errors.smoothed(equation, u, deadline)
            )
        return metrics

    def warnings(self, figures: dict[str, float], estimate: Estimate) -> Iterator[str]:
        if self.errors and self.errors.fit_error > ROUGH:
            yield (
                f"the exact solution was fitted roughly: errors against it hold to "
                f"{self.errors.fit_error:.0e}{'; raise max_seconds' if self._was_late else ''}"
            )
        reported = figures.get("h1_relative", math.nan)
        if estimate.h1 > ROUGH and estimate.h1 > BLURRED * reported:
            yield (
                f"h1_error is too high: h1_relative is {reported:.1e}, and {estimate.h1:.1e} "
                "is the solver's own error; model=tensor_train shows the model's alone"
            )


def _mean_residual(
    points: Tensor, equation: Equation, u: Piecewise, b: Piecewise, deadline: Deadline
) -> float:
    """NaN if there was no time for it."""
    values = points.new_zeros(0)
    with suppress(OutOfTimeError):
        if not deadline.passed:
            residual = Residual(equation, b)
            if _needs_timing(equation, u, deadline):
                points, values = _in_time(points, residual, u, deadline)
            if len(values) < len(points):
                values = residual(u, points, deadline)
    return float(values.abs().mean())


def _needs_timing(equation: Equation, u: Piecewise, deadline: Deadline) -> bool:
    return math.isfinite(deadline.moment) and (not equation.is_local or len(u.parts) > 1)


def _in_time(
    points: Tensor, residual: Residual, u: Piecewise, deadline: Deadline
) -> tuple[Tensor, Tensor]:
    """As many points as the deadline allows, and the residual at the first `TIMED_POINTS`."""
    with (watch := Stopwatch()).timed(deadline):
        values = residual(u, points[:TIMED_POINTS], deadline)
    rounds = TIME_SHARE * deadline.remaining / (watch.longest or 1)
    return points[: int(TIMED_POINTS * max(rounds, 1))], values
