"""A run in time from start to end."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

from ndtnn.adaptivity.schedules import Estimate
from ndtnn.equations.cells import constant_on_cells, on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import Forcing, at_end
from ndtnn.equations.norms import integral
from ndtnn.equations.right_hand_side import RightHandSide, in_unit_coordinates
from ndtnn.planning.earlier import Snapshot
from ndtnn.planning.refits import Refitter
from ndtnn.problem.data import Formula, Role
from ndtnn.problem.formula.places import LOST_PULSES
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probing import Known, Prober
from ndtnn.results.families import Motion
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.run import Run
from ndtnn.solvers.eigen import slowest_decay
from ndtnn.solvers.transient.migration import transient_from_2
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.surrogates.caveats import has_jumps
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.trajectory import Trajectory
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.stepped import CallingModule

MAX_STEPS = 100_000
TRIES = 3  # A run whose errors have outgrown the solution starts again, with tighter aims.
BUILDS_UP = ("rank", "steps", "width")


class TransientRun(Run):
    evolution: TransientSolver | None = None
    earlier_steps = 0
    tries = 1

    @property
    def step(self) -> int:
        return self.earlier_steps + (self.evolution.steps if self.evolution else 0)

    def description(self) -> str:
        assert self.evolution
        return self.evolution.description

    def status(self) -> str:
        assert self.evolution
        return f", t = {self.evolution.trajectory.end:.4g} of {self.evolution.forcing.span:g}"

    def latest(self) -> dict[str, float]:
        assert self.evolution
        trajectory, domain = self.evolution.trajectory, self.plan.equation.domain
        u, times = self._now(), [0.0, 0.0, *(it.stop for it in trajectory.steps[-2:])]
        row = {
            "t": trajectory.end,
            "integral": integral(domain, u),
            "norm": math.prod(map(math.sqrt, domain.extents), start=self.evolution.now.norm),
            "rank": max(part.rank for part in u.parts),
            "step_size": times[-1] - times[-2],
        }
        if self.plan.case.probes:
            values = u(Prober(self.plan, self.loads).points).tolist()
            row |= {f"probe_{k}": value for k, value in enumerate(values, 1)}
        error = self.evolution.errors.latest
        return row | ({} if math.isnan(error) else {"error_estimate": error})

    def figures(self) -> dict[str, float]:
        assert self.evolution
        plan, u = self.plan, self._now()
        figures = self._diagnostics().errors_of(u) if plan.case.exact else {}
        if plan.case.probes and not math.isnan(self.evolution.errors.latest):
            return figures | Prober(plan, self.loads).read(self._known(u)).metrics()
        return figures

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        """The estimate in the metrics is that of the worst time, not of the last."""
        return figures | self.latest() if self.evolution else figures

    def _run(self) -> str:
        self.fit_data()
        with self.clock.on("data"):
            plan = self.plan = self.plan.with_loads(self.loads)
            forcing, (initial, error) = plan.forcing(self.loads), self._initial()
            if any(load.fit.caveat in LOST_PULSES for load in self.loads):
                forcing = replace(forcing, error=1.0)
        with self.clock.on("solve"):
            saved = self._resumed.pop("evolution", None)
            one = constant_on_cells(plan.equation.cells, plan.device)
            deadline = self.limit.training().share(0.2)
            slowest = (
                saved["slowest"]
                if saved
                else slowest_decay(plan.equation, plan.block, one, plan.random, deadline)
            )
            refit = Refitter(plan, self.separator.parts(), self.loads, self.limit)
            typical = plan.typical_right_hand_side
            self._problem = InitialValueProblem(
                plan.equation, initial, error, forcing, typical, slowest, refit
            )
            self._begin(saved["tolerance"] if saved else plan.target)
            assert self.evolution
            if saved:
                state = saved["state"]  # TEMPORARY: until checkpoints have format 3.
                self.evolution.restore(transient_from_2(state) if "ledger" in state else state)
                self.earlier_steps, self.tries = saved["earlier_steps"], saved["tries"]
            module = CallingModule(plan.device, self._advance, self.step, MAX_STEPS)
            module.stop_reason = "the end" if self._is_done() else None
            module.fit(TrainingData(()), self.observer.training_callbacks(self))
        return str(module.stop_reason)

    def checkpoint(self) -> dict[str, Any]:
        if not self.evolution:
            return super().checkpoint()
        saved = {
            "state": self.evolution.state(),
            "tolerance": self.evolution.scheme.tolerance,
            "slowest": self._problem.lowest_eigenvalue,
            "earlier_steps": self.earlier_steps,
            "tries": self.tries,
        }
        return super().checkpoint() | {"evolution": saved}

    def _initial(self) -> tuple[Piecewise, float]:
        """The initial value on the cells, and the relative error of its fit."""
        equation, data = self.plan.equation, self.plan.initial
        if isinstance(data, Snapshot) and data.function:
            whole = data.function.to(self.plan.device)
            if whole.cells != equation.cells:
                joined = whole.joined(self.plan.target / 1000)
                whole = on_cells(
                    [joined] * len(equation.domain.boxes), equation.cells, equation.domain
                )
            return whole, 0.0
        fits = [it.fit for it in self.loads if it.role is Role.INITIAL]
        functions = [in_unit_coordinates(equation.domain, it.surrogate) for it in fits]
        size = math.hypot(*(it.size for it in fits))
        error = math.hypot(*(it.size * it.error for it in fits)) / (size or 1)
        return on_cells(functions, equation.cells, equation.domain), error

    def _begin(self, tolerance: float) -> None:
        self.evolution = TransientSolver(self._problem, self.plan.block, tolerance)

    def _now(self) -> Piecewise:
        assert self.evolution
        return self.evolution.function()

    def _known(self, u: Piecewise) -> Known:
        """The solution at the last step's end, with its errors."""
        assert self.evolution
        errors = self.evolution.errors
        ranks = min(errors.carried.get("rank", 0.0), errors.latest)
        return Known(u, ranks, math.sqrt(errors.latest**2 - ranks**2))

    def _advance(self) -> str | None:
        assert self.evolution
        if self.evolution.is_finished:
            errors, self.earlier_steps = self.evolution.errors, self.step
            self._begin(self.evolution.scheme.tolerance * self.plan.target / errors.worst / 2)
            self.tries += 1
        # Without one whole step there would be only the initial value.
        is_begun = bool(self.evolution.steps)
        if not self.evolution.step(self.limit.training() if is_begun else self.limit.overtime()):
            return "time"
        if self._is_done():
            return "the end"
        if self.evolution.has_stalled:
            return "stalled"
        return "time" if self.limit.training().passed else None

    def _is_done(self) -> bool:
        evolution = self.evolution
        assert evolution
        errors, needed = evolution.errors, 3 * self.clock.spent["solve"]
        may_gain = (
            errors.worst > self.plan.target
            and errors.cause in BUILDS_UP
            and not evolution.limit
            and evolution.scheme.tolerance > 2 * evolution.scheme.rounding
        )
        may_retry = self.tries < TRIES and self.limit.training().remaining > needed
        return evolution.is_finished and not (may_gain and may_retry)

    def _diagnostics(self) -> Diagnostics:
        assert self.evolution
        return Diagnostics(self.plan, self.limit.overtime(), self.evolution.trajectory.end)

    def _solution(self, reason: str) -> Solution | None:
        plan, evolution = self.plan, self.evolution
        if not evolution:
            return None
        motion, error = Motion(evolution.trajectory, evolution.forcing), evolution.errors.worst
        u, estimate = motion.function(motion.default), Estimate(error, error, 0)
        balance = cache(lambda: motion.balance(plan.equation, motion.default))
        warnings = [*plan.warnings(u, estimate), *self._cut_short(reason)]

        def residual() -> dict[str, float]:
            diagnostics, (equation, b) = self._diagnostics(), balance()
            found = diagnostics.final(u, b, None, self.limit, equation)
            warnings.extend(diagnostics.warnings(found, estimate))
            return found

        def fluxes() -> dict[str, float]:
            loads = at_end(self.loads, plan.equation.dim, evolution.now.time)
            return plan.figures(u, loads, RightHandSide(balance()[1], 0))

        figures = self.latest() | {"error_estimate": error, "width": evolution.format.width}
        energy = self.limit.closing().attempt(evolution.energy)
        figures |= {"energy": math.nan if energy is None else energy}
        closing, lacking = self._closing_figures(u, lambda: self._known(u), residual, fluxes)
        figures, warnings = figures | closing, warnings + lacking
        limit = None if error <= plan.target else self._held_back()
        metrics = self._metrics(figures, limit, reason, warnings)
        if not evolution.is_finished:
            metrics |= {"tolerance_met": False, "limited_by": reason.replace("stalled", "steps")}
        return Solution.of(plan.equation, motion, metrics)

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        assert self.plan.case.evolving
        motion = Motion(Trajectory(zero), Forcing(self.plan.case.evolving.span, []))
        warnings = "; ".join(filter(None, [metrics["warnings"], self._rough_data()]))
        return Solution.of(equation, motion, metrics | {"t": 0.0, "warnings": warnings})

    def _held_back(self) -> str:
        assert self.evolution
        limit, cause = self.evolution.limit, self.evolution.errors.cause
        if cause in BUILDS_UP and limit in ("memory", "rank", "time", "width"):
            return str(limit)
        return "build-up" if cause in BUILDS_UP else cause or "time"

    def _cut_short(self, reason: str) -> Iterator[str]:
        assert self.evolution
        if self.evolution.is_finished:
            return
        endings = {
            "time": f"at the limit of max_seconds; {self._rough_data() or 'raise it'}",
            "steps": f"at the limit of {MAX_STEPS} steps; shorten time",
            "stalled": (
                "because its steps had stopped gaining, held back by "
                f"{self.evolution.limit or 'rounding'}; ask for a larger tolerance"
            ),
        }
        yield (
            f"the solution reaches only t = {self.evolution.trajectory.end:.6g} of "
            f"{self.evolution.forcing.span:g}: the run ended {endings[reason]}"
        )

    def _rough_data(self) -> str:
        """Names a datum that has no low rank, since it makes the set-up and every step dear."""
        for part, load in zip(self.separator.parts(), self.loads, strict=False):
            fit = load.fit
            if fit.method == "cross" and not fit.error <= self.separator.tolerance:
                is_kinked = isinstance(part.data, Formula) and has_jumps(part.data)
                rank = max(len(core) for core in fit.surrogate.cores)
                return (
                    f"the fit of {load.name} held it back"
                    f"{', whose kink or jump lies across the axes' * is_kinked}: its error is "
                    f"{fit.error:.1e} at rank {rank}; smooth it, or raise max_seconds or tolerance"
                )
        return ""
