"""The solve that `exact: local` makes before a run's own."""

import math
from collections.abc import Callable
from dataclasses import replace

from ndtnn.clock import TimeLimit
from ndtnn.planning.local_limit import local_problem
from ndtnn.planning.plan import Plan
from ndtnn.problem.entries import about
from ndtnn.results.solution import Solution

LOCAL_SHARE = 0.4  # Of the time that is left, at most.


def solve_local_limit(plan: Plan, limit: TimeLimit, tell: Callable[[str], None]) -> Solution | None:
    """The local equation's solution; None if it was not solved to the end."""
    from ndtnn.runs.choice import run_for  # Its runs import this module.

    case, settings = local_problem(plan.case, plan.settings)
    if settings.max_seconds:
        if (left := limit.training().remaining) <= 0:
            return None
        settings = replace(settings, max_seconds=LOCAL_SHARE * left)
    tell("Solving the local equation, as the exact solution")
    with about("exact: local"):
        local = run_for(Plan(case, settings)).solve()
    is_cut_short = case.interval and local.metrics["stop_reason"] != "the end"
    return None if is_cut_short or not math.isfinite(local.metrics["error_estimate"]) else local
