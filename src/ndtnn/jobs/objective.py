"""The one metric that a job hands to an optimising sweeper."""

import math
import re

from ndtnn.errors import InputError, excerpt, suggest
from ndtnn.jobs.folder import Job
from ndtnn.problem.case import Case
from ndtnn.results.storage import METRICS, read_json

DEFAULTS = {"solve": "error_estimate", "fit_source": "relative_rmse"}
OF_A_FIT = ("relative_rmse", "rmse", "rank", "seconds")
OF_A_SOLVE = (
    *("error_estimate", "centre_error_estimate", "energy", "residual_mean"),
    *("rank", "width", "steps", "t", "integral", "norm", "step_size", "flux_1", "imbalance_1"),
    *("nodes", "spacing"),
    *("seconds", "data_seconds", "solve_seconds", "estimate_seconds", "logging_seconds"),
    *(f"{role}_fit_error" for role in ("source", "boundary", "initial", "coefficient")),
)
# The metrics that a problem has only with one of its keys.
NEEDING = {
    "exact": [
        *(f"{norm}_{of}" for norm in ("l2", "h1", "h1_smoothed") for of in ("error", "relative")),
        "local_error_estimate",
    ],
    "probes": ["probe_1", "probe_1_error"],
    "modes": ["eigenvalue_1"],
    "observations": ["misfit"],
}


def check_objective(name: str | None, task: str, case: Case) -> None:
    """Refuse before the solve a name that the metrics cannot have."""
    if name is None:
        return
    kind, known = re.sub(r"_\d+", "_1", name), list(OF_A_SOLVE if task == "solve" else OF_A_FIT)
    for key, names in NEEDING.items() if task == "solve" else ():
        known += names
        if kind in names and not (getattr(case, key) or (key == "exact" and case.is_exact_local)):
            raise InputError(f"objective={name} needs `{key}`; give that, or choose another metric")
    if name == "energy" and task == "solve" and not case.is_symmetric:
        raise InputError(
            "objective=energy: a drift or a shifted Gaussian is not symmetric, and has no energy; "
            "choose another metric"
        )
    for own in case.parameters:
        known += [f"parameter_{own.name}", *[f"parameter_{own.name}_error"] * own.is_free]
    if kind not in known and name not in known:
        raise _unknown(name, known)


def objective_of(job: Job) -> float:
    """That of a finished job; NaN if its value is unknown."""
    name = str(job.config.get("objective") or DEFAULTS[job.config.get("task") or "solve"])
    metrics = read_json(job.folder / METRICS)
    numbers = [key for key, value in metrics.items() if not isinstance(value, str)]
    if job.config.get("objective") and name not in numbers:
        raise _unknown(name, numbers)
    return math.nan if metrics.get(name) is None else float(metrics[name])


def _unknown(name: str, known: list[str]) -> InputError:
    return InputError(
        f"objective={excerpt(name)}: this run has no such number; {suggest(name, known)}"
    )
