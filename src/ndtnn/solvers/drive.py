"""What the data do to a solution over a step in time. Times are shares of the span."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from ndtnn.adaptivity.steps import SHORTEST, longest_within
from ndtnn.equations.forcing import Forcing
from ndtnn.equations.right_hand_side import RightHandSide

MISFIT_SHARE = 0.3  # Of the tolerance, for what a step's polynomials miss of the data's effect,
MISFIT = 10  # or of the data themselves, which are then integrated.
FAINT = 1e-6  # Of the data's largest effect: a smaller solution has no digits of its own.


@dataclass(frozen=True, eq=False)
class Drive:
    forcing: Forcing
    speed: float  # What the equation's terms are multiplied by.
    slowest: float  # Their lowest eigenvalue.
    tolerance: float
    order: int

    @cached_property
    def floor(self) -> float:
        """The least norm that errors are relative to."""
        memory = 1 / max(1.0, self.speed * self.slowest)
        timed = (it for it in self.forcing.courses if it.is_timed)
        effects = (self.speed * it.peak * min(memory, it.duration) for it in timed)
        return FAINT * max(effects, default=0.0)

    def reach(self, start: float, stop: float, norm: float, decay: float) -> float:
        """The latest end, up to `stop`, of a step whose polynomials follow the data.

        The solution has this `norm`, and forgets at least at the rate `decay`.
        """
        if not (edges := self.forcing.edges):
            return stop
        allowed = MISFIT_SHARE * self.tolerance * max(norm, self.floor)

        def fits(end: float) -> bool:
            memory = min(end - start, 1 / (decay or 1e-300))
            return self._follows_the_loads(start, end, allowed / memory) and (
                self._follows_the_level(start, end, allowed)
            )

        stop = longest_within(start, stop, fits, edges)
        return 1.0 if stop > 1 - SHORTEST else stop

    def pushes(self, start: float, stop: float) -> list[tuple[RightHandSide, Tensor]]:
        """The loads, each with its integrals against the step's polynomials."""
        found: list[tuple[RightHandSide, Tensor]] = []
        for course in self.forcing.courses:
            seen = course.over(start, stop, self.order)
            if seen.size > course.noise:
                found += zip(
                    course.terms, (stop - start) * self.speed * seen.moments.T, strict=True
                )
        return found

    def _follows_the_loads(self, start: float, stop: float, allowed: float) -> bool:
        for course in self.forcing.courses:
            seen = course.over(start, stop, self.order)
            limit = max(MISFIT * self.tolerance * seen.size, course.noise)
            if seen.misfit > limit and seen.misfit * self.speed * course.peak > allowed:
                return False
        return True

    def _follows_the_level(self, start: float, stop: float, allowed: float) -> bool:
        if not (level := self.forcing.level):
            return True
        seen = level.over(start, stop, self.order)
        limit = max(MISFIT_SHARE * self.tolerance * max(seen.size, FAINT), level.noise)
        return seen.misfit <= limit or seen.misfit * level.highest <= allowed
