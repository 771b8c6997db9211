"""A solution in time, step by step, with steps, ranks and elements that follow a tolerance.

Times are shares of the span here, and the operator is scaled to match. The unknown is the solution
less the forcing's level.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.adaptivity.ledger import LEFT_AT_THE_END, Ledger
from ndtnn.adaptivity.steps import SHORTEST, StepControl, order_for, truncation
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.cells import constant_on_cells
from ndtnn.equations.conserved import conserved_mean
from ndtnn.equations.equation import Equation, physical_energy
from ndtnn.equations.forcing import Forcing, combined, constant_in_time
from ndtnn.equations.forcing_term import ForcingTerm
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.base import Convergence, Sweep
from ndtnn.solvers.eigen import NewFormat
from ndtnn.solvers.transient.drive import Doubt, Drive, Outset, Push
from ndtnn.systems.time_step import TimeStep, shortened, time_rule
from ndtnn.tensors.cores import as_train
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.trajectory import Step, Trajectory

# Shares of the tolerance. That of the ranks is for all steps together.
STEP_SHARE, ELEMENT_SHARE, RANK_SHARE, STORE_SHARE, LOAD_SHARE = 0.55, 0.5, 0.5, 0.05, 1e-3
USUAL_STEPS = 15
FIT_SHARE = 0.2  # A datum whose fit's error would take more is fitted again.
RETRY = 100  # After a fit that gained nothing, the solution must be so much smaller for another.
LEAK = 4e-15  # The rounding of the terms' lowest eigenvalue: twice what insulated bodies show.
IDLE_STEPS = 200  # So many in a row that do not grow, or that miss their aim, end a run.
FAINT = 1e-6  # Of the tolerance: the least weight that the initial value has in the guide.
SMALLEST = 1e-290
MAX_PASSES, MAX_TRIES = 30, 100  # For one step.
LEAD = 1.5  # The e-folds in a step by which the exponential may outrun the slowest mode.
ROUGH_ELEMENTS = 100  # Early elements leave at most so many times the error.


class Start(NamedTuple):
    """What a run starts from."""

    initial: Piecewise
    initial_error: float
    forcing: Forcing
    typical: RightHandSide  # It has all the features that the data have at any time.
    slowest: float  # The terms' lowest eigenvalue.
    refit: Callable[[ForcingTerm, float, float, float], ForcingTerm | None]  # As `Refitter`.


@dataclass
class Position:
    """Where a run stands. The unknown is `size` times the function `Evolution.shape`."""

    size: float
    norm: float  # Of the solution.
    level: float
    time: float = 0.0
    decay: float = 0.0  # The Rayleigh quotient.
    slowest: float = 0.0
    largest: float = 0.0  # The largest norm so far.
    expected: float = 0.0  # About the norm at the horizon.
    folds: float = 0.0  # How often the solution has fallen by e, left to itself.
    trend: float = 0.0  # The rate at which its norm fell over the last step.
    idle: int = 0  # The steps in a row that have got nowhere,
    idle_length: float = 0.0  # and the length of the first.
    floor: float = 0.0  # The least norm that errors are relative to.


class _Attempt(NamedTuple):
    stop: float
    system: TimeStep
    unit: float  # The block stands for the unknown over this.
    level: Tensor
    is_forced: bool
    push: Push

    @property
    def fall(self) -> float:
        """The e-folds of the exponential that the block's polynomial is multiplied by."""
        return self.system.rate * self.system.length

    @property
    def end_unit(self) -> float:
        return self.unit * math.exp(-self.fall)


class _Outcome(NamedTuple):
    last: Sweep
    seen: Convergence
    excess: float  # The step's error over the one that is allowed.


class Evolution:
    def __init__(
        self, equation: Equation, new_format: NewFormat, start: Start, tolerance: float
    ) -> None:
        self.equation, self.start, self.forcing = equation, start, start.forcing
        self.speed = equation.stiffness * self.forcing.span
        self.rounding = equation.rounding_error
        self._set_the_mean_aside(tolerance)
        self.tolerance = max(tolerance, self.rounding)
        self.control, self.ledger = StepControl(order_for(self.tolerance)), Ledger()
        self.rule = time_rule(self.control.order, start.initial.device)
        self.refits: list[tuple[int, float, float]] = []  # The arguments of `_refit`, in turn.
        self._failed: dict[ForcingTerm, float] = {}  # The size at which a fit gained nothing.
        self.trajectory = Trajectory(start.initial)
        level, norm = self.forcing.initial_offset, start.initial.norm()
        size, self.shape = _normalised(start.initial.plus(-level))
        self.now = Position(size, norm, level, slowest=self.speed * start.slowest, largest=size)
        self.ledger.carry("data fit", start.initial_error * bool(norm))
        self.limit: str | None = None  # What has kept a step from its aims, if anything has.
        self.guide = self._guide()
        self.block = new_format(self.guide, ELEMENT_SHARE * self.tolerance, self.control.order)

    @property
    def drive(self) -> Drive:
        return Drive(self.forcing, self.speed, self.tolerance, self.control.order)

    @property
    def is_finished(self) -> bool:
        return self.now.time >= 1

    @property
    def has_stalled(self) -> bool:
        return self.now.idle >= IDLE_STEPS

    def step(self, deadline: Deadline = NEVER) -> bool:
        """Take one step, unless the time runs out."""
        start, control = self.now.time, self.control
        previous = self._load(self.shape)
        saved, attempt = self.block.state(), self._attempt(previous)
        # The last step has left its end in the block, with a norm of one under M.
        guess = self.now.size / attempt.unit * math.sqrt(abs(self.shape.inner(previous.function)))
        self.block.mix(guess * torch.ones_like(self.rule.end).diag())
        for tries in count(1):
            if not attempt.system.shares.any():
                self._rest(attempt)
                break
            if (outcome := self._solve(attempt, deadline)) is None:
                self.block.restore(saved)
                return False
            if outcome.excess <= 1 or attempt.stop - start < 2 * SHORTEST or tries == MAX_TRIES:
                self._accept(attempt, outcome)
                break
            if start < control.horizon and not self.now.expected:
                self.now.expected = attempt.end_unit * self._held(outcome.last)
            control.reject(start, attempt.stop, outcome.excess, tries)
            length, attempt = attempt.stop - start, self._attempt(previous)
            share = (attempt.stop - start) / length
            self.block.mix(shortened(control.order, share, attempt.system.shares.device))
        return True

    def energy(self) -> float:
        """½⟨u, Au⟩ − ⟨u, b⟩ at the last step's end, in the problem's own units. NaN before it."""
        now = self.now
        if not now.size or not self.trajectory.steps:
            return math.nan if now.size else 0.0
        stored = now.decay / self.speed * self.shape.inner(self._load(self.shape).function) / 2
        terms = self.forcing.at(now.time * self.forcing.span)
        pushed = sum(weight * self.shape.inner(term) for weight, term in terms) / now.size
        return physical_energy(self.equation, now.size, stored - pushed)

    def state(self) -> dict[str, Any]:
        return {
            "block": self.block.state() if self.block.passes else None,
            "trajectory": self.trajectory.state(),
            "shape": self.shape.state(),
            "limit": self.limit,
            "refits": self.refits,
            **{name: vars(getattr(self, name)) for name in ("now", "control", "ledger")},
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["block"]:
            self.block.restore(state["block"])
        self.trajectory = Trajectory.from_state(state["trajectory"])
        self.shape, self.limit = Piecewise.from_state(state["shape"]), state["limit"]
        self.now, self.ledger = Position(**state["now"]), Ledger(**state["ledger"])
        self.control = StepControl(**state["control"])
        for arguments in state.get("refits", ()):
            self._refit(*arguments)

    def _set_the_mean_aside(self, tolerance: float) -> None:
        """Over a long span, rounding makes an insulated body leak. As a level, its mean cannot."""
        initial = self.start.initial
        if self.forcing.offset or LEAK * self.speed < LOAD_SHARE * tolerance:
            return
        if mean := conserved_mean(self.equation, initial):
            level = ForcingTerm(constant_in_time(mean, initial.device), [])
            self.forcing = replace(self.forcing, offset=level)
            if not self.forcing.terms and len(self.equation.domain.components()) == 1:
                self.rounding = min(self.rounding, LOAD_SHARE * tolerance)

    def _guide(self) -> RightHandSide:
        """The data's effect, and what is left of the initial value's details at the horizon."""
        left = max(self._persistence(self.control.horizon), FAINT * self.tolerance)
        terms = [
            (left * self.now.size, self._load(self.shape).function),
            (min(1.0, self.speed), self.start.typical.function),
        ]
        tolerance = self.start.typical.tolerance
        guide = RightHandSide(combined(terms, tolerance), tolerance)
        return guide if guide.scale else self._one

    @cached_property
    def _one(self) -> RightHandSide:
        return self._load(constant_on_cells(self.equation.cells, self.shape.device))

    def _persistence(self, time: float) -> float:
        return math.exp(-self.equation.smoothing * self.speed * max(time, 0))

    def _load(self, function: Piecewise) -> RightHandSide:
        tolerance = LOAD_SHARE * self.tolerance
        return RightHandSide(self.equation.weighted(function, tolerance), tolerance)

    def _reach(self) -> tuple[float, float, Push]:
        """The next step's end and rate, and the data over it, fitted as closely as it needs."""
        now, control = self.now, self.control
        proposed = control.proposed(now.time)
        trend = min(now.trend, now.slowest + LEAD / (proposed - now.time))
        while True:
            early = self.drive.early_floor(now.time, control.horizon, now.slowest)
            outset = Outset(max(now.norm, early), now.decay, now.slowest)
            stop, rate = self.drive.reach(now.time, proposed, outset, trend)
            if stop < proposed and control.note_jump(now.time, stop - now.time):
                continue
            push = self.drive.push(now.time, stop, outset, rate)
            push = push._replace(floor=max(push.floor, early * (stop < control.horizon)))
            # Left to itself, the solution may end the step far smaller than it began.
            fall = 0.0 if push.loads else now.decay * (stop - now.time)
            norm = max(outset.norm * math.exp(-fall), SMALLEST)
            for doubt in push.doubts:
                if size := self._size_to_refit_at(doubt, norm):
                    self._refit(self.forcing.terms.index(doubt.course), now.time, size)
                    break
            else:
                return stop, rate, push

    def _size_to_refit_at(self, doubt: Doubt, norm: float) -> float:
        """The size at which a course would matter to the solution; 0 if its fit is to stay."""
        course = doubt.course
        if not (course.error and course.load_numbers):
            return 0.0
        if doubt.relative_to(norm) <= FIT_SHARE * self.tolerance:
            return 0.0
        size = max(course.error * (norm / doubt.effect), SMALLEST)
        return size * (size < self._failed.get(course, math.inf) / RETRY)

    def _refit(self, number: int, start: float, size: float) -> None:
        """Fit a course again from `start` on. At this `size`, it would matter to the solution."""
        course = self.forcing.terms[number]
        if closer := self.start.refit(course, start, size, FIT_SHARE * self.tolerance):
            self.forcing = self.forcing.spliced(course, closer)
        else:
            self._failed[course] = size
        self.refits.append((number, start, size))

    def _attempt(self, previous: RightHandSide) -> _Attempt:
        now, rule, order = self.now, self.rule, self.control.order
        stop, rate, push = self._reach()
        length, level, pushes = stop - now.time, torch.zeros_like(rule.start), [*push.loads]
        if self.forcing.offset:
            level = self.forcing.offset.over(now.time, stop, order).moments[:, 0]
            if self.forcing.offset.is_timed:
                pushes.append((self._one, now.level * rule.start - rule.derivative @ level))
        rate = rate if pushes else min(now.decay, now.slowest + LEAD / length)
        loads = [(previous, now.size * rule.start), *pushes]
        loads = [it for it in loads if it[0].scale] or loads[:1]
        shares = torch.stack([load.scale * share for load, share in loads], 1)
        unit = max(float(shares.abs().max()), SMALLEST)
        floor = max(push.floor * bool(pushes), now.expected * (stop < self.control.horizon))
        floor = max(floor, now.norm / 2 if now.level else 0.0, SMALLEST * bool(pushes))
        system = TimeStep(
            length * self.speed,
            rate / self.speed,
            [load for load, _ in loads],
            shares / unit,
            min(floor / unit, 1 / self.tolerance),
        )
        return _Attempt(stop, system, unit, level, bool(pushes), push)

    def _budget(self, attempt: _Attempt) -> Budget:
        now, steps = self.now, len(self.trajectory.steps)
        # Beside a level, the solution may be far smaller than the unknown.
        exposure = min(1.0, max(now.norm, now.expected) / now.size) if now.size else 1.0
        tolerance = self.tolerance * (max(exposure, 1e-3) if exposure else 0.1)
        share = math.sqrt((attempt.stop - now.time + 1 / (USUAL_STEPS + steps)) / 2)
        rough = 1 / max(self._persistence(self.control.horizon - attempt.stop), 1 / ROUGH_ELEMENTS)
        guide = self.guide.scale / attempt.unit * (1 if attempt.is_forced else self._faded)
        return Budget(
            max(RANK_SHARE * share * tolerance, self.rounding / 3),
            ELEMENT_SHARE * tolerance * rough,
            min(max(guide, 1e-30), 1e30),
        )

    @property
    def _faded(self) -> float:
        return self.now.size / (self.now.largest or 1)

    def _solve(self, attempt: _Attempt, deadline: Deadline) -> _Outcome | None:
        budget, seen, now = self._budget(attempt), Convergence(), self.now
        allowed = STEP_SHARE * self.tolerance * self.control.forgiven(now.time, attempt.stop)
        is_rough = budget.discretisation > ROUGH_ELEMENTS * ELEMENT_SHARE * self.tolerance / 3
        if is_rough:
            seen.unresolved = 0.0
        indicator = math.nan
        for passes in count(1):
            is_blind = passes == 1 and not self.block.is_direct
            look = not is_rough and not is_blind and seen.wants_a_look(budget)
            if (done := self.block.sweep(attempt.system, budget, look, deadline)) is None:
                return None
            seen.note(done, budget, self.block)
            indicator = indicator if math.isnan(done.unresolved) else done.unresolved
            if is_rough and math.isinf(seen.unresolved):
                seen.unresolved = 0.0
            error = truncation(done.gram.diagonal().clamp_min(0).sqrt().tolist()) / done.size
            if done.limit:  # What the ranks drop blurs the coefficients, however short the step is.
                allowed = max(allowed, done.dropped)
            is_too_long = error > (30 if is_blind else 2) * allowed and done.is_converged
            if seen.limit or seen.meets(budget) or is_too_long or passes == MAX_PASSES:
                break
        assert done
        if error <= allowed and self.forcing.edges and now.time >= self.control.horizon:
            # Where all that a jump in the data stirs up is over at once, no coefficient shows it.
            first = self.block.function(self.rule.start).plus(self._level_gap(attempt))
            gap = first.distance(self.shape.times(now.size / attempt.unit)) / done.size
            error = max(error, gap * (gap > 4 * self.tolerance))
        if math.isinf(seen.unresolved):
            # Too little rank drowns the indicator, and is the larger error. Else nothing is known.
            unseen = done.dropped if done.limit else 1.0
            seen.unresolved = max(done.change, unseen if math.isnan(indicator) else indicator)
        return _Outcome(done, seen, error / allowed)

    def _level_gap(self, attempt: _Attempt) -> float:
        return (float(self.rule.start @ attempt.level) - self.now.level) / attempt.unit

    def _held(self, done: Sweep) -> float:
        """The size of the block's function at the step's end."""
        return math.sqrt(max(float(self.rule.end @ done.gram @ self.rule.end), 0))

    def _accept(self, attempt: _Attempt, outcome: _Outcome) -> None:
        now, end, done = self.now, self.rule.end, outcome.last
        whole = math.sqrt(float(done.gram.trace())) or 1
        polynomials = self.block.functions(torch.ones_like(end).diag() / whole)
        stored = STORE_SHARE * min(1, done.size / whole) * self.tolerance
        self.trajectory.append(self._step(attempt, attempt.unit * whole), polynomials, stored)

        size, self.shape = _normalised(self.block.function(end))
        held, guess = self._held(done), torch.zeros_like(done.gram)
        guess[0] = end / (held or 1)
        self.block.mix(guess)
        self.control.accept(now.time, attempt.stop, outcome.excess)

        length, before = attempt.stop - now.time, max(now.norm, now.floor)
        self._move(attempt, size * attempt.end_unit)
        now.decay = max(self.speed * float(end @ done.energies @ end) / (held**2 or 1), 0)
        now.slowest = min(now.slowest, now.decay)
        now.folds += 0 if attempt.is_forced else now.decay * length
        now.floor = attempt.push.floor * math.exp(-attempt.fall)
        after = max(now.norm, now.floor, SMALLEST / self.tolerance * attempt.is_forced)
        now.trend = (math.log(before) - math.log(after)) / length if before and after else 0.0
        self.ledger.fade(before, after, now.slowest * length)
        # Sizes under M are not those in L², so only their ratio is taken from the block.
        weight = done.size / (held or done.size) * now.size / after if after else 0.0
        self._note_progress(length, outcome.excess)
        self._book_data(attempt, length, after)
        self._book(
            attempt, outcome, min(weight, 1) if done.size <= attempt.system.floor else weight
        )

    def _note_progress(self, length: float, excess: float) -> None:
        """Under data that do not change, a solution only gets smoother and its steps longer.

        If they stay far shorter than the time so far, noise is holding them back.
        """
        now = self.now
        is_short = length * IDLE_STEPS < min(now.time, 1 - now.time)
        is_stuck = is_short and length < 2 * now.idle_length and not self.forcing.edges
        is_idle = excess > 1 or (is_stuck and now.trend * length < 1 / 10)
        now.idle, now.idle_length = (now.idle + 1, now.idle_length) if is_idle else (0, length)

    def _book_data(self, attempt: _Attempt, length: float, norm: float) -> None:
        """The errors of the data's fits. Over as many steps as the solution remembers, they add up
        to their lasting effect.
        """
        share = min(length * max(self.now.slowest, 1 / attempt.stop), 1.0)
        weighed = norm * math.exp(attempt.fall) if attempt.is_forced else norm
        weighed = max(weighed, SMALLEST / self.tolerance)
        for doubt in attempt.push.doubts:
            error = doubt.relative_to(weighed)
            # A pulse's error is a share of the pulse, however short that is.
            whole = min(doubt.effect * share / weighed, doubt.share)
            self.ledger.carry("data fit", max(error * math.sqrt(share), whole))

    def _book(self, attempt: _Attempt, outcome: _Outcome, weight: float) -> None:
        """`weight` takes the last pass's errors to the solution's norm at the step's end."""
        ledger, equation, seen = self.ledger, self.equation, outcome.seen
        self.limit = seen.limit or self.limit
        unresolved = seen.unresolved
        within = outcome.excess * STEP_SHARE * self.tolerance
        ledger.carry("rank", weight * math.hypot(outcome.last.dropped, seen.left_over))
        ledger.carry("steps", weight * LEFT_AT_THE_END * within)
        ledger.carry("rounding", weight * 1e-15)
        if not equation.is_local:  # The elements shift the rate of decay, step after step.
            ledger.carry("width", weight * unresolved * min(1, max(attempt.fall, 0)) / 2)
        exposure = max(1.0, weight)
        leak = LEAK * self.speed * min(attempt.stop, 1 / (self.now.slowest or 1))
        passing = {
            "steps": exposure * within,
            "width": exposure * unresolved,
            "operator fit": equation.fit_error * max(1.0, self.now.folds),
            "data fit": self.forcing.error,
            "rounding": max(self.rounding, leak * min(weight, 1)),
        }
        ledger.close(passing, counts=self.control.counts(attempt.stop))

    def _rest(self, attempt: _Attempt) -> None:
        """A step over which the unknown is zero."""
        one = constant_on_cells(self.equation.cells, self.shape.device).parts
        trains = [replace(it, cores=as_train(it.cores)) for it in one]
        self.trajectory.append(self._step(attempt, 0.0), trains, self.tolerance)
        self.control.accept(self.now.time, attempt.stop, 0.0)
        length = attempt.stop - self.now.time
        self._move(attempt, 0.0)
        self._book_data(attempt, length, max(self.now.norm, attempt.push.floor))
        self.ledger.close({"data fit": self.forcing.error, "rounding": self.rounding}, counts=True)

    def _step(self, attempt: _Attempt, scale: float) -> Step:
        rate = attempt.system.rate * self.equation.stiffness
        return Step(attempt.stop * self.forcing.span, rate, scale, tuple(attempt.level.tolist()))

    def _move(self, attempt: _Attempt, size: float) -> None:
        now = self.now
        now.time, now.level = attempt.stop, float(self.rule.end @ attempt.level)
        now.size = now.norm = size if size > SMALLEST else 0.0
        if now.level:
            now.norm = self.shape.times(now.size).plus(now.level).norm()
        now.largest = max(now.largest, now.size)


def _normalised(u: Piecewise) -> tuple[float, Piecewise]:
    size = u.norm()
    return size, u.times(1 / size) if size else u
