"""Solves at other values of a problem's parameters, for fits and for gradients."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline, OutOfTimeError
from ndtnn.errors import InputError
from ndtnn.planning.combinations import check_combinations
from ndtnn.planning.plan import Plan
from ndtnn.results.solution import Solution
from ndtnn.runs.choice import run_for
from ndtnn.runs.run import Run

Read = Callable[[Solution], Tensor]


class Derivatives(NamedTuple):
    values: Tensor  # (N, P)
    errors: Tensor  # (P,): the estimated norm of each column's error, not relative.


@dataclass(eq=False)
class Solved:
    """A finished run, and its solution.

    The methods raise `InputError` where a value is refused, and `OutOfTimeError` at the deadline.
    """

    run: Run
    solution: Solution

    @property
    def values(self) -> dict[str, float]:
        return {own.name: own.value for own in self.run.plan.case.parameters}

    def plan_at(self, values: Mapping[str, float], deadline: Deadline = NEVER) -> Plan:
        """The plan at nearby values, with its data fitted. Fits that do not change are kept."""
        return self._run_at(values, deadline).plan

    def moved(self, values: Mapping[str, float], deadline: Deadline = NEVER) -> Solution:
        """The solution at nearby values, on this one's discretisation if that can follow."""
        plan = self.run.plan
        replayed = self.run.replay(self._run_at(values, deadline), deadline)
        return replayed or solve_at(plan, values, plan.target, deadline, self).solution

    def derivatives(
        self, read: Read, names: Sequence[str], deadline: Deadline = NEVER, accuracy: float = 1e-4
    ) -> Derivatives:
        """Of the N numbers that are `read` off a solution, each column to a relative `accuracy`."""
        here, columns, errors = read(self.solution), [], []
        for name in names:
            value = self.values[name]
            step, slopes = 1e-2 * (abs(value) or 1), []
            for signed in (step, -step):
                try:
                    slopes.append(
                        (read(self.moved({name: value + signed}, deadline)) - here) / signed
                    )
                except InputError:
                    if signed < 0 and not slopes:
                        raise
            columns.append(sum(slopes) / len(slopes))
            errors.append(1e-2 * columns[-1].norm())
        return Derivatives(torch.stack(columns, 1), torch.stack(errors))

    def _run_at(self, values: Mapping[str, float], deadline: Deadline) -> Run:
        run = _quiet_run(self.run.plan, values, self.run.plan.target, deadline)
        run.fit_data()
        run.plan = run.plan.with_loads(run.loads)
        return run


def solve_at(
    plan: Plan,
    values: Mapping[str, float],
    tolerance: float | None = None,
    deadline: Deadline = NEVER,
    start: Solved | None = None,
) -> Solved:
    """An adaptive solve, without closing figures. By default the tolerance is the plan's.

    Raises `InputError` if the values are refused, and `OutOfTimeError` if no time is left to
    begin. A solve that is cut short says so in its metrics, as any other does.
    """
    run = _quiet_run(plan, values, tolerance or plan.target, deadline)
    run.earlier = start.run if start else None
    solution = run.solve()
    run.earlier = None  # Or else every run of a fit would stay in memory.
    return Solved(run, solution)


def _quiet_run(
    plan: Plan, values: Mapping[str, float], tolerance: float, deadline: Deadline
) -> Run:
    if deadline.passed:
        raise OutOfTimeError
    case = replace(plan.case.at(values), exact=None, is_exact_local=False, probes=())
    seconds = None if deadline == NEVER else deadline.remaining
    settings = replace(plan.settings, tolerance=tolerance, max_seconds=seconds)
    nearby = Plan(case, settings, plan.extra_terms, keeps_boxes=plan.keeps_boxes)
    check_combinations(nearby)
    nearby.check()
    run = run_for(nearby)
    run.is_quiet = True
    return run
