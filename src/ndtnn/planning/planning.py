"""Choosing the kind of plan for a problem."""

import math

from ndtnn.clock import Clock, TimeLimit
from ndtnn.planning.extremes import blaming_extreme_numbers
from ndtnn.planning.jump_plan import JumpPlan
from ndtnn.planning.paper_plan import PaperPlan
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import Case
from ndtnn.problem.operators import JumpProblem


def plan_for(case: Case, settings: Settings) -> Plan:
    """Raises `InputError` for a run that cannot work."""
    plan: Plan = (
        JumpPlan(case, settings, case.problem)
        if isinstance(case.problem, JumpProblem)
        else PaperPlan(case, settings, case.problem)
    )
    plan.check_blocks()
    clock = Clock()
    # A check that is broken off has used up the time, so nothing is solved after it.
    with blaming_extreme_numbers(plan):
        TimeLimit(clock, settings.max_seconds or math.inf).cut_off().attempt(plan.check)
    plan.spent["data"] = clock.elapsed
    return plan
