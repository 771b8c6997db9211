"""Choosing the kind of solver for a plan."""

from ndtnn.training.evolving import EvolvingSolver
from ndtnn.training.modal import ModalSolver
from ndtnn.training.plan import Plan
from ndtnn.training.solver import Observer, Solver
from ndtnn.training.steady import SteadySolver


def solver_for(plan: Plan, observer: Observer | None = None) -> Solver:
    if plan.case.evolving:
        return EvolvingSolver(plan, observer)
    return (ModalSolver if plan.case.modes else SteadySolver)(plan, observer)
