"""One solve from start to end: fit the data, then train in stages of growing size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pytorch_lightning as pl

from ndtnn.errors import InputError
from ndtnn.nonlocal_model.right_hand_side import Load
from ndtnn.results.solution import Metrics, Solution
from ndtnn.solvers.estimate import ErrorEstimator, Estimate
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.separated import Separated
from ndtnn.training.clock import Clock
from ndtnn.training.convergence import Check, advice, grown, is_check_due, verdict, what_held_back
from ndtnn.training.data import TrainingData
from ndtnn.training.diagnostics import Diagnostics
from ndtnn.training.energy import EnergyModule
from ndtnn.training.loads import DataSeparator
from ndtnn.training.plan import Plan, Sizes

IDLE_STAGES = 2  # Growth ends when so many stages in a row have gained little.


class Observer:
    """Hears of a solve as it goes. This one does nothing, as `ndtnn.solve` needs."""

    def fit_callbacks(self) -> Sequence[pl.Callback]:
        return ()

    def training_callbacks(self, solver: "Solver") -> Sequence[pl.Callback]:
        return ()

    def fitted(self, solver: "Solver", load: Load) -> None:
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
    # The best stage so far: its function's state, its estimate and its metrics.
    best: tuple[dict[str, Any], tuple[float, ...], Metrics] | None = None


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
                self.observer.fitted(self, self.loads[-1])

    def fit_warnings(self) -> list[str]:
        return [
            f"{load.name} is poorly fitted: "
            f"the relative error on unseen points is {load.fit.error:.1e}"
            for load in self.loads
            if not load.fit.error <= self.plan.acceptable
        ]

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

    def resume(self, state: dict[str, Any]) -> None:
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
            module.fit(
                TrainingData(self.plan.quadrature), [self, *self.observer.training_callbacks(self)]
            )
            measured = self.checks and self.checks[-1].step == module.steps
            unchanged = module.stop_reason == "tolerance" or (
                self.plan.uses_als and module.stop_reason != "diverged"
            )
            estimate = self.checks[-1].estimate if measured and unchanged else self._check(module)
            self._keep_if_best(module, estimate)
            if estimate.total <= self.plan.target:
                return None
            reason = str(module.stop_reason)
            with self.clock.on("estimate"):
                width_error = (
                    self.estimator.missed_by(module.sweeper.space) if module.sweeper else None
                )
            start = module.function()
            if reason := self._grow(reason, estimate, width_error):
                return what_held_back(reason, estimate, width_error)
            if (
                self.plan.is_train
                and self.estimator.reference
                and self.estimator.reference.rank <= self.progress.rank
            ):
                start = self.estimator.solution()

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
        best = self.progress.best
        lowest = best[1][0] if best else math.inf
        self.progress.idle_stages = (
            0 if estimate.total < 0.8 * lowest else self.progress.idle_stages + 1
        )
        if not best or estimate.total < lowest:
            sizes = {"rank": module.network.rank, "width": module.network.features.width}
            self.progress.best = (
                module.function().state(),
                tuple(estimate),
                {"energy": module.energy, **sizes},
            )

    def _grow(self, reason: str, estimate: Estimate, width_error: float | None) -> str:
        """Set up the next stage and return "", or return why there is none."""
        plan, progress, chosen = self.plan, self.progress, self.plan.settings
        if plan.uses_als and self.step >= chosen.optimizer.max_steps:
            return "steps"
        if self._out_of_time():
            return "time"
        if (
            reason == "diverged"
            or progress.idle_stages >= IDLE_STAGES
            or not (plan.uses_als or chosen.tolerance)
        ):
            return reason
        sizes = larger = Sizes(progress.rank, progress.digits)
        if estimate.solver > plan.target / 2:
            larger = grown(plan, sizes, estimate.solver, width_error)
        try:
            plan.check_memory(larger)
        except InputError:
            return "memory"
        refits = chosen.surrogate.name == "auto" and not chosen.surrogate.tolerance
        closer = self.estimator.refitted
        if (
            refits
            and closer
            and estimate.data > plan.target / 3
            and closer[0].error < self.right_hand_side.error / 2
        ):
            with self.clock.on("data"):
                self.loads = self.separator.refit(self.loads, closer[1])
            self._use_loads()
        elif larger == sizes:
            return reason
        self.progress = Progress(
            *larger, progress.stage + 1, self.step, progress.idle_stages, best=progress.best
        )
        self.module = None
        return ""

    def _solution(self, limit: str | None) -> Solution:
        assert self.progress.best and self.module
        state, (estimate, *_), metrics = self.progress.best
        function, b = Separated.from_state(state), self.right_hand_side.function
        warnings = self.fit_warnings()
        if limit and (estimate > self.plan.acceptable or limit in ("time", "steps", "divergence")):
            warnings.append(
                f"the tolerance {self.plan.target:.1e} was missed: "
                f"the error is about {estimate:.1e}, "
                f"held back by {limit}; {advice(self.plan, limit)}"
            )
        errors = self.diagnostics.errors
        if errors and errors.fit_error > 1e-4:
            warnings.append(
                "the exact solution is rough: "
                f"errors against it are good to about {errors.fit_error:.0e}"
            )
        metrics = (
            metrics
            | self.diagnostics.final(function, b)
            | {
                "error_estimate": estimate,
                "tolerance": self.plan.target,
                "tolerance_met": limit is None,
                "limited_by": limit,
                "stop_reason": self.module.stop_reason,
                "steps": self.step,
                "dim": self.plan.equation.dim,
                "delta": self.plan.equation.kernel.delta,
            }
        )
        for key, in_volume in (("source_fit_error", True), ("boundary_fit_error", False)):
            metrics[key] = max(
                it.fit.error for it in self.loads if it.fit.surrogate.region.is_volume == in_volume
            )
        metrics |= {
            f"{key}_seconds": self.clock.spent[key]
            for key in ("data", "solve", "estimate", "logging")
        }
        metrics |= {"seconds": self.clock.elapsed, "warnings": "\n".join(warnings)}
        return Solution(self.plan.equation, function, b, metrics)
