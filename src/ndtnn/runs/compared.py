"""A run in time with a source that depends on u, which may magnify errors.

Its first attempt is the only one if a bound on that growth meets the tolerance. Otherwise each
further attempt is tighter, in its steps and in its fits, and its distance from the one before shows
how far errors have really grown.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from ndtnn.adaptivity.steps import INITIAL_LAYER, JUMP_LAYER
from ndtnn.equations.right_hand_side import Load
from ndtnn.planning.plan import Plan
from ndtnn.results.families import TimeFamily
from ndtnn.results.solution import Solution
from ndtnn.runs.loads import DATA_SHARE, LEAST_TOLERANCE
from ndtnn.runs.transient import TransientRun
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.systems.time_step import NEAR_ZERO

SCATTER = 3  # Errors are proportional to the tolerance only within about this factor.
GAPS = (10, 100)  # The ratio of two attempts' tolerances: above that scatter, and yet extrapolated.
TIGHTEST = 1e-12  # Below this tolerance the steps' own solves meet rounding.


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
    """`earlier` is the last finished attempt, for as long as a tighter one is under way."""

    earlier: Attempt | None = None
    difference = math.inf  # Between the last two finished attempts.
    holds_until = 0.0  # The time since the start up to which that showed the tolerance to be met.

    def closing_row(self, figures: dict[str, float]) -> dict[str, float]:
        return TransientRun.closing_row(self._best(), figures)

    def _question_state(self) -> dict[str, Any]:
        state = super()._question_state()
        if not self.module:
            return state
        earlier = self.earlier and self.earlier.state()
        measured = {"difference": self.difference, "holds_until": self.holds_until}
        return state | measured | {"tightening": self.plan.tightening, "earlier": earlier}

    def _train(self) -> str:
        if saved := self._saved:
            self.difference, self.holds_until = saved["difference"], saved["holds_until"]
            self.plan = replace(self.plan, tightening=saved["tightening"])
            if earlier := saved["earlier"]:
                loads = [*map(Load.from_state, earlier["loads"])]
                plan = replace(self.plan.with_loads(loads), tightening=earlier["tightening"])
                problem = self._problem_of(plan, loads, earlier["lowest_eigenvalue"])
                solver = TransientSolver(problem, plan.new_format, earlier["tolerance"])
                solver.restore(earlier["solver"])
                self.earlier = Attempt(plan, loads, solver)
        return super()._train()

    def _advance(self) -> str | None:
        if not (self.earlier and self.solver.is_finished):
            reason = super()._advance()
            if not (self.earlier and self.solver.is_finished):
                return reason
        with self.clock.on("estimate"):
            self._compare(self.earlier)
        return "the end" if self._is_done() else None

    def _retry(self) -> None:
        """An error that two attempts share would not show, so the fits are tightened as well."""
        gap, loads = self._gap(), self.loads
        tightening = gap * self.plan.tightening
        if not self.plan.settings.surrogate.tolerance:
            closely = max(self.separator.tolerance / tightening, LEAST_TOLERANCE)
            with self.clock.on("data"):
                deadline = self.limit.training().share(DATA_SHARE)
                loads = self.separator.refit(loads, closely, deadline)
                loads = self.separator.refit(loads, closely, deadline, coefficients=True)
        plan = replace(self.plan.with_loads(loads), tightening=tightening)
        slowest_rate = self._problem.lowest_eigenvalue * self.plan.equation.rate
        problem = self._problem_of(plan, loads, slowest_rate / plan.equation.rate)
        solver = TransientSolver(problem, plan.new_format, self.solver.scheme.tolerance / gap)
        self.earlier = Attempt(self.plan, self.loads, self.solver)
        self.plan, self.loads, self.solver, self._problem = plan, loads, solver, problem

    def _is_done(self) -> bool:
        solver = self.solver
        if not solver.is_finished or self.earlier:
            return False
        if self._needed_tolerance() >= solver.scheme.tolerance:
            return True
        errors, is_measured = solver.errors, self.difference < math.inf
        if errors.cause == "growth" and not is_measured:  # Only another attempt can tell.
            return self._gap() < GAPS[0] / SCATTER
        return bool(solver.limit) or self._gap() < GAPS[0] or self._has_stopped_gaining

    @property
    def _has_stopped_gaining(self) -> bool:
        """Whether the largest error is that of fits which cannot be closer, such as a table's."""
        return self.solver.errors.cause not in ("growth", "rank", "steps", "width")

    def _gap(self) -> float:
        """The least serves if only a bound has failed, since that says little of the error."""
        scheme, errors = self.solver.scheme, self.solver.errors
        wanted = SCATTER * scheme.tolerance / self._needed_tolerance()
        if errors.cause == "growth" and self.difference == math.inf:
            wanted = 0.0
        room = scheme.tolerance / max(TIGHTEST, scheme.rounding)
        return min(max(wanted, GAPS[0]), GAPS[1], room)

    def _compare(self, earlier: Attempt) -> None:
        """The difference is the earlier attempt's error, of which this one keeps a share.

        That is no less than the share that it keeps of the errors before their growth, nor than the
        last tightening has left of the difference. Past a difference of one, errors saturate.
        """
        loose, tight, family = earlier.solver, self.solver, self._family
        found = dict(distances(self._best()._family, family))
        difference = max(found.values())
        share = max(
            SCATTER * tight.scheme.tolerance / loose.scheme.tolerance,
            tight.errors.before_growth / (loose.errors.before_growth or 1),
            difference / (self.difference or 1),
            difference,
        )
        errors = {time: min(share, 1) * distance for time, distance in found.items()}
        tight.errors.take_measured(max(errors.values()), errors[family.default])
        times = [family.interval[0], *errors]
        first_miss = next((n for n, t in enumerate(errors) if errors[t] > self.plan.target), -1)
        self.holds_until = times[first_miss]
        self.difference, self.earlier = difference, None

    def _best(self) -> "ComparedRun":
        """This run as it was after its last finished attempt, if a later one is unfinished."""
        if not self.earlier:
            return self
        run = copy(self)
        run.plan, run.loads, run.solver = self.earlier
        run.earlier, run.earlier_steps = None, self.step - run.solver.steps
        return run

    def _solution(self, reason: str) -> Solution | None:
        """A tighter attempt that blows up overrules one that did not."""
        run = self._best() if reason in ("time", "steps", "stalled") else self
        return TransientRun._solution(run, reason)

    def _held_back(self, reason: str) -> str:
        if self.solver.errors.cause != "growth" or not self.solver.is_finished:
            return super()._held_back(reason)
        return reason if reason in ("time", "steps") else str(self.solver.limit or "growth")

    def _growth_warnings(self, reason: str) -> Iterator[str]:
        errors, tolerance = self.solver.errors, self.solver.scheme.tolerance
        if errors.cause != "growth" or errors.worst <= self.plan.acceptable:
            return
        if not self.solver.is_finished:
            return
        if self.difference == math.inf:
            yield (
                "the estimate is only a bound: the source may magnify errors, and no tighter run "
                "was finished that could show how much"
            )
            return
        factor = errors.worst / errors.before_growth
        yield (
            f"the state is unstable, and magnifies errors {factor:.0e} times or more, so the "
            f"tolerance holds only up to t = {self.holds_until:.4g}"
        ) + (
            f"; steps at the tolerance {tolerance:.0e} were the closest that could be taken. Look "
            "for chaos, a state on a threshold, or a front that runs into u = 0 for so long that "
            "rounding ahead of it grows"
        ) * (self._held_back(reason) == "growth")


def distances(loose: TimeFamily, tight: TimeFamily) -> Iterator[tuple[float, float]]:
    """The ends of the loose run's steps, and the relative distance of the two runs there.

    What the loose run has at its steps' ends is what it hands on, without the error of its
    polynomials in between. Initial layers are left out, and a zero of u is no reference.
    """
    times, span = loose.times, loose.forcing.span
    ends = [
        b
        for a, b in pairwise(times)
        if b - times[0] >= INITIAL_LAYER * span and b - a > JUMP_LAYER * span
    ]
    ends = sorted({*ends, times[-1]})
    gaps, norms = [], []
    for time in ends:
        u = tight.function(time)
        gaps.append(u.distance(loose.function(time)))
        norms.append(u.norm())
    for n, (time, gap) in enumerate(zip(ends, gaps, strict=True)):
        around = min(norms[max(n - 1, 0)], norms[min(n + 1, len(ends) - 1)])
        yield time, gap / (max(norms[n], NEAR_ZERO * around) or gap or 1)
