"""The errors of a run in time, as they build up from step to step and are damped."""

import math
import sys
from dataclasses import dataclass, field
from typing import Any


@dataclass
class AccumulatedError:
    """All errors are relative to the solution's norm, and independent, so they add in squares."""

    carried: dict[str, float] = field(default_factory=dict)  # To the last step's end, by cause.
    latest: float = math.nan  # The error within the last step; NaN in an initial layer.
    worst: float = math.nan  # The largest `latest` so far.
    cause: str = ""  # The largest part of `worst`.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "AccumulatedError":
        return cls(dict(state["carried"]), state["latest"], state["worst"], state["cause"])

    def state(self) -> dict[str, Any]:
        carried = dict(self.carried)
        return {"carried": carried, "latest": self.latest, "worst": self.worst, "cause": self.cause}

    def propagate(self, before: float, after: float, e_foldings: float) -> None:
        """Over a step, the norm went from `before` to `after`, and errors fell by `e_foldings`."""
        growth = math.log(before) - math.log(after) if before and after else -math.inf
        factor = math.exp(min(growth - e_foldings, math.log(sys.float_info.max)))
        self.carried = {cause: min(error * factor, 1.0) for cause, error in self.carried.items()}

    def carry(self, cause: str, error: float) -> None:
        """Add an error that the following steps inherit."""
        self.carried[cause] = math.hypot(self.carried.get(cause, 0.0), error)

    def end_step(self, local: dict[str, float], *, in_layer: bool) -> None:
        """Estimate a step's error from those carried, and the `local` ones that end with it."""
        parts = {
            cause: math.hypot(local.get(cause, 0.0), self.carried.get(cause, 0.0))
            for cause in (*local, *self.carried)
        }
        self.latest = math.nan if in_layer else math.hypot(*parts.values())
        if not in_layer and not self.latest <= self.worst:
            self.worst, self.cause = self.latest, max(parts, key=parts.__getitem__)
