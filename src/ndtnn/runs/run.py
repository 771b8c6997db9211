"""What every solve does: fit the data, train through Lightning, and report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pytorch_lightning as pl

from ndtnn.clock import Clock, TimeLimit
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.extremes import (
    AT_THE_EDGE,
    EXTREME,
    blaming_extreme_numbers,
    refuse_extreme_numbers,
)
from ndtnn.planning.plan import Plan
from ndtnn.problem.data import Role
from ndtnn.reporting import summary
from ndtnn.reporting.probing import Known, Prober, Values
from ndtnn.results.solution import Metrics, Solution, function_of
from ndtnn.runs.loads import DataSeparator
from ndtnn.surrogates.caveats import OUT_OF_TIME
from ndtnn.tensors.piecewise import Piecewise

CHECKPOINT_FORMAT = 2
ACTIVITIES = ("data", "solve", "estimate", "logging")
DATA_SHARE = 0.5  # Of `max_seconds`, at most, for fitting the data.


class Observer:
    """Hears of a solve as it goes. This one does nothing, as `ndtnn.solve` needs."""

    def fit_callbacks(self) -> Sequence[pl.Callback]:
        return ()

    def training_callbacks(self, solver: "Run") -> Sequence[pl.Callback]:
        return ()

    def tell(self, news: str) -> None:
        pass

    def fitted(self, load: Load, *, last: bool) -> None:
        pass


class Run(pl.Callback, ABC):
    """Each question has its own kind: a steady solution, an evolution, or modes."""

    def __init__(self, plan: Plan, observer: Observer | None = None) -> None:
        self.plan, self.observer, self.clock = plan, observer or Observer(), Clock()
        self.limit = TimeLimit(self.clock, plan.settings.max_seconds or math.inf)
        self.separator = DataSeparator(plan, self.observer.fit_callbacks)
        self.loads: list[Load] = []
        self.clock.spent.update(plan.spent)
        self.is_broken_off = False  # If so, the state is from the middle of a step.
        self._outline = plan  # Its equation does not wait for the data.
        self._resumed: dict[str, Any] = {}

    @property
    @abstractmethod
    def step(self) -> int: ...

    @abstractmethod
    def description(self) -> str:
        """What is being trained."""

    @abstractmethod
    def status(self) -> str:
        """For the progress bar."""

    @abstractmethod
    def latest(self) -> dict[str, float]:
        """The figures of the last step that cost little."""

    def figures(self) -> dict[str, float]:
        """Those that cost more."""
        return {}

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        """The history's last row, given the finished solution's figures."""
        return figures

    def solve(self) -> Solution:
        with blaming_extreme_numbers(self.plan):
            reason = self.limit.cut_off().attempt(self._run)
            self.is_broken_off = reason is None
            solution = self._solution(reason or "time") or self._no_solution()
        if not math.isfinite(function_of(solution).norm()):
            refuse_extreme_numbers(self.plan)
        elif not solution.metrics["error_estimate"] < 1:
            is_late = self.is_broken_off or self.limit.training().passed
            refuse_extreme_numbers(self.plan, AT_THE_EDGE if is_late else EXTREME)
        return solution

    def fit_data(self, source_only: bool = False) -> None:
        with self.clock.on("data"):
            parts = [
                it for it in self.separator.parts() if it.role is Role.SOURCE or not source_only
            ]
            deadline = self.limit.training().share(1 if source_only else DATA_SHARE)
            for part in parts[len(self.loads) :]:
                # Later parts keep some of the time, however many there are.
                share = 1 if len(self.loads) + 1 == len(parts) else 1 / 2
                self.loads.append(self.separator.load(part, deadline.share(share)))
                self.observer.fitted(self.loads[-1], last=len(self.loads) == len(parts))

    def checkpoint(self) -> dict[str, Any]:
        """All that a later process needs to go on exactly as this one would."""
        state = {"loads": [load.state() for load in self.loads], "spent": dict(self.clock.spent)}
        return self._resumed | state

    def resume(self, state: dict[str, Any], version: int) -> None:
        self.loads, self._resumed = [Load.from_state(load) for load in state["loads"]], state
        self.clock.spent.update(state["spent"])

    @abstractmethod
    def _run(self) -> str:
        """Fit the data and train. Returns what ended that. It may be broken off anywhere."""

    @abstractmethod
    def _solution(self, reason: str) -> Solution | None:
        """What the finished steps have left, with its figures; None if there is nothing."""

    @abstractmethod
    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        """The function zero, as the kind of solution that was asked for."""

    def _no_solution(self) -> Solution:
        equation = self._outline.equation
        zero = constant_on_cells(equation.domain.unit_boxes, self.plan.device).times(0)
        unknown = ("error_estimate", "centre_error_estimate", "energy", "residual_mean")
        figures: Metrics = dict.fromkeys(unknown, math.nan) | {"rank": 0, "width": 0}
        nowhere = Prober(self._outline, ()).points[:, 0] * math.nan
        metrics = self._metrics(figures | Values(*[nowhere] * 3).metrics(), "time", "time", ())
        return self._placeholder(equation, zero, metrics | {"warnings": summary.NO_SOLUTION})

    def _closing_figures(
        self,
        u: Piecewise,
        best: Callable[[], Known],
        residual: Callable[[], dict[str, float]],
        fluxes: Callable[[], dict[str, float]] = dict,
    ) -> tuple[dict[str, float], list[str]]:
        """The figures that there is time for, and a warning if fluxes are left out.

        `best` gives u, or a more accurate solution.
        """
        closing, prober = self.limit.closing(), Prober(self.plan, self.loads)

        def at_the_centre() -> dict[str, float]:
            known = best()
            error = prober.at_the_centre(u, known) if math.isfinite(known.solver) else math.nan
            return {"centre_error_estimate": error}

        with self.clock.on("estimate"):
            figures = closing.attempt(at_the_centre) or {"centre_error_estimate": math.nan}
            if self.plan.case.probes:
                probes = closing.attempt(lambda: self._probed(prober, best()))
                if probes is None:
                    values = u(prober.points)
                    probes = Values(values, values * math.nan, values.abs())
                figures |= probes.metrics()
        leaving = closing.attempt(fluxes)
        figures = (closing.attempt(residual) or {"residual_mean": math.nan}) | figures
        is_lacking = leaving is None and self.plan.has_fluxes
        return figures | (leaving or {}), [summary.NO_FLUXES] * is_lacking

    def _probed(self, prober: Prober, best: Known) -> Values:
        return prober.read(best)

    def _metrics(
        self, figures: Metrics, held_back: str | None, stop_reason: str | None, more: Iterable[str]
    ) -> Metrics:
        """`figures` has the estimate and the rank, and `more` are the solver's own warnings."""
        plan = self.plan
        if held_back == "data fit" and any(it.fit.caveat == OUT_OF_TIME for it in self.loads):
            held_back = "time"
        warnings = [
            *summary.fit_warnings(plan, self.loads),
            *summary.tolerance_warnings(plan, figures, held_back),
            *more,
            *summary.probe_warnings(plan, figures, is_late=self.limit.training().passed),
        ]
        if plan.is_steady and summary.missed_probes(plan, figures):
            held_back = held_back or "probes"
        return {
            **figures,
            **summary.fit_errors(self.loads),
            "tolerance": plan.target,
            **({"probe_tolerance": plan.probe_target} if plan.case.probes else {}),
            "tolerance_met": held_back is None,
            "limited_by": held_back,
            "stop_reason": stop_reason,
            "steps": self.step,
            **plan.facts,
            "seconds": self.clock.elapsed,
            **{f"{activity}_seconds": self.clock.spent[activity] for activity in ACTIVITIES},
            "warnings": "\n".join(warnings),
        }
