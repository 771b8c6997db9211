"""Central differences of numbers that are read off the forms, and a step for each parameter."""

import math
from collections.abc import Callable
from typing import NamedTuple

from ndtnn.errors import InputError
from ndtnn.runs.gradients.forms import Discretised, Forms

STEP = 1e-3  # Of a parameter's scale. A central difference errs by about its square.
BEND = 1e-2  # Of the first difference. A larger second one is a kink, or the step is too long.
NOISE = 1e-9  # Of the numbers' size: about what the fits leave in a difference.
FAINT = 1e-6  # Of that size. A smaller change has too few digits, so the step grows.
SHORTER = 10
TRIES = 3

Read = Callable[[Forms], float]


class Difference(NamedTuple):
    step: float
    change: float  # Over one step.
    bend: float  # The second difference.

    @classmethod
    def of(
        cls, problem: Discretised, read: Read, name: str, step: float, here: float
    ) -> "Difference":
        """NaN if the problem is refused on either side, or has other functions there."""

        def at(value: float) -> float:
            try:
                forms = problem.forms({name: value})
                return read(forms) if forms.layout == problem.base.layout else math.nan
            except InputError:
                return math.nan

        value = problem.solved.values[name]
        below = at(value - step)
        above = math.nan if math.isnan(below) else at(value + step)
        return cls(step, (above - below) / 2, above - 2 * here + below)

    @property
    def slope(self) -> float:
        return self.change / self.step

    def is_straight(self, size: float) -> bool:
        return abs(self.bend) <= BEND * abs(self.change) + NOISE * size


def difference(
    problem: Discretised, read: Read, name: str, here: float, size: float
) -> Difference | None:
    """None if no step finds the forms smooth on both sides. `here` is what the base reads.

    A value below one may be a small quantity, or an amplitude that is passing through zero. The
    first step suits the latter, and the next the former.
    """
    value = problem.solved.values[name]

    def tried(step: float) -> Difference | None:
        found = Difference.of(problem, read, name, step, here)
        return found if found.is_straight(size) else None

    step = STEP * max(abs(value), 1)
    if (found := tried(step)) and abs(found.change) < FAINT * size:
        return tried(step * STEP * size / max(abs(found.change), NOISE * size) / SHORTER) or found
    for _ in range(0 if found else TRIES - 1):
        step = min(step / SHORTER, STEP * abs(value) or step / SHORTER**2)
        if found := tried(step):
            break
    return found
