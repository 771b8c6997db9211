"""Choosing the kind of plan for a problem."""

from ndtnn.problem.description import Case
from ndtnn.problem.operators import JumpProblem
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
    plan.check()
    return plan
