"""Choosing the kind of plan for a problem."""

import math

from ndtnn.clock import Clock, TimeLimit
from ndtnn.problem.description import Case
from ndtnn.problem.operators import JumpProblem
from ndtnn.training.extremes import blaming_extreme_numbers
from ndtnn.training.jump_plan import JumpPlan
from ndtnn.training.paper_plan import PaperPlan
from ndtnn.training.plan import Plan
from ndtnn.training.settings import Settings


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
