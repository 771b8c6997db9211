"""What a run of the paper's model says of its distance from the local equation."""

import math

from ndtnn.problem.case import Case
from ndtnn.results.solution import Metrics, Solution

BLURRING = 0.1  # Of the gap: a local solution with a larger error does not measure it.
UNMEASURED = "error_estimate leaves out the gap to the local equation, which may be far larger; "


def gap_figures(case: Case, metrics: Metrics, local: Solution | None) -> Metrics:
    """What to add to a run's metrics. `local` is the solution that `exact: local` has given."""
    if not case.is_exact_local:
        how = "compare with delta=0" if case.modes else "'exact: local' in the problem measures it"
        return {} if case.operator or case.exact else {"note": UNMEASURED + how}
    if case.delta == 0:
        return {f"{norm}_{kind}": 0.0 for norm in ("l2", "h1") for kind in ("error", "relative")}
    error, warnings = math.nan, metrics["warnings"].splitlines()
    if not local:
        warnings.append(
            "exact: the local equation was not solved to the end, so there is no l2_error; "
            "raise max_seconds, or see why with delta=0"
        )
    elif (error := local.metrics["error_estimate"]) > max(
        BLURRING * metrics.get("l2_relative", math.inf), min(metrics["error_estimate"], BLURRING)
    ):
        warnings.append(
            f"exact: the local solution's own error is about {error:.1e}, so l2_relative holds "
            "only to that; lower tolerance, or see what holds it back with delta=0"
        )
    return {"local_error_estimate": error, "warnings": "\n".join(warnings)}
