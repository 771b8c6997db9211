"""What a finished solve reports about its model, its data and its tolerance."""

import math
from collections.abc import Iterator, Sequence

from ndtnn.adaptivity.schedules import Descent, Estimate, Refinement
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import Load
from ndtnn.models.networks import TNN
from ndtnn.planning.feature_kinds import Sines
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import QuadratureSettings
from ndtnn.problem.data import Samples
from ndtnn.problem.operators import Radial
from ndtnn.problem.roles import Role
from ndtnn.results.solution import Metrics

DOUBTFUL = 1e-2  # An error at the centre is reported past this, or past tolerance / DOUBTFUL.
# Times the tolerance, in time and for modes, where a probe's error is a cautious one.
READ_SLACK = 3
NO_SOLUTION = (
    "there is no solution: max_seconds ran out before a first one was found, and u is 0 in its "
    "place; raise max_seconds"
)
NO_FLUXES = "the fluxes are left out: max_seconds left no time for them; raise max_seconds"
GROWTH = (
    "errors grow too far for the closest steps that can be taken in float64: look for chaos, a "
    "state on a threshold, or a front that runs into u = 0 for so long that the rounding ahead of "
    "it grows"
)
AS_CELLS = "write {cells: array} if the table's values are constant on even cells"
CUT_SHORT = ("time", "steps", "divergence")
UNMEASURED = {
    "convergence": "the iteration did not converge; narrow the range of the coefficients",
    "steps": "optimizer.max_steps left no step for an estimate; raise optimizer.max_steps",
    "memory": "an estimate would not fit in the memory; free some",
}


def fit_errors(loads: Sequence[Load]) -> dict[str, float]:
    errors = {"source_fit_error": 0.0, "boundary_fit_error": 0.0}
    for load in loads:
        key = f"{load.role.metric}_fit_error"
        errors[key] = max(errors.get(key, 0.0), load.fit.error)
    return errors


def fit_warnings(plan: Plan, loads: Sequence[Load]) -> Iterator[str]:
    is_mere_guess = plan.case.guess and not any(source.forms for source in plan.case.nonlinear)
    for name, role, fit, _ in loads:
        if role is Role.INITIAL and is_mere_guess:  # With an integral, it may fix the mean.
            continue
        poor = not fit.error <= plan.acceptable
        error = f"the relative error on unseen points is {fit.error:.1e}"
        if fit.caveat:
            yield f"{name} {fit.caveat}" + (f"; {error}" if poor else "")
        elif poor:
            yield f"{name} is poorly fitted: {error}"


def tolerance_warnings(plan: Plan, metrics: Metrics, limit: str | None) -> Iterator[str]:
    estimate = metrics["error_estimate"]
    doubt = 0.0 if plan.case.probes else doubt_at_the_centre(plan, metrics)
    pointer = "for values at points and their errors, give probes, as in probes=[centre]"
    pointer += "" if plan.case.is_steady else ", and lower tolerance to improve them"
    if math.isnan(estimate) and limit in UNMEASURED:
        yield f"the error is unknown: {UNMEASURED[limit]}"
    elif math.isnan(estimate):
        yield "the error is unknown: max_seconds left no time for an estimate; raise max_seconds"
    elif limit and (estimate > plan.acceptable or limit in CUT_SHORT):
        remedies = _remedies(plan, limit, metrics["rank"]) or ["ask for a larger tolerance"]
        is_tnn = plan.network_class is TNN and not isinstance(plan.schedule, Refinement)
        suggests_train = is_tnn and limit not in ("data fit", "operator fit", "rounding")
        yield (
            f"the tolerance {plan.target:.1e} was missed: the error is about {estimate:.1e}, "
            f"held back by {limit}; {', or '.join(remedies)}"
            f"{'; model=tensor_train reaches more digits than a TNN' if suggests_train else ''}"
            + f"; at the centre it is about {doubt:.1e}, and {pointer}"
            * bool(doubt)
        )
    elif doubt and not (plan.case.nonlinear and _ends_early(plan, metrics)):
        yield (
            f"at the centre the relative error is about {doubt:.1e}, and {estimate:.1e} on "
            f"average over the volume; {pointer}"
        )
    if limit == "growth" and estimate > plan.acceptable:
        yield GROWTH
    if math.isnan(metrics["centre_error_estimate"]) and math.isfinite(estimate):
        yield "the error at the centre is unknown: max_seconds left no time; raise max_seconds"


def _ends_early(plan: Plan, metrics: Metrics) -> bool:
    return bool(plan.case.interval and metrics["t"] < plan.case.interval[1])


def rounding_warnings(plan: Plan, estimate: Estimate) -> Iterator[str]:
    """Why float64 is not enough, where the equation's scales do not say so by themselves."""
    equation = plan.equation
    if not estimate.rounding > plan.acceptable:
        return
    if equation.scales.rounding_error < min(plan.acceptable, estimate.rounding / 2):
        yield (
            "the solution is so much smaller than its data that their rounding shows in it: the "
            "data cancel, or oscillate so fast that the equation smooths them away"
        )
    elif (scales := equation.scales).weakness > 1:
        yield (
            "the equation is nearly singular: its lowest eigenvalue is about "
            f"{scales.softest / scales.usual_softest:.0e} of the usual one, so a part of the "
            "domain is barely held; look for a gap, a thin neck, a tiny patch of wall, a force "
            "that confines, or a reaction or Robin coefficient that is tiny beside the other terms"
        )


def doubt_at_the_centre(plan: Plan, metrics: Metrics) -> float:
    """The error at the centre if it is large enough to report, and else zero."""
    error, tolerance = metrics["centre_error_estimate"], plan.settings.tolerance or 1
    return error if error > min(DOUBTFUL, tolerance / DOUBTFUL) else 0.0


def missed_probes(plan: Plan, metrics: Metrics) -> dict[int, float]:
    """The errors of the probes that miss their tolerance, by the probes' numbers."""
    allowed = max(plan.acceptable, plan.probe_target) * (1 if plan.case.is_steady else READ_SLACK)
    errors = {k: metrics[f"probe_{k}_error"] for k in range(1, len(plan.case.probes) + 1)}
    return {k: error for k, error in errors.items() if not error <= allowed}


def probe_warnings(plan: Plan, metrics: Metrics, *, is_late: bool) -> Iterator[str]:
    if missed := missed_probes(plan, metrics):
        worst = max(missed, key=missed.__getitem__)
        size = "unknown" if math.isnan(missed[worst]) else f"about {missed[worst]:.1e}"
        others = f" and {len(missed) - 1} more" * (len(missed) > 1)
        is_solved_for = plan.case.is_steady or (plan.case.evolving and plan.case.dim > MAX_CELL_DIM)
        remedy = "it could not be solved for more closely" if is_solved_for else "lower tolerance"
        yield (
            f"probe {worst}{others} missed the tolerance {plan.probe_target:.1e}: its relative "
            f"error is {size}; {'raise max_seconds' if is_late else remedy}"
        )


def _remedies(plan: Plan, limit: str, rank: int) -> list[str]:
    """What the user can change. A setting that was not given cannot be left out."""
    settings, model, descends = (
        plan.settings,
        plan.settings.model,
        isinstance(plan.schedule, Descent),
    )
    fixed_fit = settings.surrogate.name != "auto" or settings.surrogate.tolerance
    coefficients = [part.data for part in plan.data if part.role.is_coefficient]
    remedies: dict[str, dict[str, object]] = {
        "data fit": {
            "leave the surrogate's settings out": fixed_fit,
            "smooth the data, or give more samples": not fixed_fit,
            AS_CELLS: any(isinstance(part.data, Samples) for part in plan.data),
        },
        "divergence": {"lower optimizer.learning_rate": descends, "try another seed": True},
        "width": {
            "set tolerance, which allows a larger grid": plan.is_on_grid and not settings.tolerance,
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
        "operator fit": {
            "smooth the kernel": plan.case.has(Radial),
            "smooth the coefficients": bool(coefficients),
            AS_CELLS: any(isinstance(data, Samples) for data in coefficients),
        },
        "build-up": {},
        "growth": {"shorten time": True, "ask for a larger tolerance": True},
        "convergence": {},
        "search": {"try another seed": True},
        "rounding": plan.formulation.rounding_remedies,
    }
    return [remedy for remedy, applies in remedies[limit].items() if applies]
