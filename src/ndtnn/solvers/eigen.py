"""The lowest modes of an equation, refined pass by pass towards a tolerance."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ndtnn.adaptivity.budget import Budget
from ndtnn.clock import NEVER, Deadline
from ndtnn.equations.equation import LEAST_ERROR, Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.equations.spectra import eigenvalue_noise, zero_modes
from ndtnn.formats.base import Convergence, Format
from ndtnn.spaces.landscape import Landscape
from ndtnn.systems.eigenproblem import LowestModes, Scales
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

GUARDS_ERROR = 1e-2
SHARES = Budget(0.5, 0.6)
AHEAD = 3e-3  # A pass aims at this share of the last one's change.
NEAR = 30  # Times the aim: from here on the elements are looked at.
ROUGH = 3e-2
MAX_ROUGH_PASSES = 6
SHAPED = 0.1  # A train that changes less has about the frames that a search needs.
MOST_SEARCHES = 4  # That fail in a row, once all else is done.
# The error e of a mode raises its eigenvalue by e² times the error's own Rayleigh quotient, which
ROUGHNESS = 100  # is up to so many times the block's highest.

NewFormat = Callable[[RightHandSide, float, int], Format]  # From its guide, aim and count.


class Eigenpairs:
    """After each step, `error` estimates the largest relative error of a mode or an eigenvalue.

    The `values` are those of the terms, and so over the equation's stiffness. They are known to be
    the lowest only once `is_searched`.
    """

    def __init__(
        self,
        equation: Equation,
        new_format: NewFormat,
        one: Piecewise,
        count: int,
        tolerance: float,
        random: Random,
        *,
        searches: bool = True,
    ) -> None:
        """`one` is the constant on the equation's cells."""
        self.equation, self.count, self.searches = equation, count, searches
        landscape = Landscape(equation, count, random.fork("landscape"))
        # A well may lift the lowest eigenvalue far above what the equation's scales promise.
        rounding = min(equation.rounding_error, eigenvalue_noise(equation) / landscape.top)
        self.aim = max(tolerance, rounding, LEAST_ERROR)
        self._guards = one.parts[0].cores[0].new_ones(2 + count // 5)
        guide = RightHandSide(equation.weighted(one, self.aim / 100), self.aim / 100)
        self.block = new_format(guide, self.aim, count + len(self._guards))
        self.block.landscape = landscape
        self.scales = Scales(
            equation.gap, eigenvalue_noise(equation), zero_modes(equation), self.aim
        )
        self.interim = self.aim if self.block.is_direct else max(self.aim, GUARDS_ERROR)
        self.convergence = Convergence()
        self.steps, self.error = 0, math.inf
        self.values: list[float] = []
        self.limit: str | None = None
        self.is_searched, self.failed_searches = False, 0

    @property
    def rounding(self) -> float:
        """The relative error that float64 leaves in the least eigenvalue that is not zero.

        Beside one that is zero, those below the noise are of pieces that barely touch: zero too.
        """
        noise, zeros = self.scales.noise, self.scales.zeros
        values = [value for value in self.values[zeros : self.count] if value > noise or not zeros]
        return noise / max(min(values, default=math.inf), noise)

    def step(self, deadline: Deadline = NEVER, *, finish: bool = False) -> None:
        """Rank is not spent on the errors of early passes: these have an `interim` aim.

        A step that must `finish` leaves modes however late it is, though then no estimate.
        """
        budget, seen = (
            Budget(SHARES.truncation * self.interim, SHARES.discretisation * self.aim),
            self.convergence,
        )
        if not self.block.passes:
            rough = Budget(GUARDS_ERROR, math.inf)
            self.block.start_low(LowestModes(1, self._guards[:0], self.scales), rough, deadline)
        is_shaped = self.block.is_direct or (self.steps > 0 and seen.left_over < SHAPED)
        searches = self.searches and is_shaped and not self.is_searched
        random = self.block.random.fork(("scouts", self.steps)) if searches else None
        system = LowestModes(self.count, self._weights(), self.scales, random)
        is_near = self.interim < NEAR * self.aim and (self.steps > 0 or self.equation.dim == 1)
        look = is_near and seen.wants_a_look(budget)
        done = self.block.sweep(system, budget, look, deadline, finish=finish)
        self.steps += 1
        if done or finish:
            self.values = system.values.tolist()
        if done:
            seen.note(done, budget, self.block)
            self._note_search(system, done.change)
            self.error = math.hypot(seen.left_over, seen.unresolved, done.dropped)
            is_spent = self.interim <= self._least_interim() and self.aim < self.error
            is_spent &= self.is_searched or not searches or not system.has_found
            self.limit = seen.limit if is_spent else None
            if self.failed_searches >= MOST_SEARCHES:
                self.limit = "search"
            self.interim = max(self._least_interim(), min(self.interim / 3, AHEAD * done.change))

    def give_up(self) -> None:
        """End a search that has not come `NEAR` enough to see what its elements leave."""
        if math.isinf(self.error):
            self.error = math.hypot(self.convergence.changes[-1], NEAR * self.aim)

    def modes(self) -> list[Piecewise]:
        """Each has norm one in unit coordinates, and no negative integral."""
        weights = self._guards.new_ones(self.block.count).diag()[: self.count]
        found = map(self.block.function, weights)
        return [it.times(math.copysign(1 / it.norm(), sum(it.integrals()))) for it in found]

    def state(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in (*_PROGRESS, *_SEARCH)}
        return plain | {"block": self.block.state(), "convergence": vars(self.convergence)}

    def restore(self, state: dict[str, Any]) -> None:
        self.block.restore(state["block"])
        self.convergence = Convergence(**state["convergence"])
        for name in _PROGRESS:
            setattr(self, name, state[name])
        for name, default in _SEARCH.items():
            setattr(self, name, state.get(name, default))

    def _weights(self) -> Tensor:
        """A guard's eigenvalue may err by its distance from the last mode's, or by the aim."""
        errors = GUARDS_ERROR * self._guards
        if self.values and (top := ROUGHNESS * self.values[-1]) > 0:
            last, *guards = self.values[self.count - 1 :]
            least = self.aim * last + self.scales.noise
            distances = (errors.new_tensor(guards) - last).clamp_min(least)
            errors = errors.minimum((distances / top).sqrt())
        return (self.interim / errors).clamp_max(1)

    def _least_interim(self) -> float:
        """An eigenvalue far below the others needs its mode closer than the aim."""
        values = self.values[self.scales.zeros : self.count]
        if self.block.is_direct or not values or self.values[-1] <= 0:
            return self.aim
        allowed = max(self.aim * values[0], self.scales.noise)
        needed = math.sqrt(allowed / (ROUGHNESS * self.values[-1]))
        # A power of two, so that it stays the same while the eigenvalues settle.
        return min(self.aim, 2.0 ** round(math.log2(needed)))

    def _note_search(self, system: LowestModes, change: float) -> None:
        """A search holds until the block gains a mode, or changes its shape."""
        is_global = system.has_searched and self.block.is_direct
        is_same = not system.has_found and (change < SHAPED or is_global)
        self.is_searched = is_same and (self.is_searched or system.has_searched)
        has_failed = (
            system.random and not self.is_searched and self.convergence.left_over < self.aim
        )
        self.failed_searches = self.failed_searches + 1 if has_failed else 0


def slowest_decay(
    equation: Equation,
    new_format: NewFormat,
    one: Piecewise,
    random: Random,
    deadline: Deadline = NEVER,
) -> float:
    """The lowest eigenvalue of the terms, roughly; 0 if there was no time."""
    rough = Eigenpairs(equation, new_format, one, 1, ROUGH, random, searches=False)
    seen = rough.convergence
    while seen.left_over > ROUGH and rough.steps < MAX_ROUGH_PASSES and not deadline.passed:
        rough.step(deadline)
    return max(rough.values[0], 0.0) if rough.values else 0.0


_PROGRESS = ("steps", "error", "values", "limit", "interim")
_SEARCH = {"is_searched": False, "failed_searches": 0}  # Older checkpoints lack these.
