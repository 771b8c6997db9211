"""What every run does: fit the data, step a LightningModule, and report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto
from typing import Any, Self

import pytorch_lightning as pl

from ndtnn.clock import Clock, Deadline, TimeLimit
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.growth import Resonance
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.extremes import (
    AT_THE_EDGE,
    EXTREME,
    blaming_extreme_numbers,
    refuse_extreme_numbers,
)
from ndtnn.planning.local_limit import LocalSolution
from ndtnn.planning.plan import Plan
from ndtnn.problem.parameters import is_far
from ndtnn.problem.roles import Role
from ndtnn.reporting.local_gap import gap_figures
from ndtnn.reporting.report import Report
from ndtnn.reporting.torn_walls import flux_figures
from ndtnn.results.observed import attach
from ndtnn.results.solution import Metrics, Solution, function_of
from ndtnn.runs.loads import DATA_SHARE, DataSeparator
from ndtnn.runs.local_limit import solve_local_limit
from ndtnn.runs.resonance import tuned_plans
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.stepped import SteppedModule


class Figures(Enum):
    """The closing figures that are wanted, beside the solution and its estimate."""

    ALL = auto()
    FLUXES = auto()
    NONE = auto()


class Observer:
    """Follows a run as it goes. This one does nothing, as `ndtnn.solve` needs."""

    def fit_callbacks(self) -> Sequence[pl.Callback]:
        return ()

    def training_callbacks(self, run: "Run") -> Sequence[pl.Callback]:
        return ()

    def tell(self, news: str) -> None:
        pass

    def fitted(self, load: Load, *, last: bool) -> None:
        pass


class Run(ABC):
    """A question's subclass says which module is stepped, and what solution the steps leave."""

    def __init__(
        self, plan: Plan, observer: Observer | None = None, figures: Figures = Figures.ALL
    ) -> None:
        self.plan, self.observer, self.clock = plan, observer or Observer(), Clock()
        self.limit = TimeLimit(self.clock, plan.settings.max_seconds or math.inf)
        self.clock.spent.update(plan.spent)
        self.separator = DataSeparator(plan, self.observer.fit_callbacks)
        self.loads: list[Load] = []
        self.module: SteppedModule | None = None  # None until the solver is set up.
        self.is_broken_off = False  # If so, the solver's state is from the middle of a step.
        self.figures = figures
        self.start: Run | None = None  # What `solve` was given, for as long as it runs.
        self._plan_without_data = plan
        self._resonance: Resonance | None = None  # Until it has been measured.
        self._saved: dict[str, Any] = {}  # What a checkpoint holds for the solver, until set-up.

    @property
    def is_quiet(self) -> bool:
        return self.figures is not Figures.ALL

    @property
    def needs_fluxes(self) -> bool:
        return self.figures is not Figures.NONE

    def solve(self, start: "Run | None" = None) -> Solution:
        """`start` is a finished run at other parameters."""
        self.start = start
        try:
            return self._solve()
        finally:
            self.start = None  # Or else every run of a fit would stay in memory.

    def _solve(self) -> Solution:
        case = self.plan.case
        local = None
        if case.is_exact_local and case.delta != 0:  # A resumed run solves for it again.
            with self.clock.on("estimate"):
                local = solve_local_limit(self.plan, self.limit, self.observer.tell)
        if local:
            exact = LocalSolution(f"{case.label}: exact", local)
            self.plan = replace(self.plan, case=replace(case, exact=exact))
        with blaming_extreme_numbers(self.plan):
            reason = self.limit.cut_off().attempt(self._fit_and_train)
            self.is_broken_off = reason is None
            solution = self._solution(reason or "time") or self._no_solution()
        if not math.isfinite(function_of(solution).norm()):
            refuse_extreme_numbers(self.plan)
        elif not solution.metrics["error_estimate"] < 1:
            is_late = self.is_broken_off or self.limit.training().passed
            refuse_extreme_numbers(self.plan, AT_THE_EDGE if is_late else EXTREME)
        solution.metrics |= gap_figures(case, solution.metrics, local)
        if self.needs_fluxes:
            solution.metrics |= flux_figures(self.plan, self.loads, solution.metrics)
        solution.metrics |= self.parameter_figures()
        if case.parameters and case.is_steady:  # A sweep over them has that to plot.
            solution.metrics["integral"] = solution.integral()
        if case.observations:
            attach(solution, case.observations)
        return solution

    def fit_data(self, source_only: bool = False) -> None:
        """Fit the parts of the data that have no load yet."""
        with self.clock.on("data"):
            parts = self.separator.parts()
            parts = [part for part in parts if part.role is Role.SOURCE or not source_only]
            deadline = self.limit.training().share(1 if source_only else DATA_SHARE)
            for part in parts[len(self.loads) :]:
                # Later parts keep some of the time, however many there are.
                is_last = len(self.loads) + 1 == len(parts)
                share = 1 if is_last else DATA_SHARE
                self.loads.append(self.separator.load(part, deadline.share(share)))
                self.observer.fitted(self.loads[-1], last=is_last)

    def replay(self, nearby: Self, noise: float, deadline: Deadline) -> Solution | None:
        """Solve the problem of a `nearby` run on the discretisation that this finished one has.

        That run has its `loads`, and a `plan` with them. The result is smooth in the parameters,
        but for a relative `noise`, or else for its `error_estimate`. It is None if the
        discretisation cannot follow, or the time ran out.
        """
        return None

    @property
    def least_tolerance(self) -> float:
        """A solve for the sake of a derivative is not worth the cost of a tighter one."""
        return 0.0

    def lacks_terms_of(self, nearby: "Run") -> bool:
        """Whether a parameter is so near 0 here that its term has hardly been discretised."""
        return is_far(self.plan.case.parameters, nearby.plan.case.parameters)

    def parameter_figures(self) -> dict[str, float]:
        return {f"parameter_{own.name}": own.value for own in self.plan.case.parameters}

    def state(self) -> dict[str, Any]:
        """All that a later process needs to go on exactly as this one would."""
        return {
            "loads": [load.state() for load in self.loads],
            "resonance": self._resonance and self._resonance._asdict(),
            "seconds": dict(self.clock.spent),
            "question": self._question_state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.loads = [Load.from_state(load) for load in state["loads"]]
        self.clock.spent.update(state["seconds"])
        self._resonance = Resonance(**state["resonance"]) if state.get("resonance") else None
        self._saved = state["question"]

    @property
    @abstractmethod
    def step(self) -> int:
        """How many steps have been taken, in all stages or attempts."""

    @abstractmethod
    def description(self) -> str:
        """What is being trained."""

    @abstractmethod
    def cheap_figures(self) -> dict[str, float]:
        """The figures that the history logs at every step."""

    def costly_figures(self) -> dict[str, float]:
        """The figures that the history logs as often as its share of the time allows."""
        return {}

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        """The history's last row, given the finished solution's figures."""
        return figures

    @abstractmethod
    def status(self) -> str:
        """For the progress bar."""

    @property
    def share_done(self) -> float:
        """Of the span, in a run in time."""
        return 0.0

    @abstractmethod
    def _train(self) -> str:
        """Set the solver up and call `_fit`. Returns why it ended; may be broken off anywhere."""

    @abstractmethod
    def _question_state(self) -> dict[str, Any]:
        """What `_train` needs in `_saved` to go on from here."""

    @abstractmethod
    def _solution(self, reason: str) -> Solution | None:
        """What the finished steps have left, with its metrics; None if there is nothing."""

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        """The function zero, as the kind of solution that was asked for."""
        return Solution(equation, zero, zero, metrics)

    def _fit_and_train(self) -> str:
        self.fit_data()
        plan = self.plan.with_loads(self.loads)
        self.plan = replace(plan, resonance=self._resonance) if self._resonance else plan
        case = self.plan.case
        if self.plan.equation.growth and not (case.evolving or case.nonlinear or self._resonance):
            for plan, loads in tuned_plans(self.plan, self.loads, self.separator, self.limit):
                self.plan, self.loads = plan, loads
            self._resonance = self.plan.resonance
        with self.clock.on("solve"):
            return self._train()

    def _fit(self, module: SteppedModule, data: TrainingData, *callbacks: pl.Callback) -> str:
        """Let Lightning step the module until it stops, and return why it did."""
        self.module, self._saved = module, {}
        module.fit(data, [*callbacks, *self.observer.training_callbacks(self)])
        return str(module.stop_reason)

    def _report(self) -> Report:
        return Report(self.plan, self.loads, self.limit, self.step, self.is_quiet)

    def _no_solution(self) -> Solution:
        # The plan with data may not have assembled its equation, and no time is left for that.
        plan = self._plan_without_data
        zero = constant_on_cells(plan.equation.domain.unit_boxes, plan.device).times(0)
        metrics = Report(plan, self.loads, self.limit, self.step).without_a_solution()
        return self._placeholder(plan.equation, zero, metrics)
