"""The one stopping rule: when sweeps on a system have met their budget, or never will.

Three errors are kept apart. The *iteration* error is what more sweeps would remove, the
*truncation* error is what the ranks leave, and the *discretisation* error what the elements do.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.tensors.precision import EPSILON

# A sweep leaves a share of its change: about the ratio of that change to the last, within these.
REMAINDERS = (0.2, 0.5)
GAIN = 0.8  # An error has fallen if it is below this share of its least value so far.
IDLE_SWEEPS = 5  # In a row, after which an iteration has stalled.
IDLE_REFINEMENTS = 3  # The same for meshes. One or two may only locate a feature.
RESHAPED = 0.01  # Functions that change by more have gained a feature, and not only digits.
SETTLED = 300  # Times the budget. A larger iteration error drowns the elements' indicator.


class Sweep(NamedTuple):
    """What one sweep did. The errors are relative to `size`, and NaN if they were not measured."""

    change: float
    truncation: float
    discretisation: float
    size: float
    gram: Tensor  # (k, k): the functions' inner products under M,
    energies: Tensor  # and under A;
    work: Tensor  # (k, loads): and their integrals against the loads.
    is_converged: bool  # Whether all its solves did.
    remaining: float  # The iteration error that those are known to have left.
    limit: str | None = None  # What keeps the space from growing, if anything does.
    later_change: float | None = None  # In a train, that of the solves after the first.


@dataclass
class Convergence:
    """How the sweeps on one system have gone. An error is infinite until it has been measured."""

    least_remainder: float = REMAINDERS[0]
    changes: list[float] = field(default_factory=list)  # On the present mesh.
    iteration: float = math.inf
    discretisation: float = math.inf
    indicator: float = math.inf  # Its latest reading, even if the iteration error blurs that.
    is_refining: bool = False
    limit: str | None = None  # Why more sweeps would gain nothing, if that is so.
    least_discretisation: float = math.inf  # Of all the meshes that have been refined.
    idle_refinements: int = 0
    first_remainder: float | None = None  # That of the first sweep, if a like system has shown it.

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Convergence":
        return cls(
            least_remainder=state["least_remainder"],
            changes=state["changes"],
            iteration=state["iteration"],
            discretisation=state["discretisation"],
            indicator=state["indicator"],
            is_refining=state["is_refining"],
            limit=state["limit"],
            least_discretisation=state["least_discretisation"],
            idle_refinements=state["idle_refinements"],
        )

    def state(self) -> dict[str, Any]:
        return {
            "least_remainder": self.least_remainder,
            "changes": self.changes,
            "iteration": self.iteration,
            "discretisation": self.discretisation,
            "indicator": self.indicator,
            "is_refining": self.is_refining,
            "limit": self.limit,
            "least_discretisation": self.least_discretisation,
            "idle_refinements": self.idle_refinements,
        }

    def needs_indicator(self, budget: Budget) -> bool:
        """Whether the elements may leave too much, so that measuring it is worth its cost."""
        return self.discretisation > GAIN * budget.discretisation

    def meets(self, budget: Budget) -> bool:
        return self.iteration <= budget.truncation and self.discretisation <= budget.discretisation

    def discount_first_solve(self, sweep: Sweep) -> None:
        """Before a first sweep is recorded: count its first solve as a sweep of its own.

        That solve only fits the block to the frames that it has. A second sweep would start from
        such a state too, and so the later solves measure what a second sweep would.
        """
        if sweep.change and sweep.later_change is not None:
            share = max(sweep.later_change / sweep.change, EPSILON)
            self.first_remainder = share * self._remainder(share)

    def record(self, sweep: Sweep, budget: Budget, *, is_direct: bool, wants_finer: bool) -> None:
        """Take in a sweep. Afterwards `is_refining` says whether to go on to the finer mesh."""
        if self.is_refining:
            self.changes, self.discretisation, self.indicator = [], math.inf, math.inf
        is_futile = wants_finer and self._is_futile(sweep)
        self.is_refining = wants_finer and not is_futile
        ratio = sweep.change / self.changes[-1] if self.changes and self.changes[-1] else 1
        self.changes.append(sweep.change)
        remainder, self.first_remainder = self.first_remainder or self._remainder(ratio), None
        is_solved = is_direct and sweep.is_converged
        self.iteration = max(sweep.remaining, 0 if is_solved else remainder * sweep.change)
        self._record_indicator(sweep, budget)

        self.limit = None if math.isfinite(sweep.change) else "diverged"
        if self.is_refining or self.limit:
            return
        has_levelled = (len(self.changes) > 2 and ratio > 1 / 2) or (
            sweep.change < RESHAPED * sweep.truncation
        )
        earlier = min(self.changes[:-IDLE_SWEEPS], default=math.inf)
        if sweep.limit and (is_direct or has_levelled):
            self.limit = sweep.limit
        elif math.inf > self.discretisation > budget.discretisation and (
            is_futile or self.iteration <= budget.truncation
        ):
            self.limit = "width"
        elif min(self.changes[-IDLE_SWEEPS:]) >= GAIN * earlier:
            self.limit = sweep.limit or "stalled"

    def _remainder(self, ratio: float) -> float:
        return max(min(ratio, REMAINDERS[1]), self.least_remainder)

    def _record_indicator(self, sweep: Sweep, budget: Budget) -> None:
        if sweep.change > RESHAPED and len(self.changes) > 1:  # It was read on other functions.
            self.discretisation = self.indicator = math.inf
        if not math.isnan(sweep.discretisation):
            self.indicator = sweep.discretisation
            if self.iteration < SETTLED * budget.truncation:
                self.discretisation = sweep.discretisation

    def _is_futile(self, sweep: Sweep) -> bool:
        """Count a sweep that asks for a finer mesh, and tell whether the last ones were in vain.

        While the elements home in on a narrow feature their error stays near one, but the functions
        change greatly.
        """
        is_reshaped = max([sweep.change, *self.changes[:1]]) > RESHAPED
        if sweep.discretisation < GAIN * self.least_discretisation or is_reshaped:
            self.least_discretisation, self.idle_refinements = sweep.discretisation, 0
        else:
            self.idle_refinements += 1
        return self.idle_refinements >= IDLE_REFINEMENTS
