"""The errors of a run in time, as they build up from step to step, and are damped or grow."""

import math
import sys
from dataclasses import asdict, dataclass, field
from typing import Any

from ndtnn.tensors.precision import NOISE

LOST = 40.0  # So many e-foldings make an error of float64's rounding as large as the solution.
FITS = ("operator fit", "data fit")  # Errors of the equation itself, which act in every step.


@dataclass
class AccumulatedError:
    """All errors are relative to the solution's norm, and independent, so they add in squares.

    Where only a bound says how fast errors grow, `carried` leaves that growth out. The estimates
    count it as the cause "growth", until a measurement takes the bound's place.
    """

    carried: dict[str, float] = field(default_factory=dict)  # To the last step's end, by cause.
    latest: float = math.nan  # The error within the last step; NaN in an initial layer.
    worst: float = math.nan  # The largest `latest` so far.
    cause: str = ""  # The largest part of `worst`.
    growth: float = 0.0  # The bound's e-foldings so far.
    before_growth: float = 0.0  # What `worst` would be without them,
    cause_before_growth: str = ""  # and its largest part.
    instability: float = 0.0  # The e-foldings of the least stable mode, since it last was stable.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "AccumulatedError":
        older: dict[str, Any] = {
            "before_growth": state["worst"],
            "cause_before_growth": state["cause"],
        }
        whole = older | state
        whole["carried"] = dict(state["carried"])
        return cls(**whole)

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def noise(self) -> float:
        """Rounding, as that mode may have magnified it. No tolerance lowers it."""
        return NOISE * math.exp(min(self.instability, LOST))

    def destabilise(self, before: float, after: float, e_foldings: float) -> None:
        """The least stable mode has grown by `e_foldings`, and the norm as in `propagate`."""
        if before and after:
            rise = e_foldings + math.log(before) - math.log(after)
            self.instability = max(self.instability + rise, 0.0)

    def propagate(
        self, before: float, after: float, e_foldings: float, *, is_bound: bool = False
    ) -> None:
        """Over a step, the norm went from `before` to `after`, and errors fell by `e_foldings`.

        If that `is_bound`, they fell by at least so many.
        """
        rise = math.log(before) - math.log(after) - e_foldings if before and after else -math.inf
        if is_bound and rise > 0:
            self.growth, rise = min(self.growth + rise, LOST), 0.0
        factor = math.exp(min(rise, math.log(sys.float_info.max)))
        self.carried = {cause: min(error * factor, 1.0) for cause, error in self.carried.items()}

    def magnify(self, e_foldings: float, least: float) -> None:
        """So many of the bound's e-foldings are certain, for errors of `least` or more."""
        total = math.hypot(*self.carried.values(), least)
        self.growth = max(self.growth - e_foldings, 0.0)
        self.carry("growth", total * math.sqrt(math.expm1(2 * min(e_foldings, LOST))))

    def carry(self, cause: str, error: float) -> None:
        """Add an error that the following steps inherit."""
        self.carried[cause] = math.hypot(self.carried.get(cause, 0.0), error)

    def end_step(self, local: dict[str, float], *, in_layer: bool) -> None:
        """Estimate a step's error from those carried, and the `local` ones that end with it."""
        if in_layer:
            self.latest = math.nan
            return
        parts = {
            cause: math.hypot(local.get(cause, 0.0), self.carried.get(cause, 0.0))
            for cause in (*local, *self.carried)
        }
        plain, cause = math.hypot(*parts.values()), max(parts, key=parts.__getitem__)
        if not plain <= self.before_growth:
            self.before_growth, self.cause_before_growth = plain, cause
        inherited = math.hypot(*self.carried.values(), *(local.get(fit, 0.0) for fit in FITS))
        grown = min(inherited * math.sqrt(math.expm1(2 * self.growth)), 1.0)
        self.latest = math.hypot(plain, grown)
        if not self.latest <= self.worst:
            self.worst, self.cause = self.latest, "growth" if grown > parts[cause] else cause

    def take_measured(self, worst: float, latest: float) -> None:
        """The errors that grew were measured, over the whole run and at its end."""
        self.latest = min(self.latest, math.hypot(self.before_growth, latest))
        if (measured := math.hypot(self.before_growth, worst)) < self.worst:
            self.worst = measured
            self.cause = "growth" if worst > self.before_growth else self.cause_before_growth
