"""When a stage of training is checked, when it stops, and how the next one grows."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ndtnn.adaptivity.budget import digits_for

ADAM_CHECK_STEPS = 250
TNN_PATIENCE = 30  # Sweeps before a TNN's rate of convergence is judged: its damping falls first.
# A TNN's H¹ error falls as rank^−1.25, but only as sweeps^−0.2: so a stage that
# is still `H1_REACH` times too far after `H1_PATIENCE` sweeps gives way to a larger rank.
H1_PATIENCE = 4
H1_REACH = 1.5
RANK_GROWTH = 1.5
LEAST_RANK_GROWTH = 4
PLANE_MAX_RANK = 1024  # In two dimensions a core has one bond, and an image may need all its rank.
GAIN = 0.8  # A step or a stage that leaves more than this of the error has gained little.
NOTABLE = 0.3  # A part of the error this large beside the whole, or the target, is worth lowering.


class Estimate(NamedTuple):
    """Relative distances, in L² unless it says otherwise. NaN is unknown."""

    total: float  # From the nonlocal solution.
    solver: float  # From the solution for the data as fitted.
    data: float  # Between those two solutions.
    rounding: float = 0.0  # What float64 leaves.
    h1: float = 0.0  # As `solver`, in H¹, where it is measured.
    operator_fit: float = 0.0  # What the fits of a kernel and of coefficients leave.

    @classmethod
    def from_state(cls, state: dict[str, float]) -> "Estimate":
        return cls(
            state["total"],
            state["solver"],
            state["data"],
            state["rounding"],
            state["h1"],
            state["operator_fit"],
        )

    def state(self) -> dict[str, float]:
        return {
            "total": self.total,
            "solver": self.solver,
            "data": self.data,
            "rounding": self.rounding,
            "h1": self.h1,
            "operator_fit": self.operator_fit,
        }

    @property
    def beyond_solver(self) -> float:
        """The part of the error that no more training can lower."""
        return math.hypot(self.data, self.rounding, self.operator_fit)


class Check(NamedTuple):
    """The error estimate after some steps of a stage."""

    step: int
    estimate: Estimate


class Sizes(NamedTuple):
    """`digits` is the accuracy that the widths are chosen for."""

    rank: int
    digits: float


@dataclass(frozen=True)
class Schedule:
    """The policy for one model under one optimizer. The ranks are the user's, or None."""

    dim: int
    target: float
    rank: int | None
    chosen_max_rank: int | None

    default_max_rank = 128

    @property
    def h1_target(self) -> float:
        """The relative H¹ error to aim for as well."""
        return math.inf

    @property
    def max_rank(self) -> int:
        return self.rank or self.chosen_max_rank or self.default_max_rank

    @property
    def first_sizes(self) -> Sizes:
        rank, digits = self.usual_sizes()
        return Sizes(self.rank or (min(rank, self.max_rank) if self.dim > 1 else 1), digits)

    @property
    def grows(self) -> bool:
        """Whether a stage that ends short of the target is followed by a larger one."""
        return True

    def usual_sizes(self) -> Sizes:
        return Sizes(round(2 * digits_for(self.target)), digits_for(self.target))

    def rank_may_grow(self, rank: int) -> bool:
        return self.dim > 1 and rank < self.max_rank

    def shortfall(self, estimate: Estimate) -> float:
        """How many times too large the error is."""
        return max(estimate.total / self.target, estimate.h1 / self.h1_target)

    def solver_shortfall(self, estimate: Estimate) -> float:
        return self.shortfall(estimate._replace(total=estimate.solver))

    def is_check_due(self, step: int, phase: str) -> bool:
        return step >= 2

    def verdict(self, checks: list[Check], rank: int) -> str | None:
        """Why the stage should stop after its latest check, if it should."""
        latest = checks[-1].estimate
        if self.shortfall(latest) <= 1:
            return "tolerance"
        half = self.target / 2
        if latest.solver <= half < latest.data:
            return "data"
        if latest.solver <= max(half, latest.operator_fit / 10) and latest.operator_fit > half:
            return "data"
        if latest.solver <= latest.rounding > half:
            return "rounding"
        return "stalled" if self.is_stalled(checks, self.rank_may_grow(rank)) else None

    def is_stalled(self, checks: list[Check], can_grow: bool) -> bool:
        return False

    def rank_factor(self, rank_error: float, h1_error: float) -> float:
        return min(max(RANK_GROWTH, (h1_error / self.h1_target) ** 0.8), 4)

    def grown(
        self, sizes: Sizes, estimate: Estimate, width_error: float | None, widen: float
    ) -> Sizes:
        """Grow whichever of rank and width holds the error up; the digits by a factor `widen`."""
        (rank, digits), error = sizes, estimate.solver
        rank_error = math.sqrt(max(error**2 - (width_error or 0) ** 2, 0))
        by_width = width_error is None or width_error > NOTABLE * self.target or self.dim == 1
        if self.rank_may_grow(rank) and (not by_width or rank_error > NOTABLE * error):
            wanted = round(self.rank_factor(rank_error, estimate.h1) * rank)
            rank = min(self.max_rank, max(rank + LEAST_RANK_GROWTH, wanted))
        return Sizes(rank, digits * widen if by_width else digits)


class Refinement(Schedule):
    """A solver that refines itself has one stage, and an estimate after every step."""

    @property
    def max_rank(self) -> int:
        return self.chosen_max_rank or (PLANE_MAX_RANK if self.dim == 2 else self.default_max_rank)

    @property
    def grows(self) -> bool:
        return False

    def is_check_due(self, step: int, phase: str) -> bool:
        return True


class TrainSweeps(Schedule):
    def is_stalled(self, checks: list[Check], can_grow: bool) -> bool:
        """A train has all that its sizes allow after a few sweeps."""
        gaining = len(checks) < 2 or checks[-1].estimate.solver < GAIN * checks[-2].estimate.solver
        return can_grow or not gaining

    def rank_factor(self, rank_error: float, h1_error: float) -> float:
        """A train's error falls about as rank^−5: go straight for the target."""
        return min(max((1.5 * rank_error / self.target) ** (1 / 5), 1.25), 2.3)


@dataclass(frozen=True)
class TnnSweeps(Schedule):
    """`gap` is the order of the model's own H¹ error, which `h1_error` is meant to show."""

    gap: float = math.inf
    terms: int = 12  # The first rank has so many for each of up to ten axes.

    default_max_rank = 420

    @property
    def h1_target(self) -> float:
        return self.gap * max(1, self.dim / 20) ** 4

    def usual_sizes(self) -> Sizes:
        return Sizes(self.terms * min(self.dim, 10), max(digits_for(self.target), 6))

    def is_check_due(self, step: int, phase: str) -> bool:
        return step >= 2 and (step % 2 == 0 or self.dim > 20)

    def is_stalled(self, checks: list[Check], can_grow: bool) -> bool:
        step, latest = checks[-1]
        if can_grow and step >= H1_PATIENCE and latest.h1 > H1_REACH * self.h1_target:
            return True
        if step < (TNN_PATIENCE if self.dim > 2 else TNN_PATIENCE // 3):
            return False
        halfway = next(check.estimate for check in checks if check.step >= step / 2)
        now = self.solver_shortfall(latest)
        rate = now / self.solver_shortfall(halfway)  # What doubling the steps has just gained.
        return now * rate**2 > 1 if can_grow else rate > 0.85


@dataclass(frozen=True)
class Descent(Schedule):
    """Without a tolerance, descent takes all the steps that it was given, in one stage."""

    under_als: Schedule  # That of the same model.
    has_tolerance: bool  # Whether the user gave the target.

    @property
    def max_rank(self) -> int:
        return self.under_als.max_rank

    @property
    def grows(self) -> bool:
        return self.has_tolerance

    def usual_sizes(self) -> Sizes:
        rank, digits = self.under_als.usual_sizes()
        return Sizes(min(rank, 60), digits)

    def is_check_due(self, step: int, phase: str) -> bool:
        return self.has_tolerance and (phase != "Adam" or step % ADAM_CHECK_STEPS == 0)

    def rank_factor(self, rank_error: float, h1_error: float) -> float:
        return self.under_als.rank_factor(rank_error, h1_error)


def what_held_back(reason: str, estimate: Estimate, width_error: float | None) -> str:
    """The limit behind a missed tolerance."""
    if math.isnan(estimate.total):
        return reason if reason in ("time", "steps", "memory") else "convergence"
    if estimate.rounding > max(estimate.solver / 3, estimate.data) or reason == "rounding":
        return "rounding"
    if estimate.operator_fit > max(estimate.solver, estimate.data):
        return "operator fit"
    if estimate.data > estimate.solver or reason == "data":
        return "data fit"
    if reason == "diverged":
        return "divergence"
    if reason != "time" and width_error is not None and width_error > 0.7 * estimate.solver:
        return "width"
    return reason if reason in ("time", "steps", "memory", "width") else "rank"
