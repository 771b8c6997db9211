"""A run in time with a source that depends on u, which may magnify errors.

One attempt is enough if a bound on that growth meets the tolerance. Otherwise its distance from a
looser attempt shows how far errors really grow. If that is too far, tighter attempts follow, and
each is compared with the one before.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.plan import Plan
from ndtnn.results.solution import Solution
from ndtnn.runs.comparisons import (
    BEFORE_THE_END,
    ENDED_BY_NOISE,
    GAPS,
    LOOSEST,
    Comparison,
    compared,
    gap_for,
    tightest,
)
from ndtnn.runs.loads import DATA_SHARE, DataSeparator
from ndtnn.runs.transient import BUILDS_UP, TransientRun
from ndtnn.solvers.transient.solver import TransientSolver

OUT_OF_ROOM = ("time", "steps")  # These end the whole run, and say nothing of an attempt.
ONLY_A_BOUND = (
    "that error is only a bound: the source may magnify errors, and no second run was finished "
    "that could show how much"
)
UNCONFIRMED = (
    "errors that have grown may be what ends the solution early: no second run at another "
    "tolerance has ended at the same time"
)


class Attempt(NamedTuple):
    plan: Plan
    loads: list[Load]
    solver: TransientSolver

    def state(self) -> dict[str, Any]:
        return {
            "tightening": self.plan.tightening,
            "loads": [load.state() for load in self.loads],
            "tolerance": self.solver.scheme.tolerance,
            "lowest_eigenvalue": self.solver.scheme.problem.lowest_eigenvalue,
            "solver": self.solver.state(),
        }


class ComparedRun(TransientRun):
    """`earlier` is the best attempt so far, for as long as another one is under way."""

    earlier: Attempt | None = None
    comparison: Comparison | None = None  # Of the best attempt with the next looser one.

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        return TransientRun.closing_row(self._at_its_best(), figures)

    def _question_state(self) -> dict[str, Any]:
        if not self.module:
            return self._saved
        return super()._question_state() | {
            "tightening": self.plan.tightening,
            "earlier": self.earlier and self.earlier.state(),
            "comparison": self.comparison and self.comparison._asdict(),
        }

    def _train(self) -> str:
        if saved := self._saved:
            self.plan = replace(self.plan, tightening=saved["tightening"])
            self.comparison = saved["comparison"] and Comparison(**saved["comparison"])
            if earlier := saved["earlier"]:
                loads = [*map(Load.from_state, earlier["loads"])]
                plan = replace(self.plan.with_loads(loads), tightening=earlier["tightening"])
                problem = self._problem_of(plan, loads, earlier["lowest_eigenvalue"])
                solver = TransientSolver(problem, plan.new_format, earlier["tolerance"])
                solver.restore(earlier["solver"])
                self.earlier = Attempt(plan, loads, solver)
        return super()._train()

    def _advance(self) -> str | None:
        reason = None if self.earlier and self._has_ended else super()._advance()
        if self.earlier and self._has_ended:
            with self.clock.on("estimate"):
                self._compare(self.earlier)
            return self._ending() or reason
        return reason

    @property
    def _has_ended(self) -> bool:
        return self.solver.is_finished or bool(self.solver.ending)

    def _ending(self) -> str | None:
        if self.earlier or (self._doubts_its_breakdown and self._may_tighten):
            return None
        return super()._ending()

    def _is_done(self) -> bool:
        solver, cause = self.solver, self.solver.errors.cause
        if not solver.is_finished:
            return False
        if self._needed_tolerance() >= solver.scheme.tolerance:
            return True
        if self._has_only_a_bound:
            return False
        return not (cause in ("growth", *BUILDS_UP) and not solver.limit and self._may_tighten)

    @property
    def _doubts_its_breakdown(self) -> bool:
        """An error that has grown may itself blow up, as a negative one ahead of a front does."""
        errors = self.solver.errors
        is_confirmed = self.comparison and self.comparison.difference < 1
        return bool(self.solver.breakdown) and errors.cause == "growth" and not is_confirmed

    @property
    def _may_tighten(self) -> bool:
        has_stalled = self.comparison and self.comparison.has_stalled
        return self._room >= GAPS[0] and not has_stalled

    @property
    def _has_only_a_bound(self) -> bool:
        errors = self.solver.errors
        may_hold = errors.before_growth <= self.plan.target or bool(self.solver.breakdown)
        return errors.cause == "growth" and may_hold and not self.comparison

    @property
    def _room(self) -> float:
        """How many times tighter an attempt can be."""
        return round(self.solver.scheme.tolerance / tightest(self.solver), 6)

    def _retry(self) -> None:
        """An error that two attempts share would not show, so the fits change as well."""
        tolerance = self.solver.scheme.tolerance
        gap = min(gap_for(tolerance / self._needed_tolerance()), self._room)
        if self._has_only_a_bound:
            gap = 1 / GAPS[0] if GAPS[0] * tolerance <= LOOSEST else GAPS[0]
        tightening = gap * self.plan.tightening
        with self.clock.on("data"):
            separator = DataSeparator(replace(self.separator.plan, tightening=tightening))
            loads = separator.anew(self.loads, self.limit.training().share(DATA_SHARE))
        plan = replace(self.plan.with_loads(loads), tightening=tightening)
        slowest_rate = self._problem.lowest_eigenvalue * self.plan.equation.rate
        problem = self._problem_of(plan, loads, slowest_rate / plan.equation.rate)
        solver = TransientSolver(problem, plan.new_format, tolerance / gap)
        self.earlier = Attempt(self.plan, self.loads, self.solver)
        self._turn_to(Attempt(plan, loads, solver))

    def _turn_to(self, attempt: Attempt) -> None:
        self.plan, self.loads, self.solver = attempt
        self._problem = attempt.solver.scheme.problem

    def _compare(self, earlier: Attempt) -> None:
        """Go on with the tighter attempt, unless that has stalled."""
        latest, steps = Attempt(self.plan, self.loads, self.solver), self.step
        loose, tight = sorted((earlier, latest), key=lambda attempt: attempt.plan.tightening)
        if tight.solver.ending == "stalled":
            tight = earlier
            self.comparison = (self.comparison or Comparison())._replace(has_stalled=True)
        else:
            interval, errors = self._family.interval, tight.solver.errors
            found = compared(
                loose.solver, tight.solver, interval, self.comparison, self.plan.target
            )
            errors.take_measured(found.worst, math.inf if tight.solver.breakdown else found.latest)
            self.comparison = found
        self._turn_to(tight)
        self.earlier, self.earlier_steps = None, steps - tight.solver.steps

    def _at_its_best(self) -> "ComparedRun":
        """This run without an attempt that is still under way."""
        if not self.earlier:
            return self
        run = copy(self)
        run._turn_to(self.earlier)
        run.earlier, run.earlier_steps = None, self.step - run.solver.steps
        return run

    def _solution(self, reason: str) -> Solution | None:
        run = self._at_its_best()
        return TransientRun._solution(run, run.solver.ending or reason)

    def _held_back(self, reason: str) -> str:
        if reason in OUT_OF_ROOM:
            return reason
        if self.solver.errors.cause == "growth":
            return self.solver.limit or "growth"
        return super()._held_back(reason)

    def _growth_warnings(self) -> Iterator[str]:
        solver, found, acceptable = self.solver, self.comparison, self.plan.acceptable
        errors = solver.errors
        if solver.breakdown and errors.noise >= 1:
            yield ENDED_BY_NOISE
        elif self._doubts_its_breakdown:
            yield UNCONFIRMED
        elif solver.breakdown and found:
            start, reached = self._family.interval[0], solver.trajectory.end
            yield f"the error estimate holds up to t = {start + BEFORE_THE_END * reached:.6g}"
        if not solver.is_finished or errors.worst <= max(acceptable, errors.before_growth):
            return
        if not (found and found.gap):
            yield ONLY_A_BOUND
        elif found.worst > acceptable:
            yield (
                "the state is unstable and magnifies errors, so the tolerance holds only up to "
                f"t = {found.holds_until:.4g}"
            )
