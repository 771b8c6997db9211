"""What a finished solve reports about its data and its tolerance."""

from collections.abc import Iterator, Sequence

from ndtnn.equations.right_hand_side import Load
from ndtnn.training.plan import Plan

CUT_SHORT = ("time", "steps", "divergence")


def fit_errors(loads: Sequence[Load]) -> dict[str, float]:
    errors = {"source_fit_error": 0.0, "boundary_fit_error": 0.0}
    for load in loads:
        key = "source_fit_error" if load.fit.surrogate.region.is_volume else "boundary_fit_error"
        errors[key] = max(errors[key], load.fit.error)
    return errors


def fit_warnings(plan: Plan, loads: Sequence[Load]) -> Iterator[str]:
    for name, _, fit in loads:
        if not fit.error <= plan.acceptable:
            yield f"{name} is poorly fitted: the relative error on unseen points is {fit.error:.1e}"


def tolerance_warnings(plan: Plan, estimate: float, limit: str | None) -> Iterator[str]:
    if limit and (not estimate <= plan.acceptable or limit in CUT_SHORT):
        yield (
            f"the tolerance {plan.target:.1e} was missed: the error is about {estimate:.1e}, "
            f"held back by {limit}; {_advice(plan, limit)}"
        )


def _advice(plan: Plan, limit: str) -> str:
    steps = "max_steps" if plan.uses_als else "adam_steps, or use optimizer=als"
    remedies = {
        "data fit": "smooth the data, give more samples, or leave the surrogate's settings out",
        "divergence": "lower optimizer.learning_rate",
        "width": "leave model.width and the quadrature out, or use model.features=polynomial",
        "time": "raise max_seconds",
        "steps": f"raise optimizer.{steps}",
        "memory": "free some memory",
        "rank": "leave model.rank out, or raise model.max_rank",
    }
    if plan.is_train or limit == "data fit":
        return remedies[limit]
    return f"{remedies[limit]}; model=tensor_train reaches more digits than a TNN"
