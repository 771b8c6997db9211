"""What a finished solve reports about its model, its data and its tolerance."""

import math
from collections.abc import Iterator, Sequence

from ndtnn.adaptivity.schedules import Descent, Estimate, Refinement
from ndtnn.equations.levels import offsets
from ndtnn.equations.right_hand_side import Load
from ndtnn.models.networks import TNN
from ndtnn.results.solution import Metrics
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.feature_kinds import Sines
from ndtnn.training.plan import Plan
from ndtnn.training.settings import QuadratureSettings

CUT_SHORT = ("time", "steps", "divergence")
WIDE_DELTA = 0.1  # Of the bounding box's shortest side.
LARGE_OFFSET = 0.5  # Of the solution's size without it.


def fit_errors(loads: Sequence[Load]) -> dict[str, float]:
    errors = {"source_fit_error": 0.0, "boundary_fit_error": 0.0}
    for load in loads:
        key = "source_fit_error" if load.fit.surrogate.region.is_volume else "boundary_fit_error"
        errors[key] = max(errors[key], load.fit.error)
    return errors


def model_warnings(
    plan: Plan, loads: Sequence[Load], u: Piecewise, estimate: Estimate
) -> Iterator[str]:
    """Where the nonlocal solution is found well, but is far from the local one."""
    equation = plan.equation
    delta, shortest = equation.kernel.delta, min(equation.domain.extents)
    if not (plan.settings.delta or plan.case.delta) and delta > WIDE_DELTA * shortest * (1 + 1e-9):
        yield (
            f"delta was left out, and its default, {delta:g}, is {delta / shortest:.2g} times the "
            f"domain's shortest side, so the answer may be far from the local one; "
            f"try delta={shortest / 20:.2g}"
        )
    for level in offsets(equation, loads, u):
        if abs(level.mean - level.local) > LARGE_OFFSET * math.hypot(level.local, level.spread):
            lost = estimate.total * abs(level.mean) > level.spread / 100
            yield (
                f"the solution's mean is {level.mean:.5g}, where the data's balance gives "
                f"{level.local:.5g}: the model divides its O(delta) imbalance by the small "
                f"reaction, {equation.reaction:g}"
                f"{', and the offset drowns the variation of u' if lost else ''}; "
                "give a face a Dirichlet value, raise reaction, or use only differences of u"
            )
            return


def fit_warnings(plan: Plan, loads: Sequence[Load]) -> Iterator[str]:
    for name, _, fit in loads:
        poor = not fit.error <= plan.acceptable
        error = f"the relative error on unseen points is {fit.error:.1e}"
        if fit.caveat:
            yield f"{name} {fit.caveat}" + (f"; {error}" if poor else "")
        elif poor:
            yield f"{name} is poorly fitted: {error}"


def tolerance_warnings(plan: Plan, metrics: Metrics, limit: str | None) -> Iterator[str]:
    estimate = metrics["error_estimate"]
    if math.isnan(estimate):
        yield "the error is unknown: max_seconds left no time for an estimate; raise max_seconds"
    elif limit and (estimate > plan.acceptable or limit in CUT_SHORT):
        remedies = _remedies(plan, limit, metrics["rank"]) or ["ask for a larger tolerance"]
        is_tnn = plan.model is TNN and not isinstance(plan.schedule, Refinement)
        other = is_tnn and limit not in ("data fit", "rounding")
        yield (
            f"the tolerance {plan.target:.1e} was missed: the error is about {estimate:.1e}, "
            f"held back by {limit}; {', or '.join(remedies)}"
            f"{'; model=tensor_train reaches more digits than a TNN' if other else ''}"
        )


def _remedies(plan: Plan, limit: str, rank: int) -> list[str]:
    """What the user can change. A setting that was not given cannot be left out."""
    settings, model, descends = (
        plan.settings,
        plan.settings.model,
        isinstance(plan.schedule, Descent),
    )
    fixed_fit = settings.surrogate.name != "auto" or settings.surrogate.tolerance
    remedies: dict[str, dict[str, object]] = {
        "data fit": {
            "leave the surrogate's settings out": fixed_fit,
            "smooth the data, or give more samples": not fixed_fit,
        },
        "divergence": {"lower optimizer.learning_rate": descends, "try another seed": True},
        "width": {
            "leave model.width out": model.width,
            "leave the quadrature's settings out": settings.quadrature != QuadratureSettings(),
            "use model.features=polynomial": isinstance(plan.features, Sines),
        },
        "time": {"raise max_seconds": True},
        "steps": {
            "raise optimizer.max_steps": not descends,
            "raise optimizer.adam_steps, or use optimizer=als": descends,
        },
        "memory": {"free some memory": True},
        "rank": {
            "leave model.rank out": model.rank,
            "raise model.max_rank": not model.rank and rank >= plan.schedule.max_rank,
        },
        "rounding": {
            "raise reaction": not plan.equation.walls,
            "raise delta": plan.target > plan.equation.rounding_error / 1e4 > 1e-16,
        },
    }
    return [remedy for remedy, applies in remedies[limit].items() if applies]
