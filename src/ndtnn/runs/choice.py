"""Choosing the kind of solver for a plan."""

from ndtnn.planning.plan import Plan
from ndtnn.runs.compared import ComparedRun
from ndtnn.runs.grid.run import GridRun
from ndtnn.runs.modes import EigenRun
from ndtnn.runs.run import Figures, Observer, Run
from ndtnn.runs.steady import SteadyRun
from ndtnn.runs.transient import TransientRun


def run_for(plan: Plan, observer: Observer | None = None, figures: Figures = Figures.ALL) -> Run:
    if plan.is_fit:
        from ndtnn.runs.fit.run import FitRun  # Its solves are runs that are chosen here.

        return FitRun(plan, observer, figures)
    if plan.is_on_grid:
        return GridRun(plan, observer, figures)
    if plan.case.evolving:
        return (ComparedRun if plan.case.nonlinear else TransientRun)(plan, observer, figures)
    return (EigenRun if plan.case.modes else SteadyRun)(plan, observer, figures)
