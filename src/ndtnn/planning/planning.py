"""From a case and its settings to a plan that has been checked."""

import math
from collections.abc import Sequence

from ndtnn.clock import Clock, TimeLimit
from ndtnn.planning.combinations import check_combinations
from ndtnn.planning.extremes import blaming_extreme_numbers
from ndtnn.planning.local_limit import local_problem
from ndtnn.planning.plan import Plan, TermBuilder
from ndtnn.planning.settings import Settings
from ndtnn.problem.case import Case
from ndtnn.problem.entries import about


def plan_for(
    case: Case,
    settings: Settings,
    extra_terms: Sequence[TermBuilder] = (),
    *,
    keeps_boxes: bool = False,
) -> Plan:
    """Raises `InputError` for a run that cannot work."""
    plan, clock = Plan(case, settings, extra_terms, keeps_boxes=keeps_boxes), Clock()
    with blaming_extreme_numbers(plan):
        check_combinations(plan)
        # A check that is broken off has used up the time, so nothing is solved after it.
        TimeLimit(clock, settings.max_seconds or math.inf).cut_off().attempt(plan.check)
    if case.is_exact_local and case.delta != 0:
        with about("exact: local"):
            plan_for(*local_problem(case, settings))
    plan.spent["data"] = clock.elapsed
    return plan
