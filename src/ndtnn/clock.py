"""Where a run's time goes, and when it is up."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

LOW_SPEED = 3e10  # Floating-point operations each second, in dense products on one core.

Result = TypeVar("Result")


class OutOfTimeError(Exception):
    """Leaves an inner loop for a caller, which then returns what it has."""


class Deadline(NamedTuple):
    """A moment on `time.perf_counter`, after which work wraps up with what it has."""

    moment: float = math.inf

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.perf_counter() + seconds)

    @property
    def remaining(self) -> float:
        return self.moment - time.perf_counter()

    @property
    def passed(self) -> bool:
        return self.remaining <= 0

    def share(self, fraction: float) -> "Deadline":
        """The moment at which this fraction of the remaining time has gone."""
        return Deadline(time.perf_counter() + fraction * max(self.remaining, 0))

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """The work's result, or None if `check_time` broke it off at this deadline."""
        token = _CUT_OFF.set(min(self, _CUT_OFF.get()))
        try:
            check_time()
            return work()
        except OutOfTimeError:
            return None
        finally:
            _CUT_OFF.reset(token)


NEVER = Deadline()
_CUT_OFF = ContextVar("cut_off", default=NEVER)


def check_time(operations: float = 0.0) -> None:
    """Break off a `Deadline.attempt` that is late, or that so many more operations would make late.

    Iterations take a deadline as an argument, and wrap up in good order. Set-up has nothing to wrap
    up, so its innermost routines call this instead.
    """
    deadline = _CUT_OFF.get()
    if deadline.moment < math.inf and deadline.remaining <= operations / LOW_SPEED:
        raise OutOfTimeError


class Stopwatch:
    """How long some work takes, to tell whether more of it would meet a deadline."""

    longest = 0.0

    @contextmanager
    def timed(self, deadline: Deadline) -> Iterator[None]:
        """Without a deadline nothing is measured, so that the result never depends on the clock."""
        before = deadline.remaining
        yield
        if math.isfinite(before):
            self.longest = max(self.longest, before - deadline.remaining)


class Clock:
    """Seconds by activity, across resumptions. An inner activity's time is not the outer's too."""

    def __init__(self) -> None:
        self.spent: dict[str, float] = defaultdict(float)
        self._activity, self._since = "other", time.perf_counter()

    @property
    def elapsed(self) -> float:
        self._switch(self._activity)
        return sum(self.spent.values())

    @contextmanager
    def on(self, activity: str) -> Iterator[None]:
        outer = self._activity
        self._switch(activity)
        try:
            yield
        finally:
            self._switch(outer)

    def _switch(self, activity: str) -> None:
        now = time.perf_counter()
        self.spent[self._activity] += now - self._since
        self._activity, self._since = activity, now


class TimeLimit(NamedTuple):
    """`max_seconds` on a clock. A run may overrun it by a fifth, or by 3 s if that is more."""

    clock: Clock
    seconds: float

    def training(self) -> Deadline:
        return Deadline(time.perf_counter() + self.seconds - self.clock.elapsed)

    def overtime(self) -> Deadline:
        """For a first step and the last estimate. It leaves half of the overrun for wrapping up."""
        return self._overrun(0.5)

    def cut_off(self) -> Deadline:
        """When the solve is broken off, whatever it is doing."""
        return self._overrun(0.65)

    def closing(self) -> Deadline:
        """For the finished solution's other figures."""
        return self._overrun(0.85)

    def _overrun(self, share: float) -> Deadline:
        return Deadline(self.training().moment + share * max(3, self.seconds / 5))
