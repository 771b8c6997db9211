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

    def fade(self, before: float, after: float, folds: float) -> None:
        """The solution's norm went from `before` to `after`, and errors fell by e so often."""
        factor = math.exp(min(math.log(before / after) - folds, 50)) if before and after else 0.0
        self.carried = {cause: min(error * factor, 1.0) for cause, error in self.carried.items()}

    def close(self, passing: dict[str, float], *, counts: bool) -> None:
        """End a step, whose `passing` errors are not carried."""
        parts = {
            cause: math.hypot(passing.get(cause, 0.0), self.carried.get(cause, 0.0))
            for cause in (*passing, *self.carried)
        }
        self.latest = math.hypot(*parts.values()) if counts else math.nan
        if counts and not self.latest <= self.worst:
            self.worst, self.cause = self.latest, max(parts, key=parts.__getitem__)
