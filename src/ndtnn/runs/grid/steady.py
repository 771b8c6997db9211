"""The steady equation on one lattice."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ndtnn.clock import Deadline
from ndtnn.equations.balance import many_densities
from ndtnn.equations.equation import physical_energy
from ndtnn.equations.forcing_term import row_norms
from ndtnn.formats.full.grid import Grid
from ndtnn.grids.balance import check_gains, gains_of
from ndtnn.grids.discretisation import NodalData
from ndtnn.grids.function import Given
from ndtnn.grids.line import nodal_values
from ndtnn.results.grid_solution import GridSolution, Setting, keep_residuals, reconstructed
from ndtnn.runs.grid.question import Answer, Question
from ndtnn.runs.resonance import at_an_eigenvalue, outweighed_jumps
from ndtnn.solvers.steady import SteadySolver
from ndtnn.tensors.precision import NOISE

# A lattice may be far better than the tolerance asks. So that the estimate is still the lattice's
# error, the iteration aims at this share of the last difference between two, or of a small one.
AHEAD, FIRST_DIFFERENCE = 0.03, 1e-4
SINGULAR = (1e3, 1.8)  # A magnification; and its growth from each lattice to the next.


class Steady(Question):
    """On a floating group, the load's mean is taken off, and the model's constraint fixes u's."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        plan, model, grid = self.plan, self.model, self.model.grid
        if self._may_resonate and (edge := grid.continuum()) <= NOISE * model.equation.rate:
            raise outweighed_jumps(plan.case.label, edge)
        self.data = grid.data(None)
        self.tolerance = min(
            self.tolerance, AHEAD * self.carried.get("difference", FIRST_DIFFERENCE)
        )
        self.excesses = model.excesses(self.data.load)
        self.solver = self._solver_for(self.data.load - self.excesses * grid.masses)

    def _solver_for(self, load: Tensor) -> SteadySolver:
        plan, model, grid, start = self.plan, self.model, self.model.grid, None
        if plan.case.is_density:
            load, start = self._for_a_density()
        elif self.coarser:
            start = grid.guess(reconstructed(self.coarser))
        b, random = model.right_hand_side(load), plan.random.fork("refiner")
        equation = plan.with_extra_terms(model.equation)
        solver = SteadySolver(plan.format(None), equation, b, self.tolerance, random)
        if start is not None and b.scale:
            assert isinstance(solver.format, Grid)
            solver.format.assign(start[None] / b.scale)
        return solver

    def step(self, deadline: Deadline) -> bool:
        self.solver.step(deadline)
        return self.solver.error <= self.solver.aim or bool(self.solver.limit)

    def answer(self) -> Answer | None:
        solver, grid = self.solver, self.model.grid
        if not solver.steps:
            return None
        model, u = self.model, nodal_values(solver.function())
        data, excesses, carried = self._data_at(u), self.excesses, dict[str, Any]()
        if self.plan.case.is_density:
            u = u / (grid.weights @ u)
        elif model.floating:
            # Only under advection is there a mean left, on which the constraint then draws.
            excesses, u = excesses + model.penalty * model.means(u), u - model.means(u)
            carried["gains"] = gains_of(model, data.load, excesses)
            check_gains(model, carried["gains"], self.carried.get("gains", ()))
        if self._may_resonate and data.load.any():
            carried["magnifications"] = self._magnifications(u)
        function = model.line.function(u)
        energy = physical_energy(solver.equation, solver.right_hand_side.scale, solver.energy)
        fluxes = grid.fluxes(u, torch.zeros_like(u), data).tolist()
        figures = {
            "energy": energy if self.plan.case.is_symmetric else math.nan,
            **{f"flux_{k}": flux for k, flux in enumerate(fluxes, 1)},
        }
        if not self.plan.case.is_density:
            groups = enumerate(model.floating, 1)
            figures |= {f"imbalance_{k}": float(excesses[nodes][0]) for k, nodes in groups}
        solution = GridSolution(
            Setting.of(self.model, Given(self.data.given[None])), function, figures
        )
        keep_residuals(solution, {None: grid.apply(u) - data.load + excesses * grid.masses})
        error = solver.error if math.isfinite(solver.error) else math.nan
        return Answer(solution, error, solver.limit and "convergence", carried=carried)

    def state(self) -> dict[str, Any]:
        return self.solver.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.solver.restore(state)

    @property
    def _may_resonate(self) -> bool:
        """Beside a source that depends on u, only the Jacobian's spectrum matters."""
        return bool(self.model.growth and not self.plan.case.nonlinear)

    def _data_at(self, u: Tensor) -> NodalData:
        return self.data

    def _for_a_density(self) -> tuple[Tensor, Tensor]:
        """The load that the constraint balances, if the mean is one; and a start.

        A start's split of the mass among deep wells may outlast the iteration. So each lattice has
        a start of its own, and such an error shows in their difference.
        """
        model, grid = self.model, self.model.grid
        if len(model.floating) > 1:
            raise many_densities(len(model.floating))
        unit = model.problem.case.domain.to_unit(grid.points) - 1 / 2
        tilt = self.plan.random.fork(len(unit)).normal(unit.shape[1])
        return model.penalty * grid.weights, torch.exp(unit @ tilt)

    def _magnifications(self, u: Tensor) -> list[float]:
        """On each lattice so far: the growth, over about the eigenvalue nearest zero.

        Where that eigenvalue is zero but for the lattice's error, they grow without end.
        """
        model, roots = self.model, self.model.grid.weights.sqrt()
        rate = model.growth * model.capacity.contrast
        plain = model.resolvent(rate)(self.data.load)  # About u, were the reaction positive.
        own = float(row_norms(roots * u) / row_norms(roots * plain))
        found, (large, growth) = [*self.carried.get("magnifications", ()), own], SINGULAR
        last = found[-3:]
        if len(last) == 3 and last[1] > large and all(b > growth * a for a, b in pairwise(last)):
            raise at_an_eigenvalue(self.plan.case.label)
        return found
