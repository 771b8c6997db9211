"""Central differences of a number that is read off the forms, and a step for each parameter."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ndtnn.errors import InputError
from ndtnn.runs.gradients.forms import Discretised, Forms
from ndtnn.runs.gradients.linear_data import Derivative

STEP = 1e-3  # Of a parameter's scale. A central difference errs by about its square.
BEND = 1e-2  # Of the first difference. A larger second one is a kink, or the step is too long.
NOISE = 1e-9  # Of the number's size: about what the fits leave in a difference.
FAINT = 1e-6  # Of that size. A smaller change has too few digits, so the step grows.
# Of that size. A smaller change may be a sum of larger ones, as at a minimum.
CANCELLED = STEP / 10
SHORTER = 10
RETRIES = 2
LENGTHENINGS = 7  # Of a step that changes nothing. They reach a scale of 1e30, as SI units need.


class Difference(NamedTuple):
    step: float
    change: float  # Over one step.
    bend: float = 0.0  # The second difference.

    @property
    def slope(self) -> float:
        return self.change / self.step

    def scale(self, size: float) -> float:
        """What the change's error is relative to."""
        return max(abs(self.change), CANCELLED * size)


@dataclass(eq=False)
class Quantity(ABC):
    """A number that depends on the parameters only through the forms."""

    problem: Discretised

    @property
    @abstractmethod
    def size(self) -> float:
        """About its value, if nothing in it cancelled."""

    @abstractmethod
    def read(self, forms: Forms) -> float: ...

    @abstractmethod
    def slope(self, derivative: Derivative) -> float:
        """Given that of the residual."""

    def difference(self, name: str) -> Difference | None:
        """None if no step finds the forms smooth on both sides.

        A value below one may be an amplitude that is passing through zero, or a small quantity.
        The first step suits the former, and the next the latter.
        """
        value = abs(self.problem.solved.values[name])
        step = STEP * max(value, 1)
        found = self._if_straight(step, name)
        if found and abs(found.change) < FAINT * self.size and not self.problem.derivative(name):
            # No change at all may also be that of a jump which has crossed no quadrature node.
            has_digits = abs(found.change) > NOISE * self.size
            return self._lengthened(found, name) or (found if has_digits else None)
        for _ in range(RETRIES):
            step = min(step / SHORTER, STEP * value or step / SHORTER**2)
            found = found or self._if_straight(step, name)
        return found

    def over(self, step: float, name: str) -> Difference:
        """NaN if the problem is refused on either side, or has other functions there."""
        if derivative := self.problem.derivative(name):
            return Difference(step, step * self.slope(derivative))
        value = self.problem.solved.values[name]
        below = self._at(name, value - step)
        above = math.nan if math.isnan(below) else self._at(name, value + step)
        return Difference(step, (above - below) / 2, above - 2 * self._here + below)

    def _lengthened(self, found: Difference, name: str) -> Difference | None:
        """Over longer steps, until the change has digits. None if the first is not straight."""
        longest = None
        for _ in range(LENGTHENINGS):
            longer = CANCELLED * self.size / max(abs(found.change), NOISE * self.size)
            if not (further := self._if_straight(longer * found.step, name)):
                break
            longest = found = further
            if abs(found.change) >= FAINT * self.size:
                break
        return longest

    def _if_straight(self, step: float, name: str) -> Difference | None:
        found = self.over(step, name)
        noise = NOISE * self.size
        if not abs(found.bend) <= BEND * abs(found.change) + noise:
            return None
        # At an inflection, as of sin at 0, a step that is far too long shows no bend.
        twist = found.change - 2 * self.over(step / 2, name).change
        return found if abs(twist) <= BEND**2 * abs(found.change) + noise else None

    def _at(self, name: str, value: float) -> float:
        try:
            forms = self.problem.forms({name: value})
            return self.read(forms) if forms.layout == self.problem.base.layout else math.nan
        except InputError:
            return math.nan

    @cached_property
    def _here(self) -> float:
        return self.read(self.problem.base)
