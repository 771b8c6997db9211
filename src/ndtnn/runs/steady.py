"""A steady run: train in stages of growing size until the tolerance is met."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

from pytorch_lightning.callbacks import LambdaCallback

from ndtnn.adaptivity import budget
from ndtnn.adaptivity.schedules import GAIN, Check, Estimate, what_held_back
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.errors import InputError
from ndtnn.planning.plan import Plan
from ndtnn.reporting import summary
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probe_solves import solve_for_probes
from ndtnn.reporting.probing import Approximation, ProbeReader, ProbeValues
from ndtnn.results.solution import Solution
from ndtnn.runs.loads import DATA_SHARE, LEAST_TOLERANCE
from ndtnn.runs.progress import Progress, StageResult
from ndtnn.runs.run import Figures, Observer, Run
from ndtnn.runs.stages import Stage, StageStart
from ndtnn.solvers.estimate import ErrorEstimator
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.training.datamodule import TrainingData

IDLE_STAGES = 2  # Growth ends when so many stages in a row have gained little.
LOGGING_SHARE = 0.2  # Of what is left of `max_seconds`, at most, for one step's figures.


class SteadyRun(Run):
    stage: Stage  # The one whose module is `module`.

    def __init__(
        self, plan: Plan, observer: Observer | None = None, figures: Figures = Figures.ALL
    ) -> None:
        super().__init__(plan, observer, figures)
        self.progress = Progress(plan.schedule.first_sizes)
        self.diagnostics: Diagnostics | None = None

    @property
    def step(self) -> int:
        return self.progress.earlier_steps + (self.module.steps if self.module else 0)

    def description(self) -> str:
        return self.stage.description

    def status(self) -> str:
        checks = self.progress.checks
        return f", error about {checks[-1].estimate.total:.1e}" if checks else ""

    def cheap_figures(self) -> dict[str, float]:
        estimate = self.progress.estimate_at(self.stage.module.steps)
        row = {"energy": self.stage.energy}
        return row | {"error_estimate": estimate.total} if estimate else row

    def costly_figures(self) -> dict[str, float]:
        """The residual and the errors as they now stand. The closing row has the last step's."""
        if self.stage.module.stop_reason == "tolerance" or not self.diagnostics:
            return {}
        u, b = self.stage.function(), self.right_hand_side
        diagnostics, deadline = self.diagnostics, self.limit.training().share(LOGGING_SHARE)
        return deadline.attempt(lambda: diagnostics(u, b, self.step, deadline)) or {}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.progress = Progress.from_state(self._saved["progress"])

    def replay(self, nearby: Self, noise: float, deadline: Deadline) -> Solution | None:
        if self.is_broken_off or not self.module:
            return None
        plan, solved = nearby.plan, self.stage.refiner
        # A closer lift would be sharper than these elements are.
        share = plan.tightening / self.plan.tightening if plan.formulation.lifted else 1.0
        b = plan.right_hand_side(nearby.loads, share * self.progress.rounding_share)
        # Beside a large offset, all that changes is the unknown.
        noise *= min(solved.magnification, 1)
        solver = plan.refiner(b, noise, plan.schedule.max_rank)
        if not solver.follow(solved, self.lacks_terms_of(nearby), deadline):
            return None
        u, error = solver.function(), math.hypot(solver.error, budget.SYMBOL * noise)
        metrics = {"error_estimate": error, **nearby._fluxes(u, b)}
        return Solution(plan.equation.with_lift(b.lift), u, b.pointwise, metrics)

    def _question_state(self) -> dict[str, Any]:
        state = self._saved | {"progress": self.progress.state()}
        if self.module:
            return state | {"stage": self.stage.state(), "estimator": self.estimator.state()}
        return state

    def _train(self) -> str:
        """Run stages until the targets are met or out of reach. Returns what limits the error."""
        if self.plan.resonance.defeats_descent and not self._saved:  # The TNN may have given way.
            self.progress = Progress(self.plan.schedule.first_sizes)
        found, tightening = self.progress.found, self.progress.tightening
        self._use_loads(
            replace(self.plan, found=found, tightening=tightening) if found else self.plan
        )
        with self.clock.on("other"):
            self.diagnostics = Diagnostics(self.plan, self.limit.training().share(DATA_SHARE))
        if "estimator" in self._saved:
            self.estimator.restore(self._saved["estimator"])
        while True:
            self.stage = self._next_stage()
            data = TrainingData(self.plan.features.quadrature)
            stopping = LambdaCallback(on_train_batch_end=lambda *_: self._stop_if_done())
            reason = self._fit(self.stage.module, data, stopping)
            estimate = self._close_stage()
            reason = "time" if self.limit.training().passed else reason
            if reason == "time" or self.plan.schedule.shortfall(estimate) <= 1:
                return what_held_back(reason, estimate, None)
            with self.clock.on("estimate"):
                width_error = self.stage.width_error()
            if limit := self._grow(reason, estimate, width_error):
                return what_held_back(limit, estimate, width_error)

    def _use_loads(self, plan: Plan) -> None:
        """Take over a plan that has the present loads, with its right-hand side and estimator."""
        with self.clock.on("data"):
            b = plan.right_hand_side(self.loads, self.progress.rounding_share)
        self.right_hand_side, self.plan = b, plan
        refit = partial(weakly(self._refitted), plan)
        self.estimator = ErrorEstimator(plan.equation, b, plan.refiner, refit, plan.target)

    def _refitted(
        self, plan: Plan, tolerance: float, rounding: float, deadline: Deadline
    ) -> RightHandSide:
        closer = self.separator.refit(self.loads, tolerance, deadline.share(DATA_SHARE))
        unchanged = all(new is old for new, old in zip(closer, self.loads, strict=True))
        if unchanged and rounding >= self.right_hand_side.tolerance:
            return self.right_hand_side
        return plan.right_hand_side(closer, self._rounding_share(rounding))

    def _rounding_share(self, rounding: float) -> float:
        """The share that `Plan.right_hand_side` needs to round to this tolerance."""
        return self.progress.rounding_share * (rounding / self.right_hand_side.tolerance)

    def _next_stage(self) -> Stage:
        plan, progress = self.plan, self.progress
        start = StageStart(
            plan,
            self.estimator,
            progress.sizes,
            max(1, plan.settings.optimizer.max_steps - progress.earlier_steps),
            plan.random.fork(("stage", progress.stage)),
            weakly(self._step_deadline),
            progress.warm_start,
            self._saved.get("stage"),
        )
        stage, progress.warm_start = Stage.of(start), None
        return stage

    def _step_deadline(self) -> Deadline:
        """Without one whole step there would be no solution at all."""
        return self.limit.training() if self.step else self.limit.overtime()

    def _stop_if_done(self) -> None:
        """After each step: watch the clock, and check the error when the schedule asks."""
        module, schedule, deadline = self.stage.module, self.plan.schedule, self.limit.training()
        if module.stop_reason == "diverged":
            return
        if deadline.passed:
            module.stop(module.stop_reason or "time")
        elif schedule.is_check_due(module.steps, module.phase) and self._check(deadline):
            reason = schedule.verdict(self.progress.checks, self.progress.sizes.rank)
            if reason and (reason != "stalled" or not module.stop_reason):
                module.stop(reason)

    def _check(self, deadline: Deadline) -> Estimate | None:
        with self.clock.on("estimate"):
            estimate = self.stage.estimate(deadline)
        if estimate and not math.isnan(estimate.total):
            self.progress.checks.append(Check(self.stage.module.steps, estimate))
            return estimate
        return None

    def _close_stage(self) -> Estimate:
        """Estimate the error of the stage's solution, and keep that solution if it is the best."""
        stage, progress, shortfall = self.stage, self.progress, self.plan.schedule.shortfall
        estimate = self._closing_estimate()
        lowest = shortfall(progress.best.estimate) if progress.best else math.inf
        has_gained = shortfall(estimate) < GAIN * lowest
        progress.idle_stages = 0 if has_gained else progress.idle_stages + 1
        if not progress.best or shortfall(estimate) < lowest or math.isnan(lowest):
            figures = {"error_estimate": estimate.total, "energy": stage.energy, **stage.sizes()}
            step = self.step if stage.keeps_last_step() else None
            progress.best = StageResult(stage.function(), estimate, figures, step)
        return estimate

    def _closing_estimate(self) -> Estimate:
        """The last check, unless the solution has moved since or gone back to an earlier best."""
        is_last, checks = self.stage.keeps_last_step(), self.progress.checks
        if is_last and (estimate := self.progress.estimate_at(self.stage.module.steps)):
            return estimate
        deadline = self.limit.overtime()
        if estimate := deadline.attempt(lambda: self._check(deadline)):
            return estimate
        if is_last and checks:  # Sweeps only descend, so an earlier estimate is still a bound.
            return checks[-1].estimate
        return Estimate(math.nan, math.nan, self.right_hand_side.error)

    def _grow(self, reason: str, estimate: Estimate, width_error: float | None) -> str | None:
        """Choose the sizes and the data of the next stage, or return why there is none."""
        plan, progress = self.plan, self.progress
        if self.stage.module.phase == "ALS" and self.step >= plan.settings.optimizer.max_steps:
            return "steps"
        if reason in ("diverged", "rounding") or progress.idle_stages >= IDLE_STAGES:
            return reason
        sizes = larger = progress.sizes
        if plan.schedule.grows and plan.schedule.solver_shortfall(estimate) > 1 / 2:
            larger = plan.schedule.grown(sizes, estimate, width_error, plan.features.widening)
            if plan.features.mesh(larger.digits) == plan.features.mesh(sizes.digits):
                larger = larger._replace(digits=sizes.digits)
        try:
            plan.check_memory(larger)
        except InputError:
            return "memory"
        warm_start = self.stage.warm_start()
        is_closer = (
            self._solve_again(estimate)
            if plan.case.nonlinear
            else self._adopt_closer_data(estimate)
        )
        if not is_closer and larger == sizes:
            return reason
        progress.sizes, progress.warm_start, progress.checks = larger, warm_start, []
        progress.stage, progress.earlier_steps = progress.stage + 1, self.step
        self.module = None
        return None

    def _solve_again(self, estimate: Estimate) -> bool:
        """Near a fold, go on from the solution with fits that are as much closer as it needs."""
        plan, progress, sensitivity = self.plan, self.progress, self.estimator.sensitivity
        progress.found = self.stage.function()
        self.plan = replace(plan, found=progress.found)
        if estimate.operator_fit < plan.target / 2 or sensitivity < 2 * progress.tightening:
            return self._adopt_closer_data(estimate)
        progress.tightening = sensitivity
        if not plan.settings.surrogate.tolerance:
            tolerance = max(self.separator.tolerance / sensitivity, LEAST_TOLERANCE)
            deadline = self.limit.training().share(DATA_SHARE)
            with self.clock.on("data"):
                self.loads = self.separator.refit(
                    self.loads, tolerance, deadline, coefficients=True
                )
        self._use_loads(replace(self.plan.with_loads(self.loads), tightening=sensitivity))
        return True

    def _adopt_closer_data(self, estimate: Estimate) -> bool:
        """Take over the estimator's closer fit, if the data matter and the user left them free."""
        surrogate, refitted = self.plan.settings.surrogate, self.estimator.refitted
        if surrogate.name != "auto" or surrogate.tolerance or not refitted:
            return False
        closer, tolerance = refitted
        if estimate.data <= self.plan.target / 3 or not self.estimator.has_closer_data:
            return False
        with self.clock.on("data"):
            self.loads = self.separator.refit(self.loads, tolerance, self.limit.training())
        self.progress.rounding_share = self._rounding_share(closer.tolerance)
        self._use_loads(self.plan.with_loads(self.loads))
        return True

    def _solution(self, reason: str) -> Solution | None:
        if self.is_broken_off and self.module and self.module.steps:
            # A last step that could not be broken off in time must not cost the only solution.
            (self.limit.closing() if self.progress.best else NEVER).attempt(self._close_stage)
        if not (self.progress.best and self.diagnostics):
            return None
        plan, b, diagnostics = self.plan, self.right_hand_side, self.diagnostics
        (u, estimate, figures, step), report = self.progress.best, self._report()
        equation = plan.equation.with_lift(b.lift)
        warnings = [
            *plan.formulation.warnings(u, estimate),
            *summary.rounding_warnings(plan, estimate),
        ]
        if plan.case.nonlinear and self.module and estimate.total < 1 and not self.is_quiet:
            deadline = self.limit.overtime()
            with self.clock.on("estimate"):
                warnings += deadline.attempt(lambda: self.stage.warnings(deadline)) or []
        closing, left_out = report.closing_figures(
            u,
            lambda: self._most_accurate(u, estimate),
            lambda: diagnostics.final(u, b.pointwise, step, self.limit, equation),
            lambda: self._fluxes(u, b),
            self._read_probes,
        )
        warnings += [*diagnostics.warnings(closing, estimate), *left_out]
        limited_by = None if estimate.total <= plan.target else reason
        stop_reason = self.module.stop_reason if self.module and not self.is_broken_off else "time"
        metrics = report.metrics(figures | closing, limited_by, stop_reason, warnings)
        return Solution(equation, u, b.pointwise, metrics)

    def _fluxes(self, u: Piecewise, b: RightHandSide) -> dict[str, float]:
        return self.plan.steady_figures(u, self.loads, b) if self.needs_fluxes else {}

    def _most_accurate(self, u: Piecewise, estimate: Estimate) -> Approximation:
        """The solution, or the estimator's reference solution if that has the smaller error."""
        if (error := self.estimator.reference.error) < estimate.solver:
            return Approximation(
                self.estimator.solution(Deadline.after(0)), error, estimate.beyond_solver
            )
        return Approximation(u, estimate.solver, estimate.beyond_solver)

    def _read_probes(self, reader: ProbeReader, best: Approximation) -> ProbeValues:
        """The probes' values, solved for again where they miss their tolerance."""
        found, deadline = reader.read(best), self.limit.training()
        missed = int((~(found.errors <= self.plan.probe_target)).sum())
        if not missed or deadline.passed:
            return found
        self.observer.tell(f"Solving again for {missed} probe(s)")
        return self.limit.cut_off().attempt(lambda: self._solved_again(found, deadline)) or found

    def _solved_again(self, found: ProbeValues, deadline: Deadline) -> ProbeValues:
        plan, best = self.plan, self.progress.best
        plan = replace(plan, found=best.function) if best and plan.case.nonlinear else plan
        # In many dimensions a point feels the data's errors far more than the L² norm does.
        share = budget.DATA**2 if plan.equation.dim > MAX_CELL_DIM else budget.DATA
        with self.clock.on("data"):
            tolerance = max(share * plan.probe_target, LEAST_TOLERANCE)
            loads = self.separator.refit(self.loads, tolerance, deadline.share(DATA_SHARE))
            b = plan.right_hand_side(loads, share * self.progress.rounding_share)
        return solve_for_probes(ProbeReader(plan, loads, share), found, b, deadline)
