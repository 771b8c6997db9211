"""What a source that depends on u offers at given points: its values and its slopes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from ndtnn.problem.data import Datum

Points = Callable[[], Tensor]  # (Q, d). In many dimensions they cost more than the values do.


class Sampled(ABC):
    """A pointwise function at K times and Q points. Each variable broadcasts to (K, Q)."""

    @abstractmethod
    def __call__(self, variables: Sequence[Tensor]) -> Tensor:
        """Its values, which are not finite where the variables leave its domain."""

    @abstractmethod
    def slopes(self, variables: Sequence[Tensor], values: Tensor) -> dict[int, Tensor]:
        """Its derivative in each variable that it uses, given its own `values`."""


class Pointwise(ABC):
    @property
    def has_kinks(self) -> bool:
        """Whether it may fail to be smooth in its variables."""
        return True

    @property
    def has_jumps(self) -> bool:
        """Whether it is known to jump in its variables."""
        return False

    @property
    def may_have_poles(self) -> bool:
        return True

    def mixed_parts(self, name: str) -> Iterator[Datum]:
        """Guesses at the peaks in x that `coefficients` miss. They need not be finite."""
        return iter(())

    @abstractmethod
    def at(self, points: Points, times: Tensor) -> Sampled: ...

    @abstractmethod
    def coefficients(self, name: str) -> Iterator[Datum]:
        """Functions of x and t alone that have all its peaks and jumps in those."""

    def state(self) -> dict[str, Any] | None:
        """None for a Python function, whose code a file cannot hold."""
        return None
