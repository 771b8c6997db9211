"""Where a run's time goes, and when it is up."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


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


NEVER = Deadline()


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

    def closing(self) -> Deadline:
        """For the finished solution's other figures."""
        return self._overrun(0.8)

    def _overrun(self, share: float) -> Deadline:
        return Deadline(self.training().moment + share * max(3, self.seconds / 5))
