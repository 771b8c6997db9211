"""The errors of a run in time, as they build up and fade."""

import math
from dataclasses import dataclass, field

LEFT_AT_THE_END = 0.1  # Of the error within a step. The end has twice the order.


@dataclass
class Ledger:
    """What earlier steps have left is relative to the solution's norm at the last step's end."""

    carried: dict[str, float] = field(default_factory=dict)  # By cause.
    latest: float = math.nan  # The error within the last step,
    worst: float = math.nan  # the largest so far,
    cause: str = ""  # and the largest part of that.

    def carry(self, cause: str, error: float) -> None:
        """Errors of different steps are independent, so they add in squares."""
        self.carried[cause] = math.hypot(self.carried.get(cause, 0.0), error)

    def fade(self, factor: float) -> None:
        """The errors have been multiplied by `factor` times as much as the solution."""
        self.carried = {cause: min(error * factor, 1.0) for cause, error in self.carried.items()}

    def close(self, passing: dict[str, float], peak: float, *, counts: bool) -> None:
        """End a step. Its `passing` errors are not carried, and the others reached `peak` times
        their last value.
        """
        parts = {
            cause: math.hypot(passing.get(cause, 0.0), peak * self.carried.get(cause, 0.0))
            for cause in (*passing, *self.carried)
        }
        self.latest = math.hypot(*parts.values()) if counts else math.nan
        if counts and not self.latest <= self.worst:
            self.worst, self.cause = self.latest, max(parts, key=parts.__getitem__)
