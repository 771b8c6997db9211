"""A run for the lowest modes: sweep until they meet the tolerance, and none is missing."""

import math
from typing import Any, Self

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import Estimate, what_held_back
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.errors import InputError
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probing import Approximation
from ndtnn.results.families import ModeFamily
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.run import Run
from ndtnn.solvers.eigen import Eigenpairs, overlaps
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.solver_module import SolverModule

NEAR_THE_CONTINUUM = 1e-4  # Elements turn the continuum into eigenvalues about this close to it.
PATIENCE = (1, 4)  # Sweeps that find no more modes below it: on full tensors, and on a train.
UNSEARCHED = "the search for lower modes did not finish, so some may be missing"


class EigenRun(Run):
    solver: Eigenpairs
    family: ModeFamily | None = None  # Until the run has finished.

    @property
    def step(self) -> int:
        return self.solver.steps if self.module else 0

    def description(self) -> str:
        return f"{self.solver.count} mode(s) in {self.solver.block.description}"

    def status(self) -> str:
        error = self.cheap_figures().get("error_estimate")
        return f", error about {error:.1e}" if error else ""

    def cheap_figures(self) -> dict[str, float]:
        row = {f"eigenvalue_{k}": value for k, value in enumerate(eigenvalues_of(self.solver), 1)}
        error = math.hypot(self.solver.error, self._error_floor())
        return row | ({"error_estimate": error} if math.isfinite(error) else {})

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        return self.cheap_figures() | figures if self.module else figures

    def replay(self, nearby: Self, noise: float, deadline: Deadline) -> Solution | None:
        if self.is_broken_off or not self.family:
            return None
        solver = nearby.solver = nearby._new_solver(noise)
        if not solver.follow(self.solver, self.lacks_terms_of(nearby), deadline):
            return None
        family = nearby._family(solver.modes_like(self.solver, self.family.modes))
        metrics = {"error_estimate": math.hypot(solver.error, budget.SYMBOL * noise)}
        return Solution.of(nearby.plan.equation, family, metrics)

    def _new_solver(self, tolerance: float) -> Eigenpairs:
        plan, count = self.plan, self.plan.case.modes or 0
        one = constant_on_cells(plan.equation.cells, plan.device)
        return Eigenpairs(plan.equation, plan.new_format, one, count, tolerance, plan.random)

    def _family(self, modes: list[Piecewise]) -> ModeFamily:
        """In the problem's own units, and with the signs of any `start`."""
        unit = math.prod(extent**-0.5 for extent in self.plan.case.domain.extents)
        units = [unit] * len(modes)
        if isinstance(self.start, EigenRun) and self.start.family:
            pairs = zip(self.start.family.modes, modes, strict=False)
            units = [math.copysign(unit, overlaps([old], [new])[0][0]) for old, new in pairs]
        return ModeFamily(eigenvalues_of(self.solver), [*map(Piecewise.times, modes, units)])

    def _train(self) -> str:
        plan, solver = self.plan, self._new_solver(self.plan.target)
        self.solver, self._continuum = solver, plan.formulation.continuum()
        self._counts: list[int] = []  # Of the modes below the continuum, after each sweep.
        if self._saved:
            solver.restore(self._saved["solver"])
        max_steps = plan.settings.optimizer.max_steps
        module = SolverModule(self._advance, plan.device, solver.steps, max_steps)
        module.stop_reason = self._verdict() if solver.values else None
        reason = self._fit(module, TrainingData(()))
        if reason != "time":
            if complaint := self._too_many():
                raise InputError(complaint)
            solver.give_up()
        return reason

    def _question_state(self) -> dict[str, Any]:
        is_begun = self.module and self.solver.values
        return {"solver": self.solver.state()} if is_begun else self._saved

    def _advance(self) -> str | None:
        if self.solver.values:
            self.solver.step(self.limit.training())
        else:  # Without one whole sweep there would be no modes at all.
            self.solver.step(self.limit.overtime(), finish=True)
        return self._verdict()

    def _verdict(self) -> str | None:
        solver = self.solver
        tolerance = solver.aim * _own_share(self._error_floor() / solver.aim)
        if solver.is_searched and solver.error <= tolerance:
            return "tolerance"
        if self.limit.training().passed:
            return "time"
        # Past the continuum's edge, eigenvalues only fall towards it.
        counts, patience = self._counts, PATIENCE[not solver.block.is_direct]
        counts.append(self._count_below_continuum())
        if counts[-1] < solver.count and counts.count(counts[-1]) > patience:
            return "continuum"
        return solver.limit

    def _error_floor(self) -> float:
        """The error that no sweep can lower."""
        return math.hypot(self.plan.equation.scales.fit_error, self.solver.rounding)

    def _count_below_continuum(self) -> int:
        return count_below(eigenvalues_of(self.solver), self._continuum, self.plan.equation)

    def _too_many(self) -> str | None:
        asked, count = self.solver.count, self._count_below_continuum()
        return too_many(asked, count, self._continuum) if count < asked else None

    def _solution(self, reason: str) -> Solution | None:
        if not (self.module and self.solver.values):
            return None
        plan, solver, report = self.plan, self.solver, self._report()
        deadline = self.limit.closing() if self.is_broken_off else NEVER
        if not (modes := deadline.attempt(solver.modes)):
            return None
        self.family = family = self._family(modes)
        equation, values = plan.equation, family.values
        u, error = family.modes[0], self.cheap_figures().get("error_estimate", math.nan)
        figures = {
            "error_estimate": error,
            **{f"eigenvalue_{k}": value for k, value in enumerate(values, 1)},
            "energy": values[0] / 2,
            "rank": max(part.rank for mode in family.modes for part in mode.parts),
            "width": solver.block.width,
        }
        figures |= report.closing_figures(
            u,
            lambda: Approximation(u, solver.error, equation.scales.fit_error),
            lambda: Diagnostics(plan).final(u, family.balance(equation, 1)[1], None, self.limit),
        )[0]
        rounding = max(equation.scales.rounding_error, solver.rounding)
        estimate = Estimate(error, solver.error, 0, rounding, 0, equation.scales.fit_error)
        limit = None if error <= plan.target else what_held_back(reason, estimate, None)
        warnings = [*plan.formulation.warnings(u, estimate)]
        if not solver.is_searched:
            limit = limit or (reason if reason in ("time", "steps") else "search")
            warnings.append(UNSEARCHED)
        if complaint := self._too_many():
            limit, warnings = "time", [*warnings, f"as far as max_seconds let it look, {complaint}"]
        metrics = report.metrics(figures, limit, reason, warnings)
        return Solution.of(equation, family, metrics)

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        count = self.plan.case.modes or 0
        unknown = {f"eigenvalue_{k + 1}": math.nan for k in range(count)}
        family = ModeFamily([math.nan] * count, [zero] * count)
        return Solution.of(equation, family, metrics | unknown)


def eigenvalues_of(solver: Eigenpairs) -> list[float]:
    """In the problem's own units."""
    rate, growth, zeros = solver.equation.rate, solver.equation.growth, solver.scales.zeros
    values = enumerate(solver.values[: solver.count])
    return [(max(value, 0) - growth) * rate * (number >= zeros) for number, value in values]


def count_below(eigenvalues: list[float], continuum: float, equation: Equation) -> int:
    growth = equation.growth * equation.rate
    edge = (continuum + growth) * (1 - NEAR_THE_CONTINUUM) - growth
    return sum(value < edge for value in eigenvalues)


def too_many(asked: int, count: int, continuum: float) -> str:
    return (
        f"modes={asked}: this problem has only {count} mode(s) below "
        f"{continuum:.6g}, the rate of jumps, where its spectrum turns continuous"
        + (f"; use modes={count}" if count else "")
    )


def _own_share(taken: float) -> float:
    """The solver's share of the tolerance, once the error floor has `taken` its own."""
    return math.sqrt(1 - taken**2) if taken < 0.9 else 1.0
