"""The steady equation on one lattice, with sources that depend on u."""

import math

from torch import Tensor

from ndtnn.equations.balance import leaves_the_mean_free
from ndtnn.formats.full.grid import Grid
from ndtnn.grids.discretisation import NodalData
from ndtnn.results.grid_solution import reconstructed
from ndtnn.runs.grid.question import Answer, Failure
from ndtnn.runs.grid.sources import loads_at, nodal_imbalance
from ndtnn.runs.grid.steady import Steady
from ndtnn.solvers.nonlinear_steady import NonlinearSteadySolver


class NonlinearSteady(Steady):
    """Each lattice starts from the last one's solution, and so stays on its branch."""

    solver: NonlinearSteadySolver

    def answer(self) -> Answer | None:
        if self.solver.failure or not (answer := super().answer()):
            return None
        is_solved = not answer.limit and math.isfinite(answer.error)
        return answer._replace(warnings=[*self.solver.warnings()] if is_solved else [])

    def failure(self) -> Failure | None:
        """It is certain once two lattices in a row have no fold, or agree on its place."""
        if not self.solver.failure:
            return None
        fold, before = self.solver.fold, self.carried.get("fold", math.inf)
        is_certain = math.isnan(before) if math.isnan(fold) else abs(fold - before) < (1 - fold) / 2
        return Failure(self.solver.failure, is_certain, {"fold": fold})

    def _solver_for(self, load: Tensor) -> NonlinearSteadySolver:
        plan, model, start = self.plan, self.model, self._start()
        guess = model.line.function(start)
        solver = NonlinearSteadySolver(
            plan.format(None),
            plan.with_extra_terms(model.equation),
            model.right_hand_side(load),
            self.tolerance,
            plan.random.fork("refiner"),
            guess,
            leaves_the_mean_free(model.equation, lambda: nodal_imbalance(model, guess.norm() or 1)),
        )
        assert isinstance(solver.format, Grid)
        solver.format.assign(start[None] / solver.scale)
        return solver

    def _start(self) -> Tensor:
        """A coarser lattice may have only the state zero, where this one has the guess's too."""
        grid, problem, guess = self.model.grid, self.model.problem, self.plan.initial
        if self.coarser and (coarser := reconstructed(self.coarser)).values.any():
            return grid.guess(coarser)
        return grid.nodal(lambda x: problem.values(guess, x)) if guess else 0 * grid.weights

    def _data_at(self, u: Tensor) -> NodalData:
        """Those that the linear equation would need, to have the same solution."""
        loads = loads_at(self.model, u, 0.0, self.solver.system.instants.slack)
        given = self.data.given.clone()
        for rule in (rule for rule in loads if rule is not None):
            given[rule] += loads[rule].sum()
        return NodalData(sum(loads.values(), self.data.load), given)
