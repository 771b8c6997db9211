"""The steady equation on one lattice."""

import math
from typing import Any

import torch

from ndtnn.clock import Deadline
from ndtnn.equations.equation import physical_energy
from ndtnn.formats.full.grid import Grid
from ndtnn.grids.function import Given
from ndtnn.grids.line import nodal_values
from ndtnn.results.grid_solution import GridSolution, Setting, reconstructed
from ndtnn.runs.grid.question import Answer, Question
from ndtnn.solvers.steady import SteadySolver


class Steady(Question):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        plan, model = self.plan, self.model
        self.data = model.grid.data(None)
        b, random = model.right_hand_side(self.data.load), plan.random.fork("refiner")
        equation = plan.with_extra_terms(model.equation)
        self.solver = SteadySolver(plan.format(None), equation, b, self.tolerance, random)
        if self.coarser and b.scale:
            assert isinstance(self.solver.format, Grid)
            self.solver.format.assign(model.grid.nodal(reconstructed(self.coarser))[None] / b.scale)

    def step(self, deadline: Deadline) -> bool:
        self.solver.step(deadline)
        return self.solver.error <= self.solver.aim or bool(self.solver.limit)

    def answer(self) -> Answer | None:
        solver, grid, data = self.solver, self.model.grid, self.data
        if not solver.steps:
            return None
        function = solver.function()
        u = nodal_values(function)
        energy = physical_energy(solver.equation, solver.right_hand_side.scale, solver.energy)
        fluxes = grid.fluxes(u, torch.zeros_like(u), data).tolist()
        figures = {
            "energy": energy if self.plan.case.is_symmetric else math.nan,
            "residual_mean": float((grid.apply(u) - data.load).abs().sum())
            / self.model.line.volume,
            **{f"flux_{k}": flux for k, flux in enumerate(fluxes, 1)},
        }
        solution = GridSolution(Setting.of(self.model, Given(data.given[None])), function, figures)
        error = solver.error if math.isfinite(solver.error) else math.nan
        return Answer(solution, error, solver.limit and "convergence")

    def state(self) -> dict[str, Any]:
        return self.solver.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.solver.restore(state)
