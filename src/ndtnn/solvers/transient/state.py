"""The solution at the end of the last accepted step."""

from dataclasses import dataclass, replace
from typing import Any

from ndtnn.equations.forcing import Forcing
from ndtnn.tensors.piecewise import Piecewise

SMALLEST = 1e-290  # A smaller amplitude is zero: its last digits would underflow.
LARGEST = 1e270  # One more step of growth may overflow.


@dataclass(frozen=True)
class State:
    """u = amplitude · shape + offset + lift. Times and rates are in units of the span.

    The shape has an L² norm of one, so u may decay by hundreds of orders and keep its digits.
    """

    time: float
    shape: Piecewise
    amplitude: float
    offset: float
    norm: float  # Of u, in L².
    peak_amplitude: float  # The largest so far.
    slowest_rate: float  # Every error decays at least at this rate, or grows if it is negative.
    decay_rate: float = 0.0  # The shape's Rayleigh quotient: how fast it would decay if unforced.
    observed_rate: float = 0.0  # How fast the norm fell over the last step; negative if it grew.
    e_foldings: float = 0.0  # So far, of the rates whose errors the solution remembers.
    floor: float = 0.0  # Errors are relative to this, if the norm is smaller.
    layer_norm: float = 0.0  # About the norm after the initial layer; 0 if it is unknown.
    extinct: float = 0.0  # The floor of a solution that a source takes to zero in a finite time.
    growth: float = 0.0  # These two are the last step's `Stability`, under sources in u.
    stiffness: float = 0.0
    layer_error: float = 0.0  # What the elements have missed in an initial layer, at its end.
    lift: Piecewise | None = None  # It is not saved, since the forcing has it.

    @classmethod
    def initial(cls, u: Piecewise, forcing: Forcing, slowest_rate: float) -> "State":
        offset, lift = forcing.initial_offset, forcing.lift(0)
        amplitude, shape = normalised(u.plus(-offset).added(lift, -1))
        return cls(0.0, shape, amplitude, offset, u.norm(), amplitude, slowest_rate, lift=lift)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "State":
        numbers = {key: state[key] for key in _SAVED if key in state}
        return cls(shape=Piecewise.from_state(state["shape"]), **numbers)

    def state(self) -> dict[str, Any]:
        return {"shape": self.shape.state()} | {key: getattr(self, key) for key in _SAVED}

    def function(self) -> Piecewise:
        return self.shape.times(self.amplitude).plus(self.offset).added(self.lift)

    def moved_to(
        self, time: float, shape: Piecewise, amplitude: float, offset: float, lift: Piecewise | None
    ) -> "State":
        """The state with a new solution, and with the rates as they were."""
        amplitude = amplitude if amplitude > SMALLEST else 0.0
        moved = replace(self, time=time, shape=shape, amplitude=amplitude, offset=offset, lift=lift)
        norm = moved.function().norm() if offset or lift else amplitude
        return replace(moved, norm=norm, peak_amplitude=max(self.peak_amplitude, amplitude))


_SAVED = (
    *("time", "amplitude", "offset", "norm", "peak_amplitude", "floor", "layer_norm"),
    *("slowest_rate", "decay_rate", "observed_rate", "e_foldings"),
    *("extinct", "growth", "stiffness", "layer_error"),
)


def normalised(u: Piecewise) -> tuple[float, Piecewise]:
    """The L² norm, and u divided by it."""
    norm = u.norm()
    return norm, u.times(1 / norm) if norm else u
