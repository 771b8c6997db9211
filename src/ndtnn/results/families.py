"""Solutions that are many functions: one for each time, or one for each mode."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, ClassVar

import torch

from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import Forcing, combined
from ndtnn.errors import InputError, excerpt
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.trajectory import Trajectory

SUM_TOLERANCE = 1e-12
SLACK = 2e-7  # Relative: a time that was rounded to float32 still counts as the first or the last,
FAR = 1000  # unless the clock reads more than so many spans, where that would hide a real mistake.


@dataclass(frozen=True, eq=False)
class TimeFamily:
    """Its members are times on the problem's own clock, which runs over `interval`.

    The trajectory and the forcing count the time from the interval's start.
    """

    key: ClassVar[str] = "motion"

    trajectory: Trajectory
    forcing: Forcing
    interval: Interval

    @classmethod
    def from_state(cls, state: list[Any]) -> "TimeFamily":
        forcing, named = Forcing.from_state(state[1]), state[2] if len(state) > 2 else {}
        start, stop = named.get("interval", (0.0, forcing.span))
        return cls(Trajectory.from_state(state[0]), forcing, (start, stop))

    def state(self) -> list[Any]:
        return [self.trajectory.state(), self.forcing.state(), {"interval": self.interval}]

    def to(self, device: torch.device) -> "TimeFamily":
        return TimeFamily(self.trajectory.to(device), self.forcing.to(device), self.interval)

    @property
    def default(self) -> float:
        return self._on_the_clock(self.trajectory.end)

    @property
    def times(self) -> list[float]:
        return [
            self.interval[0],
            *(self._on_the_clock(step.stop) for step in self.trajectory.steps),
        ]

    def checked(self, time: Any) -> float:
        try:
            value, start, end = float(time), self.interval[0], self.default
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"t={excerpt(time)}: give one number") from None
        slack = SLACK * min(max(abs(start), abs(end)), FAR * (end - start))
        if not start - slack * bool(start) <= value <= end + slack:
            raise InputError(
                f"the time {value:.12g} is outside the span, which is {start:.12g} to {end:.12g}"
            )
        return min(max(value, start), end)

    def function(self, time: float) -> Piecewise:
        elapsed = self._elapsed(time)  # The trajectory has the initial value whole.
        return self.trajectory.at(elapsed).added(self._lift(elapsed) if elapsed > 0 else None)

    def balance(self, equation: Equation, time: float) -> tuple[Equation, Piecewise]:
        """The steady equation that the member solves: its right-hand side is b − M u′."""
        equation = replace(equation, time=time) if equation.sources else equation
        time = self._elapsed(time)
        rise = self._lift(time, order=1)
        change = self.trajectory.derivative(time).added(rise, 1 / self.forcing.span)
        inertia = equation.weighted(change, SUM_TOLERANCE)
        equation = equation.with_lift(self._lift(time))
        terms = [(-1 / equation.rate, inertia), *self.forcing.at(time)]
        return equation.with_offset(self.trajectory.offset(time)), combined(terms, SUM_TOLERANCE)

    def fluxes(self, time: float) -> list[float]:
        return self.trajectory.fluxes(self._elapsed(time))

    def _lift(self, elapsed: float, order: int = 0) -> Piecewise | None:
        return self.forcing.lift(elapsed / self.forcing.span, order)

    def _on_the_clock(self, elapsed: float) -> float:
        """The final time is as the user wrote it, which start + span may miss by rounding."""
        return self.interval[1] if elapsed >= self.forcing.span else self.interval[0] + elapsed

    def _elapsed(self, time: float) -> float:
        return self.trajectory.end if time >= self.default else time - self.interval[0]


@dataclass(frozen=True, eq=False)
class ModeFamily:
    """Its members are the modes' numbers, from 1."""

    key: ClassVar[str] = "spectrum"
    default: ClassVar[float] = 1

    values: list[float]
    modes: list[Piecewise]

    @classmethod
    def from_state(cls, state: list[Any]) -> "ModeFamily":
        return cls(state[0], [*map(Piecewise.from_state, state[1])])

    def state(self) -> list[Any]:
        return [self.values, [mode.state() for mode in self.modes]]

    def to(self, device: torch.device) -> "ModeFamily":
        return ModeFamily(self.values, [mode.to(device) for mode in self.modes])

    def checked(self, number: Any) -> int:
        count = len(self.modes)
        if not isinstance(number, Integral) or not 1 <= int(number) <= count:
            raise InputError(
                f"there is no mode {excerpt(number)}; this solution has modes 1 to {count}"
            )
        return int(number)

    def function(self, number: float) -> Piecewise:
        return self.modes[int(number) - 1]

    def balance(self, equation: Equation, number: float) -> tuple[Equation, Piecewise]:
        """The steady equation that the member solves: its right-hand side is λ M v."""
        weighted = equation.weighted(self.function(number), SUM_TOLERANCE)
        return equation, weighted.times(self.values[int(number) - 1] / equation.rate)


Family = TimeFamily | ModeFamily
