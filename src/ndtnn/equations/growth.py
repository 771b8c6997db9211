"""A reaction below zero: how far it lowers the spectrum, and how near zero that then comes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ndtnn.equations.terms.term import Coupling, Term
from ndtnn.problem.domain import Box

FLAT = 10  # Past this magnification, the energy hides a digit of the error in the softest mode.


class Resonance(NamedTuple):
    """What has been measured of the eigenvalue nearest zero, where a reaction is negative.

    That eigenvalue is a difference of two larger numbers, and so `magnification` times as sensitive
    as they are to the fits of the operator.
    """

    magnification: float = 1.0
    distance: float | None = None  # From zero, in the problem's own units, if it is steady.
    is_definite: bool = True  # Whether the energy has a minimum.

    @property
    def defeats_descent(self) -> bool:
        """Whether the energy has no minimum, or one so flat that a TNN would hardly find it."""
        return not self.is_definite or self.magnification > FLAT


@dataclass(frozen=True)
class Shift:
    """`rate` times a mass term, which raises every eigenvalue by that rate."""

    rate: float
    mass: Term

    name = "shift"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        return (coupling.times(self.rate) for coupling in self.mass.couplings(boxes))
