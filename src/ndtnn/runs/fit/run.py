"""A fit to observations: Levenberg–Marquardt steps, and then an ordinary run at their values."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ndtnn.clock import Deadline
from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.reporting.report import ACTIVITIES
from ndtnn.results.observed import attach
from ndtnn.results.solution import Solution
from ndtnn.runs.choice import run_for
from ndtnn.runs.fit.findings import Findings
from ndtnn.runs.fit.search import FitSearch
from ndtnn.runs.fit.trials import Trials, is_solved
from ndtnn.runs.run import Figures, Observer, Run
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.solver_module import SolverModule

MAX_STEPS = 200  # A fit that converges takes a tenth of that.
CLOSING_SOLVES = 2  # The final solve, with its figures, takes about as long as so many quiet ones.
NOT_BEGUN = "the fit has not begun, and the parameters are at their starts"


class FitModule(SolverModule):
    phase = "Levenberg–Marquardt"


class FitRun(Run):
    search: FitSearch | None = None  # Once the problem is solved at the start.

    def __init__(
        self, plan: Plan, observer: Observer | None = None, figures: Figures = Figures.ALL
    ) -> None:
        super().__init__(plan, observer, figures)
        model = replace(plan.settings.model, name=plan.model_name)
        self.trials = Trials(replace(plan, settings=replace(plan.settings, model=model)))

    def _solve(self) -> Solution:
        with self.clock.on("solve"):
            reason = self.limit.cut_off().attempt(self._train) or "time"
            return self._solution(reason)

    @property
    def step(self) -> int:
        return self.module.steps if self.module else self._saved.get("steps", 0)

    def description(self) -> str:
        names, rows = ", ".join(self.trials.names), len(self.trials.measured)
        return f"{names} to {rows} observation{'s' * (rows != 1)}"

    def status(self) -> str:
        assert self.search
        here = self.search.here
        misfit = self.trials.misfit(here.residual)
        return f", misfit {misfit:.4e}, {self.trials.described(here.values)}"

    def cheap_figures(self) -> dict[str, float]:
        if not self.search:
            return {}
        here = self.search.here
        values = {f"parameter_{name}": own for name, own in self.trials.named(here.values).items()}
        return {"misfit": self.trials.misfit(here.residual), **values, "error_estimate": here.error}

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        return self.cheap_figures() | figures

    def _question_state(self) -> dict[str, Any]:
        return self.search.state() | {"steps": self.step} if self.search else self._saved

    def _train(self) -> str:
        steps = self.step
        # Without one whole solve there would be no solution at all.
        self.search = FitSearch(self.trials, self._saved, self.limit.overtime())
        module = FitModule(self._advance, self.plan.device, steps, MAX_STEPS)
        return self._fit(module, TrainingData(()))

    def _advance(self) -> str | None:
        search = self.search
        assert search
        reserve = CLOSING_SOLVES * search.here.solved.run.clock.elapsed
        deadline = min(self.limit.training(), Deadline(self.limit.overtime().moment - reserve))
        ending = deadline.attempt(lambda: [search.advance(deadline)])
        return ending[0] if ending else "time"

    def _solution(self, reason: str) -> Solution:
        search = self.search
        if not search:
            solution = run_for(self.trials.plan_at({}))._no_solution()
            given = self.plan.case.parameters
            solution.metrics |= {f"parameter_{own.name}": own.value for own in given}
            solution.metrics["warnings"] += f"\n{NOT_BEGUN}"
            unknown = [f"parameter_{name}_error" for name in self.trials.names] + ["misfit"]
            solution.metrics |= dict.fromkeys(unknown, math.nan)
        else:
            solution = self._ordinary(search, reason)
            attach(solution, self.trials.observations)
            findings = Findings(search, solution, reason, self.limit.overtime())
            warnings = [*findings.warnings(), *solution.metrics["warnings"].splitlines()]
            solution.metrics |= findings.metrics() | {"warnings": "\n".join(warnings)}
        solution.metrics |= {"steps": self.step, "stop_reason": reason, **dict(self._seconds())}
        return solution

    def _ordinary(self, search: FitSearch, reason: str) -> Solution:
        """The solution with all its figures, or the search's own if there is no time for those."""
        here, plan, deadline = search.here, self.trials.plan, self.limit.overtime()
        is_loose = reason == "time" and here.tolerance > search.target
        tolerance = here.tolerance if is_loose else search.closing_tolerance
        settings = replace(
            plan.settings,
            tolerance=tolerance or plan.settings.tolerance,
            max_seconds=max(deadline.remaining, 1e-9) if plan.settings.max_seconds else None,
        )
        case = plan.case.at(self.trials.named(here.values))
        run = run_for(replace(plan, case=case, settings=settings, spent={}))
        try:
            solution = self.limit.closing().attempt(lambda: run.solve(here.solved.run))
        except InputError:  # It is on the edge of what can be solved.
            solution = None
        self.plan = run.plan
        if not solution or not is_solved(solution):
            solution, self.plan = here.solved.solution, here.solved.run.plan
            solution.metrics["warnings"] += (
                "\nthe solution lacks its closing figures, such as probes and fluxes, and its "
                f"error is about {here.error:.1e}; raise max_seconds"
            )
            solution.metrics |= {"tolerance_met": False, "limited_by": "time"}
        solution.metrics["warnings"] = solution.metrics["warnings"].strip()
        solution.metrics["tolerance"] = search.target
        return solution

    def _seconds(self) -> Iterator[tuple[str, float]]:
        yield "seconds", self.clock.elapsed
        yield from ((f"{own}_seconds", self.clock.spent[own]) for own in ACTIVITIES)
