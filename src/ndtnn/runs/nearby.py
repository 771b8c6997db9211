"""Solves at other values of a problem's parameters, for fits and for gradients."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline, OutOfTimeError
from ndtnn.errors import InputError
from ndtnn.planning.combinations import check_combinations
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import ModelSettings
from ndtnn.problem.parameters import Parameter
from ndtnn.results.solution import Solution
from ndtnn.runs.choice import run_for
from ndtnn.runs.differences import (
    BLIND_TRIES,
    MEASURED,
    MOST_TRIES,
    NO_DIGITS,
    STEP,
    OutOfReachError,
    Sample,
    Slope,
    slope,
)
from ndtnn.runs.run import Figures, Run

ACCURACY = 1e-4  # Of a derivative, by default.
MOST_NOISE = 1e-6  # Of a replay. It leaves two digits even to a parameter of little effect.
LONG_STEP = 0.04  # Of a parameter's scale, between adaptive solves, which are far noisier.
ROUGHER = 5  # On the same elements, a derivative's error is up to so many times the solution's.
TIGHTER, TIGHTENINGS = 10, 2  # A derivative is checked by such a solve, up to so many times.

Read = Callable[[Solution], Tensor]
Values = Mapping[str, float]


class Derivatives(NamedTuple):
    values: Tensor  # (N, P)
    errors: Tensor  # (P,): the estimated norm of each column's error, not relative.


class _KnownStep(NamedTuple):
    """A step that has suited a parameter at some value, and its `Slope.bend`."""

    value: float
    step: float
    bend: float


@dataclass(eq=False)
class Solved:
    """A finished run, and its solution.

    The methods raise `InputError` where a value is refused, and `OutOfTimeError` at the deadline.
    """

    run: Run
    solution: Solution
    _steps: dict[str, _KnownStep] = field(default_factory=dict)
    _replays: dict[object, Solution | None] = field(default_factory=dict)
    _solves: dict[object, "Solved"] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        return {own.name: own.value for own in self.run.plan.case.parameters}

    def plan_at(self, values: Values, deadline: Deadline = NEVER, noise: float = math.inf) -> Plan:
        """The plan at nearby values, with its data fitted. Fits that do not change are kept.

        The others are as close as a tolerance of `noise` would make them, if that is tighter.
        """
        return self._run_at(values, noise, deadline).plan

    def moved(self, values: Values, deadline: Deadline = NEVER) -> Solution:
        """The solution at nearby values, on this one's discretisation if that can follow."""
        try:
            return self._replayed(values, _noise_for(ACCURACY), deadline)
        except OutOfReachError:
            return self._solved(values, self.run.plan.target, deadline).solution

    def derivatives(
        self,
        read: Read,
        names: Sequence[str],
        deadline: Deadline = NEVER,
        accuracy: float = ACCURACY,
    ) -> Derivatives:
        """Of the N numbers that are `read` off a solution, each column to a relative `accuracy`.

        Where `read` raises `InputError`, the differences are taken on the other side.
        """
        base = self
        if ROUGHER * self._error > accuracy and self._may_tighten:
            base = self._solved({}, accuracy / (2 * ROUGHER), deadline)
        parameters = {own.name: own for own in self.run.plan.case.parameters}
        slopes = [
            base._resolved_slope(read, parameters[name], accuracy, deadline) for name in names
        ]
        columns = torch.stack([own.values for own in slopes], 1)
        return Derivatives(columns, columns.new_tensor([own.error for own in slopes]))

    @property
    def _error(self) -> float:
        return float(self.solution.metrics["error_estimate"])

    @property
    def _may_tighten(self) -> bool:
        return self.solution.metrics["tolerance_met"] and self._error > 2 * self.run.least_tolerance

    def _resolved_slope(
        self, read: Read, parameter: Parameter, accuracy: float, deadline: Deadline
    ) -> Slope:
        """With the discretisation's error, which a parameter of little effect could not show.

        If that may be too large, the derivative is compared with those of tighter solves.
        """
        solved, found = self, self._slope(read, parameter, accuracy, deadline)
        # It is this large if all of the solution's error lies in the parameter's own term.
        bound = self._error * float(read(self.solution).norm())
        bound /= max(abs(parameter.value), found.step)
        missed = min(bound, ACCURACY * found.size)
        for _ in range(TIGHTENINGS if accuracy < MEASURED else 0):
            is_hopeless = found.relative_error > NO_DIGITS or not solved._may_tighten
            if bound <= accuracy * found.size or is_hopeless:
                break
            solved = solved._solved({}, solved.run.plan.target / TIGHTER, deadline)
            coarse, found = found, solved._slope(read, parameter, accuracy, deadline)
            bound = missed = float((found.values - coarse.values).norm()) / math.sqrt(TIGHTER)
        usual = ROUGHER * solved._error * found.size
        return found._replace(error=math.hypot(found.error, missed, usual))

    def _slope(
        self, read: Read, parameter: Parameter, accuracy: float, deadline: Deadline
    ) -> Slope:
        name, value = parameter.name, parameter.value

        def sample(solve: Callable[[Values], Solution], noise: float, offset: float) -> Sample:
            if not parameter.low <= value + offset <= parameter.high:
                raise InputError(f"parameters: {name}: {value + offset:g} is outside its range")
            if offset:
                solution = solve({name: value + offset})
            else:  # This solution's own error would count as a change.
                solution = self.solution if self._error <= noise else solve({})
            noise = solution.metrics.get("error_estimate", noise)
            if offset and not noise < max(NO_DIGITS, ROUGHER * self._error):
                raise InputError(f"parameters: nothing was solved at {name} = {value + offset:g}")
            return Sample(read(solution), noise)

        step, bend = STEP * min(abs(value) or 1, parameter.high - parameter.low), math.inf
        known, tries = self._steps.get(name), MOST_TRIES if value else BLIND_TRIES
        if known and STEP * abs(value - known.value) < known.step / 3:
            # At the same value it is another `read` that asks, which may bend more.
            step, bend = known.step, known.bend if known.value != value else math.inf
        try:
            noise = _noise_for(accuracy)
            at = partial(sample, lambda own: self._replayed(own, noise, deadline), noise)
            found = slope(at, at(0), step, accuracy, bend, tries)
        except OutOfReachError:
            noise = min(LONG_STEP * accuracy / 2, self.run.plan.target * STEP / LONG_STEP)
            at = partial(sample, lambda own: self._solved(own, noise, deadline).solution, noise)
            return slope(at, at(0), step * LONG_STEP / STEP, accuracy, tries=tries)
        if found.bend != bend and found.relative_error <= accuracy:
            longer = found.rescaling
            self._steps[name] = _KnownStep(value, longer * found.step, longer * found.bend)
        return found

    def _replayed(self, values: Values, noise: float, deadline: Deadline) -> Solution:
        if (key := (*values.items(), noise)) not in self._replays:
            run = self._run_at(values, noise, deadline)
            is_alike = type(run) is type(self.run)
            replayed = self.run.replay(run, noise, deadline) if is_alike else None
            if deadline.passed:
                raise OutOfTimeError
            if replayed:
                replayed.metrics = replayed.metrics | run.parameter_figures()
            self._replays[key] = replayed
        if not (solution := self._replays[key]):
            raise OutOfReachError
        return solution

    def _solved(self, values: Values, tolerance: float, deadline: Deadline) -> "Solved":
        tolerance = max(tolerance, self.run.least_tolerance)
        if (key := (*values.items(), tolerance)) not in self._solves:
            solved = solve_at(self.run.plan, values, tolerance, deadline, self)
            if deadline.passed:
                raise OutOfTimeError
            self._solves[key] = solved
        return self._solves[key]

    def _run_at(self, values: Values, noise: float, deadline: Deadline) -> Run:
        """A run with its data fitted, and without the checks that this one has passed."""
        base = self.run.plan
        tightening = base.tightening * max(base.target / noise, 1)
        plan = replace(_plan_at(base, values, deadline), tightening=tightening)
        run = run_for(
            replace(plan, resonance=base.resonance), figures=_figures(self.run.needs_fluxes)
        )
        run.separator.tolerance = min(run.separator.tolerance, self.run.separator.tolerance)
        run.separator.keep(self.run.separator, self.run.loads, as_they_are=True)
        run.fit_data()
        run.plan = run.plan.with_loads(run.loads)
        return run


def solve_at(
    plan: Plan,
    values: Values,
    tolerance: float | None = None,
    deadline: Deadline = NEVER,
    start: Solved | None = None,
) -> Solved:
    """An adaptive solve, without closing figures. By default the tolerance is the plan's.

    Raises `InputError` if the values are refused, and `OutOfTimeError` if no time is left to
    begin. A solve that is cut short says so in its metrics, as any other does.
    """
    needs_fluxes = start.run.needs_fluxes if start else not plan.case.observations
    # A network would only be measured against the solver that refines itself.
    model = ModelSettings(name="tensor_train", max_rank=plan.settings.model.max_rank)
    model = model if plan.is_tnn else plan.settings.model
    settings = replace(plan.settings, tolerance=tolerance or plan.target, model=model)
    plan = _plan_at(replace(plan, settings=settings), values, deadline)
    check_combinations(plan)
    plan.check()
    run = run_for(plan, figures=_figures(needs_fluxes))
    if not start:
        return Solved(run, run.solve())
    run.separator.keep(start.run.separator, start.run.loads, as_they_are=False)
    return Solved(run, run.solve(start.run), dict(start._steps))


def _figures(needs_fluxes: bool) -> Figures:
    return Figures.FLUXES if needs_fluxes else Figures.NONE


def _plan_at(plan: Plan, values: Values, deadline: Deadline) -> Plan:
    if deadline.passed:
        raise OutOfTimeError
    case = replace(plan.case.at(values), exact=None, is_exact_local=False, probes=())
    settings = replace(plan.settings, max_seconds=None if deadline == NEVER else deadline.remaining)
    return Plan(case, settings, plan.extra_terms, keeps_boxes=plan.keeps_boxes)


def _noise_for(accuracy: float) -> float:
    return min(STEP * accuracy / 10, MOST_NOISE)
