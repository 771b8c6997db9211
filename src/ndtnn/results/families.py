"""Solutions that are many functions: one for each time, or one for each mode."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar

import torch

from ndtnn.equations.equation import Equation
from ndtnn.equations.forcing import Forcing, combined
from ndtnn.errors import InputError, excerpt
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.trajectory import Trajectory

SUM_TOLERANCE = 1e-12
SLACK = 2e-7  # Of the span: a time that was rounded to float32 still counts as the last.


@dataclass(frozen=True, eq=False)
class TimeFamily:
    """Its members are times."""

    key: ClassVar[str] = "motion"

    trajectory: Trajectory
    forcing: Forcing

    @classmethod
    def from_state(cls, state: list[Any]) -> "TimeFamily":
        return cls(Trajectory.from_state(state[0]), Forcing.from_state(state[1]))

    def state(self) -> list[Any]:
        return [self.trajectory.state(), self.forcing.state()]

    def to(self, device: torch.device) -> "TimeFamily":
        return TimeFamily(self.trajectory.to(device), self.forcing.to(device))

    @property
    def default(self) -> float:
        return self.trajectory.end

    @property
    def times(self) -> list[float]:
        return [0.0, *(step.stop for step in self.trajectory.steps)]

    def checked(self, time: Any) -> float:
        try:
            value, end = float(time), self.trajectory.end
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"t={excerpt(time)}: give one number") from None
        if not 0 <= value <= end * (1 + SLACK):
            raise InputError(f"the time {value:g} is outside the span, which is 0 to {end:g}")
        return min(value, end)

    def function(self, time: float) -> Piecewise:
        return self.trajectory.at(time)

    def balance(self, equation: Equation, time: float) -> tuple[Equation, Piecewise]:
        """The steady equation that the member solves: its right-hand side is b − M u′."""
        inertia = equation.weighted(self.trajectory.derivative(time), SUM_TOLERANCE)
        terms = [(-1 / equation.stiffness, inertia), *self.forcing.at(time)]
        return equation.with_offset(self.trajectory.offset(time)), combined(terms, SUM_TOLERANCE)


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
        return equation, weighted.times(self.values[int(number) - 1] / equation.stiffness)


Family = TimeFamily | ModeFamily
