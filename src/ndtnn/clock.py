"""Where a run's time goes, and when it is up."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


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
