"""A steady solve from start to end: fit the data, then train in stages of growing size."""

import math
from dataclasses import dataclass, field
from typing import Any

import pytorch_lightning as pl

from ndtnn.adaptivity.schedules import Check, Estimate, Sizes, what_held_back
from ndtnn.clock import Deadline
from ndtnn.equations.equation import MAX_CELL_DIM, Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.reporting import summary
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probe_solves import improved
from ndtnn.reporting.probing import Known, Prober, Values
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.migration.format_1 import from_format_1
from ndtnn.runs.run import DATA_SHARE, Observer, Run
from ndtnn.solvers.estimate import ErrorEstimator
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.energy import EnergyModule, Stage

IDLE_STAGES = 2  # Growth ends when so many stages in a row have gained little.
FOR_A_POINT = 1e-4  # In many dimensions, the data's errors may weigh so much more there.
LOGGING_SHARE = 0.2  # Of what is left of `max_seconds`, at most, for one step's figures.
GAIN = 0.8  # A stage that leaves more than this of the error has gained little.


@dataclass
class Progress:
    """How far the stages have come, in the plain values that a checkpoint holds."""

    rank: int
    digits: float
    stage: int = 0
    earlier_steps: int = 0
    idle_stages: int = 0
    checks: list[tuple[int, tuple[float, ...]]] = field(default_factory=list)
    start: dict[str, Any] | None = None  # The function that the next stage starts from.
    best: list[dict[str, Any]] = field(default_factory=list)  # The best stage's function so far.
    best_estimate: tuple[float, ...] = ()
    best_metrics: Metrics = field(default_factory=dict)
    rounding_share: float = 1.0  # Of the right-hand side's usual tolerance.


class SteadyRun(Run):
    """As a callback it ends each stage: it estimates the error, and watches the clock."""

    def __init__(self, plan: Plan, observer: Observer | None = None) -> None:
        super().__init__(plan, observer)
        self.progress = Progress(*plan.schedule.first_sizes)
        self.module: EnergyModule | None = None
        self.diagnostics: Diagnostics | None = None
        self._best: Piecewise | None = None
        self._best_step: int | None = None

    @property
    def step(self) -> int:
        return self.progress.earlier_steps + (self.module.steps if self.module else 0)

    @property
    def checks(self) -> list[Check]:
        return [Check(step, Estimate(*estimate)) for step, estimate in self.progress.checks]

    def description(self) -> str:
        assert self.module
        return self.module.description

    def status(self) -> str:
        return "".join(f", error about {check.estimate.total:.1e}" for check in self.checks[-1:])

    def latest(self) -> dict[str, float]:
        assert self.module
        row = {"energy": self.module.energy}
        if self.checks and self.checks[-1].step == self.module.steps:
            row["error_estimate"] = self.checks[-1].estimate.total
        return row

    def figures(self) -> dict[str, float]:
        """The residual and the errors as they now stand. The closing row has the last step's."""
        assert self.module
        if self.module.stop_reason == "tolerance" or not self.diagnostics:
            return {}
        u, b = self.module.function(), self.right_hand_side.function
        diagnostics, deadline = self.diagnostics, self.limit.training().share(LOGGING_SHARE)
        return deadline.attempt(lambda: diagnostics(u, b, self.step, deadline)) or {}

    def checkpoint(self) -> dict[str, Any]:
        state = super().checkpoint() | {"progress": vars(self.progress)}
        if self.module:
            return state | {"module": self.module.state(), "estimator": self.estimator.state()}
        return state

    def resume(self, state: dict[str, Any], version: int) -> None:
        state = from_format_1(state, self.plan) if version == 1 else state
        super().resume(state, version)
        self.progress = Progress(**state["progress"])

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        schedule = self.plan.schedule
        if module.stop_reason == "diverged":
            return
        if self.limit.training().passed:
            module.stop(module.stop_reason or "time")
        elif schedule.is_check_due(module.steps, module.phase) and self._check(
            module, self.limit.training()
        ):
            reason = schedule.verdict(self.checks, self.progress.rank)
            if reason and (reason != "stalled" or not module.stop_reason):
                module.stop(reason)

    def _run(self) -> str:
        self.fit_data()
        self._use_loads()
        self.diagnostics = Diagnostics(self.plan, self.limit.training().share(DATA_SHARE))
        with self.clock.on("solve"):
            return self._train()

    def _use_loads(self) -> None:
        def refit(tolerance: float, rounding: float, deadline: Deadline) -> RightHandSide:
            closer = self.separator.refit(self.loads, tolerance, deadline.share(DATA_SHARE))
            unchanged = all(new is old for new, old in zip(closer, self.loads, strict=True))
            if unchanged and rounding >= self.right_hand_side.tolerance:
                return self.right_hand_side
            return plan.right_hand_side(closer, self._rounding_share(rounding))

        with self.clock.on("data"):
            plan, share = self.plan.with_loads(self.loads), self.progress.rounding_share
            self.right_hand_side, self.plan = plan.right_hand_side(self.loads, share), plan
        self.estimator = ErrorEstimator(
            plan.equation, self.right_hand_side, plan.refiner, refit, plan.target
        )

    def _rounding_share(self, rounding: float) -> float:
        """The share that `Plan.right_hand_side` needs to round to this tolerance."""
        return self.progress.rounding_share * (rounding / self.right_hand_side.tolerance)

    def _check(self, module: EnergyModule, deadline: Deadline) -> Estimate | None:
        with self.clock.on("estimate"):
            estimate = module.estimate(deadline)
        if estimate and not math.isnan(estimate.total):
            self.progress.checks.append((module.steps, tuple(estimate)))
            return estimate
        return None

    def _train(self) -> str:
        """Run stages until the targets are met or out of reach. Returns what holds the error up."""
        while True:
            module = self.module = self._stage()
            callbacks = [self, *self.observer.training_callbacks(self)]
            module.fit(TrainingData(self.plan.features.quadrature), callbacks)
            estimate = self._closing_estimate(module)
            self._keep_if_best(module, estimate)
            reason = "time" if self.limit.training().passed else str(module.stop_reason)
            if reason == "time" or self.plan.schedule.shortfall(estimate) <= 1:
                return what_held_back(reason, estimate, None)
            with self.clock.on("estimate"):
                width_error = module.width_error()
            if held_back := self._grow(module, estimate, width_error):
                return what_held_back(held_back, estimate, width_error)

    def _stage(self) -> EnergyModule:
        plan, progress = self.plan, self.progress
        if "estimator" in self._resumed:
            self.estimator.restore(self._resumed.pop("estimator"))
        stage = Stage(
            plan,
            self.estimator,
            Sizes(progress.rank, progress.digits),
            max(1, plan.settings.optimizer.max_steps - progress.earlier_steps),
            plan.random.fork(("stage", progress.stage)),
            # Without one whole step there would be no solution at all.
            lambda: self.limit.training() if self.step else self.limit.overtime(),
            Separated.from_state(progress.start) if progress.start else None,
            self._resumed.pop("module", None),
        )
        module, progress.start = EnergyModule.of(stage), None
        return module

    def _closing_estimate(self, module: EnergyModule) -> Estimate:
        """The last check, unless the solution has moved since or gone back to an earlier best."""
        if self.checks and self.checks[-1].step == module.steps and module.keeps_last_step():
            return self.checks[-1].estimate
        deadline = self.limit.overtime()
        estimate = deadline.attempt(lambda: self._check(module, deadline))
        # Sweeps only descend, so an earlier estimate still holds, if too high.
        unknown = Estimate(math.nan, math.nan, self.right_hand_side.error)
        earlier = self.checks[-1].estimate if self.checks and module.keeps_last_step() else unknown
        return estimate or earlier

    def _keep_if_best(self, module: EnergyModule, estimate: Estimate) -> None:
        progress, shortfall = self.progress, self.plan.schedule.shortfall
        lowest = shortfall(Estimate(*progress.best_estimate)) if progress.best else math.inf
        gained = shortfall(estimate) < GAIN * lowest
        progress.idle_stages = 0 if gained else progress.idle_stages + 1
        if not progress.best or shortfall(estimate) < lowest or math.isnan(lowest):
            self._best, figures = module.function(), module.figures()
            progress.best, progress.best_estimate = self._best.state(), tuple(estimate)
            progress.best_metrics = {"error_estimate": estimate.total, **figures}
            self._best_step = self.step if module.keeps_last_step() else None

    def _grow(
        self, module: EnergyModule, estimate: Estimate, width_error: float | None
    ) -> str | None:
        """Set up the next stage, or return why there is none."""
        plan, progress, reason = self.plan, self.progress, str(module.stop_reason)
        if module.phase == "ALS" and self.step >= plan.settings.optimizer.max_steps:
            return "steps"
        if reason in ("diverged", "rounding") or progress.idle_stages >= IDLE_STAGES:
            return reason
        sizes = larger = Sizes(progress.rank, progress.digits)
        if plan.schedule.grows and plan.schedule.solver_shortfall(estimate) > 1 / 2:
            larger = plan.schedule.grown(sizes, estimate, width_error, plan.features.widening)
            if plan.features.mesh(larger.digits) == plan.features.mesh(sizes.digits):
                larger = larger._replace(digits=sizes.digits)
        try:
            plan.check_memory(larger)
        except InputError:
            return "memory"
        start = module.handed_on()
        if not self._adopt_closer_data(estimate) and larger == sizes:
            return reason
        progress.rank, progress.digits = larger
        progress.stage, progress.earlier_steps, progress.checks = progress.stage + 1, self.step, []
        self.module, progress.start = None, start.state() if start else None
        return None

    def _adopt_closer_data(self, estimate: Estimate) -> bool:
        """Take over the estimator's closer fit, if the data matter and the user left them free."""
        chosen, refitted = self.plan.settings.surrogate, self.estimator.refitted
        if chosen.name != "auto" or chosen.tolerance or not refitted:
            return False
        closer, tolerance = refitted
        if estimate.data <= self.plan.target / 3 or not self.estimator.has_closer_data:
            return False
        with self.clock.on("data"):
            self.loads = self.separator.refit(self.loads, tolerance, self.limit.training())
        self.progress.rounding_share = self._rounding_share(closer.tolerance)
        self._use_loads()
        return True

    def _most_accurate(self, u: Piecewise, estimate: Estimate) -> Known:
        reference, rest = (
            self.estimator.reference,
            math.hypot(estimate.data, estimate.rounding, estimate.terms),
        )
        if reference.error < estimate.solver:
            return Known(self.estimator.solution(Deadline.after(0)), reference.error, rest)
        return Known(u, estimate.solver, rest)

    def _probed(self, prober: Prober, best: Known) -> Values:
        plan, found, deadline = self.plan, prober.read(best), self.limit.training()
        if not (count := int((~(found.errors <= plan.probe_target)).sum())) or deadline.passed:
            return found
        self.observer.tell(f"Solving again for {count} probe(s)")
        return self.limit.cut_off().attempt(lambda: self._solved_again(found, deadline)) or found

    def _solved_again(self, found: Values, deadline: Deadline) -> Values:
        plan = self.plan
        share = FOR_A_POINT if plan.equation.dim > MAX_CELL_DIM else 1e-2
        with self.clock.on("data"):
            tolerance = max(share * plan.probe_target, 1e-13)
            loads = self.separator.refit(self.loads, tolerance, deadline.share(DATA_SHARE))
            b = plan.right_hand_side(loads, share * self.progress.rounding_share)
        return improved(Prober(plan, loads, share), found, b, deadline)

    def _solution(self, reason: str) -> Solution | None:
        module, closing = self.module, self.limit.closing()
        if self.is_broken_off and module and module.steps:
            closing.attempt(lambda: self._keep_if_best(module, self._closing_estimate(module)))
        if not (self.progress.best and self.diagnostics):
            return None
        plan, b, estimate = self.plan, self.right_hand_side, Estimate(*self.progress.best_estimate)
        u, diagnostics = self._best or Piecewise.from_state(self.progress.best), self.diagnostics
        step = self._best_step if self._best else None
        warnings = [*plan.warnings(u, estimate), *summary.rounding_warnings(plan, estimate)]
        figures, lacking = self._closing_figures(
            u,
            lambda: self._most_accurate(u, estimate),
            lambda: diagnostics.final(u, b.function, step, self.limit),
            lambda: plan.figures(u, self.loads, b),
        )
        warnings += [*diagnostics.warnings(figures, estimate), *lacking]
        limit = None if estimate.total <= plan.target else reason
        stop_reason = module.stop_reason if module and not self.is_broken_off else "time"
        metrics = self._metrics(self.progress.best_metrics | figures, limit, stop_reason, warnings)
        return Solution(plan.equation, u, b.function, metrics)

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        return Solution(equation, zero, zero, metrics)
