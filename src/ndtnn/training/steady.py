"""One solve from start to end: fit the data, then train in stages of growing size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pytorch_lightning as pl

from ndtnn.clock import Clock
from ndtnn.equations.right_hand_side import Load
from ndtnn.errors import InputError
from ndtnn.results.solution import Metrics, Solution
from ndtnn.solvers.estimate import ErrorEstimator, Estimate
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.separated import Separated
from ndtnn.training.convergence import Check, grown, is_check_due, verdict, what_held_back
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.diagnostics import Diagnostics
from ndtnn.training.energy import EnergyModule
from ndtnn.training.loads import DataSeparator
from ndtnn.training.plan import Plan, Sizes
from ndtnn.training.summary import fit_errors, fit_warnings, tolerance_warnings

CHECKPOINT_FORMAT = 1
ACTIVITIES = ("data", "solve", "estimate", "logging")
IDLE_STAGES = 2  # Growth ends when so many stages in a row have gained little.


class Observer:
    """Hears of a solve as it goes. This one does nothing, as `ndtnn.solve` needs."""

    def fit_callbacks(self) -> Sequence[pl.Callback]:
        return ()

    def training_callbacks(self, solver: "Solver") -> Sequence[pl.Callback]:
        return ()

    def fitted(self, load: Load, *, last: bool) -> None:
        pass


@dataclass
class Progress:
    """How far the stages have come, in the plain values that a checkpoint holds."""

    rank: int
    digits: float
    stage: int = 0
    earlier_steps: int = 0
    idle_stages: int = 0
    checks: list[tuple[int, tuple[float, ...]]] = field(default_factory=list)
    best: dict[str, Any] = field(default_factory=dict)  # The best stage's function so far.
    best_metrics: Metrics = field(default_factory=dict)


class Solver(pl.Callback):
    """As a callback it ends each stage: it estimates the error, and watches the clock."""

    def __init__(self, plan: Plan, observer: Observer | None = None) -> None:
        self.plan, self.observer, self.clock = plan, observer or Observer(), Clock()
        self.separator = DataSeparator(plan, self.observer.fit_callbacks)
        self.progress = Progress(*plan.first_sizes)
        self.loads: list[Load] = []
        self.module: EnergyModule | None = None
        self._resumed: dict[str, Any] = {}

    @property
    def step(self) -> int:
        return self.progress.earlier_steps + (self.module.steps if self.module else 0)

    @property
    def checks(self) -> list[Check]:
        return [Check(step, Estimate(*estimate)) for step, estimate in self.progress.checks]

    def description(self) -> str:
        """What the present stage trains."""
        assert self.module
        network, settings = self.module.network, self.plan.settings
        features = "sine units" if self.plan.uses_sines else "polynomials"
        return (
            f"{settings.model.name} of rank {network.rank} on "
            f"{network.features.width} {features} an axis, by {settings.optimizer.name}"
        )

    def status(self) -> str:
        return "".join(f", error about {check.estimate.total:.1e}" for check in self.checks[-1:])

    def solve(self) -> Solution:
        self.diagnostics = Diagnostics(self.plan)
        self.fit_data()
        with self.clock.on("solve"):
            self._use_loads()
            limit = self._train()
        return self._solution(limit)

    def fit_data(self, source_only: bool = False) -> None:
        with self.clock.on("data"):
            parts = [it for it in self.separator.parts() if it.region.is_volume or not source_only]
            for part in parts[len(self.loads) :]:
                self.loads.append(self.separator.load(part))
                self.observer.fitted(self.loads[-1], last=len(self.loads) == len(parts))

    def checkpoint(self) -> dict[str, Any]:
        """All that a later process needs to go on exactly as this one would."""
        state = {
            "loads": [(load.name, load.dirichlet, load.fit.state()) for load in self.loads],
            "progress": vars(self.progress),
            "spent": dict(self.clock.spent),
        }
        if self.module:
            return state | {"module": self.module.state(), "estimator": self.estimator.state()}
        return self._resumed | state

    def resume(self, state: dict[str, Any], version: int) -> None:
        self.loads = [Load(name, kind, Fit.from_state(fit)) for name, kind, fit in state["loads"]]
        self.progress, self._resumed = Progress(**state["progress"]), state
        self.clock.spent.update(state["spent"])

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, *_: Any) -> None:
        if module.stop_reason == "diverged":
            return
        if is_check_due(self.plan, module.steps, module.phase):
            self._check(module)
            can_grow = self.plan.rank_may_grow(self.progress.rank)
            reason = verdict(self.plan, self.checks, can_grow)
            if reason and (reason != "stalled" or not module.stop_reason):
                module.stop(reason)
        if not module.stop_reason and self._out_of_time():
            module.stop("time")

    def _out_of_time(self) -> bool:
        return self.clock.elapsed > (self.plan.settings.max_seconds or math.inf)

    def _use_loads(self) -> None:
        with self.clock.on("data"):
            self.right_hand_side = self.separator.right_hand_side(self.loads)
        self.estimator = ErrorEstimator(
            self.plan.equation,
            self.right_hand_side,
            lambda tolerance: self.separator.right_hand_side(
                self.separator.refit(self.loads, tolerance)
            ),
            min(self.plan.target, 1e-4),
            self.plan.random.fork("estimate"),
        )

    def _check(self, module: EnergyModule) -> Estimate:
        seeds_reference = self.plan.is_train and self.plan.uses_als and not self.plan.uses_sines
        with self.clock.on("estimate"):
            estimate = self.estimator.estimate(
                module.function(), self.progress.digits if seeds_reference else None
            )
        self.progress.checks.append((module.steps, tuple(estimate)))
        return estimate

    def _train(self) -> str | None:
        """Run stages until the tolerance is met (None) or something holds it back."""
        start = None
        while True:
            module = self.module = self._stage(start)
            callbacks = [self, *self.observer.training_callbacks(self)]
            module.fit(TrainingData(self.plan.quadrature), callbacks)
            estimate = self._closing_estimate(module)
            self._keep_if_best(module, estimate)
            if estimate.total <= self.plan.target:
                return None
            with self.clock.on("estimate"):
                space = module.sweeper and module.sweeper.space
                width_error = self.estimator.missed_by(space) if space else None
            if reason := self._grow(str(module.stop_reason), estimate, width_error):
                return what_held_back(reason, estimate, width_error)
            # The reference is a better train already, and serves as the start if it fits.
            reference = self.estimator.reference
            if self.plan.is_train and reference and reference.rank <= self.progress.rank:
                start = reference.function
            else:
                start = module.function()

    def _closing_estimate(self, module: EnergyModule) -> Estimate:
        """The last check, unless the network has moved since or gone back to an earlier best."""
        measured = self.checks and self.checks[-1].step == module.steps
        monotone = self.plan.uses_als and module.stop_reason != "diverged"
        if measured and (monotone or module.stop_reason == "tolerance"):
            return self.checks[-1].estimate
        return self._check(module)

    def _stage(self, start: Separated | None) -> EnergyModule:
        plan, progress = self.plan, self.progress
        random = plan.random.fork(("stage", progress.stage))
        optimizer = plan.settings.optimizer
        optimizer = replace(optimizer, max_steps=optimizer.max_steps - progress.earlier_steps)
        network = plan.network(Sizes(progress.rank, progress.digits), random)
        module = EnergyModule(network, optimizer, plan.equation, self.right_hand_side.function)
        if plan.uses_als:
            module.start_sweeps(plan.quadrature, start, random)
        if "module" in self._resumed:
            self.estimator.restore(self._resumed.pop("estimator"))
            module.restore(self._resumed.pop("module"))
        elif not plan.uses_als:
            module.scale_like(self.estimator.solution())
        return module

    def _keep_if_best(self, module: EnergyModule, estimate: Estimate) -> None:
        progress, network = self.progress, module.network
        lowest = progress.best_metrics.get("error_estimate", math.inf)
        progress.idle_stages = 0 if estimate.total < 0.8 * lowest else progress.idle_stages + 1
        if not progress.best or estimate.total < lowest:
            progress.best = module.function().state()
            progress.best_metrics = {
                "error_estimate": estimate.total,
                "energy": module.energy,
                "rank": network.rank,
                "width": network.features.width,
            }

    def _grow(self, reason: str, estimate: Estimate, width_error: float | None) -> str | None:
        """Set up the next stage, or return why there is none."""
        plan, progress = self.plan, self.progress
        if plan.uses_als and self.step >= plan.settings.optimizer.max_steps:
            return "steps"
        if self._out_of_time():
            return "time"
        may_grow = plan.uses_als or plan.settings.tolerance
        if not may_grow or reason == "diverged" or progress.idle_stages >= IDLE_STAGES:
            return reason
        sizes = larger = Sizes(progress.rank, progress.digits)
        if estimate.solver > plan.target / 2:
            larger = grown(plan, sizes, estimate.solver, width_error)
        try:
            plan.check_memory(larger)
        except InputError:
            return "memory"
        if not self._adopt_closer_data(estimate) and larger == sizes:
            return reason
        progress.rank, progress.digits = larger
        progress.stage, progress.earlier_steps, progress.checks = progress.stage + 1, self.step, []
        self.module = None
        return None

    def _adopt_closer_data(self, estimate: Estimate) -> bool:
        """Take over the estimator's closer fit, if the data matter and the user left them free."""
        chosen, refitted = self.plan.settings.surrogate, self.estimator.refitted
        if chosen.name != "auto" or chosen.tolerance or not refitted:
            return False
        closer, tolerance = refitted
        if estimate.data <= self.plan.target / 3 or closer.error >= self.right_hand_side.error / 2:
            return False
        with self.clock.on("data"):
            self.loads = self.separator.refit(self.loads, tolerance)
        self._use_loads()
        return True

    def _solution(self, limit: str | None) -> Solution:
        assert self.module
        plan, b = self.plan, self.right_hand_side.function
        function = Separated.from_state(self.progress.best)
        warnings = [
            *fit_warnings(plan, self.loads),
            *tolerance_warnings(plan, self.progress.best_metrics["error_estimate"], limit),
            *self.diagnostics.warnings(),
        ]
        metrics = {
            **self.progress.best_metrics,
            **self.diagnostics.final(function, b),
            **fit_errors(self.loads),
            "tolerance": plan.target,
            "tolerance_met": limit is None,
            "limited_by": limit,
            "stop_reason": self.module.stop_reason,
            "steps": self.step,
            "dim": plan.equation.dim,
            "delta": plan.equation.kernel.delta,
            "seconds": self.clock.elapsed,
            **{f"{activity}_seconds": self.clock.spent[activity] for activity in ACTIVITIES},
            "warnings": "\n".join(warnings),
        }
        return Solution(plan.equation, function, b, metrics)
