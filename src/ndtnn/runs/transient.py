"""A run in time: step to the end, and start again if the errors have built up too far."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

from ndtnn.adaptivity.schedules import Estimate
from ndtnn.clock import Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import Forcing, is_timed
from ndtnn.equations.norms import integral
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.earlier import Snapshot
from ndtnn.planning.initial_layer import initial_layer
from ndtnn.planning.placed_data import PlacedDatum
from ndtnn.planning.plan import Plan
from ndtnn.planning.refits import Refitter
from ndtnn.planning.timed_coefficients import timed_coefficients
from ndtnn.problem.data import Formula
from ndtnn.problem.formula.places import LOST_PULSES
from ndtnn.problem.operators import Drift
from ndtnn.reporting.diagnostics import Diagnostics
from ndtnn.reporting.probing import Approximation, ProbeReader, ProbeValues
from ndtnn.results.families import TimeFamily
from ndtnn.results.solution import Metrics, Solution
from ndtnn.runs.probe_runs import ProbeRuns, approximation, first_reading
from ndtnn.runs.run import Run
from ndtnn.solvers.eigen import slowest_decay
from ndtnn.solvers.transient.replay import Replay
from ndtnn.solvers.transient.scheme import InitialValueProblem
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.surrogates.caveats import has_jumps
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.trajectory import Trajectory
from ndtnn.training.datamodule import TrainingData
from ndtnn.training.solver_module import SolverModule

MAX_STEPS = 100_000
ATTEMPTS = 3  # Each has a tighter tolerance than the one before.
BUILDS_UP = ("rank", "steps", "width")  # The errors that a tighter tolerance lowers.
SET_UP_SHARE = 0.2  # Of the time that is left, at most, for finding the lowest eigenvalue.


class TransientRun(Run):
    solver: TransientSolver
    earlier_steps = 0
    attempt = 1
    probes: ProbeRuns | None = None  # Once the last attempt has reached the end.

    @property
    def step(self) -> int:
        later = self.probes.steps if self.probes else 0
        return self.earlier_steps + (self.solver.steps if self.module else 0) + later

    def description(self) -> str:
        return self.solver.description

    def status(self) -> str:
        if self.probes:
            return ", again for the probes"
        return f", {progress(self._family, digits=4)}"

    @property
    def share_done(self) -> float:
        return self.probes.share_done if self.probes else self.solver.now.time

    def cheap_figures(self) -> dict[str, float]:
        trajectory, domain = self.solver.trajectory, self.plan.equation.domain
        u, times = self._present(), [0.0, 0.0, *(step.stop for step in trajectory.steps[-2:])]
        row = {
            "t": self._family.default,
            "integral": integral(domain, u),
            "norm": math.prod(map(math.sqrt, domain.extents), start=self.solver.now.norm),
            "rank": max(part.rank for part in u.parts),
            "step_size": times[-1] - times[-2],
        }
        if self.plan.case.probes:
            points = ProbeReader(self.plan, self.loads).points
            values = (self.probes.found.values if self.probes else u(points)).tolist()
            row |= {f"probe_{k}": value for k, value in enumerate(values, 1)}
        fluxes = trajectory.fluxes(trajectory.end)
        row |= {f"flux_{k}": flux for k, flux in enumerate(fluxes, 1)}
        error = self.solver.errors.latest
        return row | ({} if math.isnan(error) else {"error_estimate": error})

    def costly_figures(self) -> dict[str, float]:
        plan, u = self.plan, self._present()
        figures = self._diagnostics().errors_of(u) if plan.case.exact else {}
        if plan.case.probes and not math.isnan(self.solver.errors.latest):
            reader = ProbeReader(plan, self.loads)
            return figures | self._read_probes(reader, approximation(self.solver)).metrics()
        return figures

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        """The estimate in the metrics is that of the worst time, not of the last."""
        return figures | self.cheap_figures() if self.module else figures

    def replay(self, nearby: Self, noise: float, deadline: Deadline) -> Solution | None:
        if not self.module:
            return None
        plan = nearby.plan
        problem = nearby._problem_of(plan, nearby.loads, self._problem.lowest_eigenvalue)
        is_new = self.lacks_terms_of(nearby)
        nearby.solver = replay = Replay(problem, plan.new_format, self.solver, noise, is_new)
        if not replay.follow(deadline):
            return None
        fluxes = enumerate(replay.trajectory.fluxes(replay.trajectory.end), 1)
        metrics = {"error_estimate": replay.noise} | {f"flux_{k}": flux for k, flux in fluxes}
        return Solution.of(plan.equation, nearby._family, metrics)

    def _train(self) -> str:
        plan, saved = self.plan, self._saved
        self._problem = self._problem_of(plan, self.loads, saved.get("lowest_eigenvalue"))
        self._begin(saved["tolerance"] if saved else plan.target)
        if saved:
            self.solver.restore(saved["solver"])
            self.earlier_steps, self.attempt = saved["earlier_steps"], saved["attempt"]
        steps = self.earlier_steps + self.solver.steps
        module = SolverModule(self._advance, plan.device, steps, MAX_STEPS)
        module.stop_reason = self._ending()
        if saved.get("probes"):
            self.module = module
            return self._run_for_probes(saved["probes"])
        reason = self._fit(module, TrainingData(()))
        return self._run_for_probes(None) if reason == "the end" and plan.case.probes else reason

    def _run_for_probes(self, saved: dict[str, Any] | None) -> str:
        """The solution is finished, so that running out of time here costs only the probes."""
        plan, limit, self._saved = self.plan, self.limit, {}
        found = ProbeValues(*saved["found"]) if saved else None
        if not found:
            with self.clock.on("estimate"):
                found = first_reading(ProbeReader(plan, self.loads), self.solver)
        given = plan, self.separator.parts(), self.loads, self.solver, self._problem_of
        self.probes = probes = ProbeRuns(*given, limit, found)
        if saved:
            probes.restore(saved)
        if probes.is_done or limit.training().passed:
            return "the end"

        def advance() -> str | None:
            if not limit.overtime().attempt(probes.advance):
                return "time"
            return "the end" if probes.is_done else "time" if limit.training().passed else None

        missed = int((~(probes.found.errors <= plan.probe_target)).sum())
        self.observer.tell(f"Solving again for {missed} probe(s)")
        return self._fit(SolverModule(advance, plan.device, self.step, MAX_STEPS), TrainingData(()))

    def _read_probes(self, reader: ProbeReader, best: Approximation) -> ProbeValues:
        return self.probes.found if self.probes else reader.read(best)

    def _problem_of(
        self,
        plan: Plan,
        loads: Sequence[Load],
        lowest: float | None,
        parts: Sequence[PlacedDatum] = (),
    ) -> InitialValueProblem:
        """The `lowest` eigenvalue is found if it is not given."""
        with self.clock.on("data"):
            forcing, (initial, error) = plan.formulation.forcing(loads), plan.fitted_initial(loads)
            if any(load.fit.caveat in LOST_PULSES for load in loads):
                forcing = replace(forcing, error=1.0)
        return InitialValueProblem(
            plan.equation,
            initial,
            error,
            forcing,
            plan.formulation.typical_right_hand_side,
            self._lowest_eigenvalue() if lowest is None else lowest,
            Refitter(plan, parts or self.separator.parts(), loads, self.limit),
            plan.formulation.flux_meter() if self.needs_fluxes else None,
            plan.case.interval[0] if plan.case.interval else 0.0,
            [*timed_coefficients(plan.case, plan.random)],
            initial_layer(plan.case),
        )

    def _question_state(self) -> dict[str, Any]:
        if not self.module:
            return self._saved
        return {
            "solver": self.solver.state(),
            "tolerance": self.solver.scheme.tolerance,
            "lowest_eigenvalue": self._problem.lowest_eigenvalue,
            "earlier_steps": self.earlier_steps,
            "attempt": self.attempt,
            "probes": self.probes and self.probes.state(),
        }

    def _lowest_eigenvalue(self) -> float:
        plan, deadline = self.plan, self.limit.training().share(SET_UP_SHARE)
        equation, scales = plan.equation, plan.equation.scales
        if plan.case.has(Drift) and not scales.potentials:  # The symmetric terms miss its effect.
            pace = plan.formulation.pace / equation.stiffness
            return max(scales.softest - pace, 0.0) - equation.growth
        if scales.lowest_eigenvalue is not None and not equation.added_terms:
            return scales.lowest_eigenvalue
        one = constant_on_cells(equation.cells, plan.device)
        return slowest_decay(equation, plan.new_format, one, plan.random, deadline)

    def _begin(self, tolerance: float) -> None:
        self.solver = TransientSolver(self._problem, self.plan.new_format, tolerance)

    @property
    def _family(self) -> TimeFamily:
        """The solution as far as it has come."""
        assert self.plan.case.interval
        return TimeFamily(self.solver.trajectory, self.solver.forcing, self.plan.case.interval)

    def _present(self) -> Piecewise:
        return self.solver.function()

    def _advance(self) -> str | None:
        if self.solver.is_finished or self.solver.ending:
            steps = self.step
            self._retry()
            self.earlier_steps, self.attempt = steps, self.attempt + 1
        # Without one whole step there would be only the initial value.
        is_begun = bool(self.solver.steps)
        if not self.solver.step(self.limit.training() if is_begun else self.limit.overtime()):
            return "time"
        return self._ending() or ("time" if self.limit.training().passed else None)

    def _ending(self) -> str | None:
        return "the end" if self._is_done() else self.solver.ending

    def _retry(self) -> None:
        self._begin(self._needed_tolerance() / 2)

    def _is_done(self) -> bool:
        """Whether the end is reached, and another attempt would not help or take too long."""
        solver = self.solver
        errors, needed = solver.errors, 3 * self.clock.spent["solve"]
        may_gain = (
            solver.is_finished
            and errors.cause in BUILDS_UP
            and not solver.limit
            and (errors.worst < 1 or self.attempt == 1)  # A third try would not regain a digit.
            and solver.scheme.tolerance > 2 * solver.scheme.rounding
            and self._needed_tolerance() < solver.scheme.tolerance
        )
        may_retry = self.attempt < ATTEMPTS and self.limit.training().remaining > needed
        return solver.is_finished and not (may_gain and may_retry)

    def _needed_tolerance(self) -> float:
        """About that at which the finished attempt would have met the target."""
        worst = self.solver.errors.worst
        return self.solver.scheme.tolerance * self.plan.target / worst if worst else math.inf

    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self.plan, self.limit.overtime(), self._family.default)

    def _solution(self, reason: str) -> Solution | None:
        if not self.module:
            return None
        plan, solver, report = self.plan, self.solver, self._report()
        family, error = self._family, solver.errors.worst
        u, estimate = family.function(family.default), Estimate(error, error, 0)
        warnings = [*plan.formulation.warnings(u, estimate), *self._growth_warnings()]
        if not solver.is_finished:
            warnings.append(cut_short(family, reason, solver, self._rough_data()))
        timed = [load.name for load in self.loads if is_timed(load, plan.case.dim)]
        warnings += clock_set_back(plan, timed)

        def residual() -> dict[str, float]:
            diagnostics, (equation, b) = (
                self._diagnostics(),
                family.balance(plan.equation, family.default),
            )
            found = diagnostics.final(u, b, None, self.limit, equation)
            warnings.extend(diagnostics.warnings(found, estimate))
            return found

        figures = self.cheap_figures() | {"error_estimate": error, "width": solver.format.width}
        energy = self.limit.closing().attempt(solver.energy)
        figures["energy"] = energy if energy is not None and plan.case.is_symmetric else math.nan
        closing, left_out = report.closing_figures(
            u, lambda: approximation(solver)._replace(u=u), residual, read_probes=self._read_probes
        )
        figures, warnings = figures | closing, warnings + left_out
        limit = None if error <= plan.target or solver.breakdown else self._held_back(reason)
        metrics = report.metrics(figures, limit, reason, warnings)
        if not solver.is_finished:
            metrics |= {"tolerance_met": False, "limited_by": reason.replace("stalled", "steps")}
        return Solution.of(plan.equation, family, metrics)

    def _placeholder(self, equation: Equation, zero: Piecewise, metrics: Metrics) -> Solution:
        evolving = self.plan.case.evolving
        assert evolving
        family = TimeFamily(Trajectory(zero), Forcing(evolving.span, []), evolving.interval)
        warnings = "; ".join(filter(None, [metrics["warnings"], self._rough_data()]))
        return Solution.of(equation, family, metrics | {"t": family.default, "warnings": warnings})

    def _growth_warnings(self) -> Iterator[str]:
        return iter(())

    def _held_back(self, reason: str) -> str:
        limit, cause = self.solver.limit, self.solver.errors.cause
        if cause in BUILDS_UP and limit in ("memory", "rank", "time", "width"):
            return str(limit)
        return "build-up" if cause in BUILDS_UP else cause or "time"

    def _rough_data(self) -> str:
        """Names a datum that has no low rank, since it slows the set-up and every step."""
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


def cut_short(family: TimeFamily, reason: str, solver: TransientSolver, advice: str = "") -> str:
    """The warning of a solution that does not reach the final time."""
    endings = {
        "time": f"at the limit of max_seconds; {advice or 'raise it'}",
        "steps": f"at the limit of {MAX_STEPS} steps; shorten time",
        "stalled": (
            "because its steps had stopped gaining, held back by "
            f"{solver.limit or 'rounding'}; ask for a larger tolerance"
        ),
    }
    cause = solver.breakdown.message if solver.breakdown else f"the run ended {endings[reason]}"
    return f"the solution reaches only {progress(family, 6)}: {cause}"


def progress(family: TimeFamily, digits: int) -> str:
    """The time reached, to so many digits of the span however late the clock starts."""
    (start, stop), now = family.interval, family.default
    extra = math.ceil(math.log10(max(1, abs(start) / (stop - start))))
    return f"t = {now:.{digits + extra}g} of {stop:.{6 + extra}g}"


def clock_set_back(plan: Plan, timed: Sequence[str]) -> Iterator[str]:
    """A restart with a plain `time` reads the data of these names from t = 0 again."""
    evolving, initial = plan.case.evolving, plan.initial
    if not evolving or evolving.is_start_given or not isinstance(initial, Snapshot):
        return
    times = initial.solution.times
    if timed and times.size and (reached := times[-1] if initial.time is None else initial.time):
        yield (
            f"the initial value is an earlier solution at t = {reached:.12g}, but t starts "
            f"again at 0 in {timed[0]}; to go on from there write time: [{reached:.12g}, "
            f"{reached + evolving.span:.12g}], and to start again "
            f"time: [0, {evolving.span:.12g}]"
        )
