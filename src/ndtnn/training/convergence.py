"""When a stage of training stops, and how the next one grows."""

import math
from typing import NamedTuple

from ndtnn.solvers.estimate import Estimate
from ndtnn.training.plan import Plan, Sizes

ADAM_CHECK_STEPS = 250
TNN_PATIENCE = 30  # Sweeps before a TNN's rate means anything: its damping falls until then.


class Check(NamedTuple):
    """The error estimate after some steps of a stage."""

    step: int
    estimate: Estimate


def is_check_due(plan: Plan, step: int, phase: str) -> bool:
    if not plan.uses_als:  # Without a tolerance, descent takes all the steps that it was given.
        return bool(plan.settings.tolerance) and (phase != "Adam" or step % ADAM_CHECK_STEPS == 0)
    return step >= 2 and (plan.is_train or step % 2 == 0 or plan.equation.dim > 20)


def verdict(plan: Plan, checks: list[Check], can_grow: bool) -> str | None:
    """Why the stage should stop after its latest check, if it should."""
    step, latest = checks[-1]
    if latest.total <= plan.target:
        return "tolerance"
    if latest.solver <= plan.target / 2 and latest.data > plan.target / 2:
        return "data"
    if not plan.uses_als:
        return None
    if plan.is_train:  # A train has all that its sizes allow after a few sweeps.
        gaining = len(checks) < 2 or latest.solver < 0.8 * checks[-2].estimate.solver
        return None if gaining and not can_grow else "stalled"
    if step < (TNN_PATIENCE if plan.equation.dim > 2 else TNN_PATIENCE // 3):
        return None
    halfway = next(check.estimate for check in checks if check.step >= step / 2)
    rate = latest.solver / halfway.solver  # What doubling the steps has just gained.
    hopeless = latest.solver * rate**2 > plan.target if can_grow else rate > 0.85
    return "stalled" if hopeless else None


def grown(plan: Plan, sizes: Sizes, solver_error: float, width_error: float | None) -> Sizes:
    """Grow whichever of rank and width holds the error up. Unchanged if neither may."""
    rank, digits = sizes
    rank_error = math.sqrt(max(solver_error**2 - (width_error or 0) ** 2, 0))
    by_width = width_error is None or width_error > 0.3 * plan.target or plan.equation.dim == 1
    if plan.rank_may_grow(rank) and (not by_width or rank_error > 0.3 * solver_error):
        factor = 1.5
        if plan.is_train:  # A train's error falls about as rank^−5: go straight for the target.
            factor = min(max((1.5 * rank_error / plan.target) ** (1 / 5), 1.25), 2.3)
        rank = min(plan.max_rank, max(rank + 4, round(factor * rank)))
    if by_width:
        far = width_error is None or width_error > 10 * plan.target
        digits *= 1.4 if far or plan.uses_sines else 1.15
    wider = Sizes(rank, digits)
    return wider if plan.layout(wider) != plan.layout(sizes) else Sizes(rank, sizes.digits)


def what_held_back(reason: str, estimate: Estimate, width_error: float | None) -> str:
    """The limit behind a missed tolerance."""
    if estimate.data > estimate.solver or reason == "data":
        return "data fit"
    if reason == "diverged":
        return "divergence"
    if width_error is not None and width_error > 0.7 * estimate.solver:
        return "width"
    return reason if reason in ("time", "steps", "memory") else "rank"
