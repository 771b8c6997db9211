"""Choosing the kind of solver for a plan."""

from ndtnn.planning.plan import Plan
from ndtnn.training.evolving import TransientRun
from ndtnn.training.modal import EigenRun
from ndtnn.training.solver import Observer, Run
from ndtnn.training.steady import SteadyRun


def run_for(plan: Plan, observer: Observer | None = None) -> Run:
    if plan.case.evolving:
        return TransientRun(plan, observer)
    return (EigenRun if plan.case.modes else SteadyRun)(plan, observer)
