"""Data on the faces of a Laplacian as functionals, and the coefficient of its Robin faces."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ndtnn.equations.coefficient_errors import Range
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.problem.domain import Box, Domain
from ndtnn.problem.roles import Role
from ndtnn.surrogates.surrogate import Surrogate
from ndtnn.tensors.functional import Functional


def over_faces(domain: Domain, surrogate: Surrogate) -> Functional:
    """v ↦ ∫_Γ p v dS over the bounding box's volume, for a fit p and v in unit coordinates."""
    region, box = surrogate.region, domain.unit_box(surrogate.region.box)
    points = [[box[axis][side > 0] for side in region.sides(axis)] for axis in range(domain.dim)]
    masses = [own.ends / extent for own, extent in zip(surrogate.axes, domain.extents, strict=True)]
    return Functional(in_unit_coordinates(domain, surrogate), points, masses)


@dataclass(frozen=True, eq=False)
class Transfers:
    """β on each region of Robin faces where it is not zero, in the problem's own units.

    `error` is the relative error that the fits leave in a solution.
    """

    rates: Sequence[Functional] = ()
    sizes: Sequence[float] = ()  # The root mean square of each.
    error: float = 0.0

    @classmethod
    def of(cls, domain: Domain, loads: Sequence[Load], known: Range) -> "Transfers":
        """A fit's error counts where β is least."""
        fits = [load.fit for load in loads if load.role is Role.ROBIN and not load.is_zero]
        error = max(
            (fit.error * max(1, fit.size / (known.least + known.floor)) for fit in fits),
            default=0.0,
        )
        rates = [over_faces(domain, fit.surrogate) for fit in fits]
        return cls(rates, [fit.size for fit in fits], error)

    @classmethod
    def from_state(cls, state: Mapping[str, Any] | None) -> "Transfers":
        if not state:
            return cls()
        return cls([*map(Functional.from_state, state["rates"])], state["sizes"])

    def state(self) -> dict[str, Any]:
        return {"rates": [rate.state() for rate in self.rates], "sizes": self.sizes}

    def to(self, device: torch.device) -> "Transfers":
        return replace(self, rates=[rate.to(device) for rate in self.rates])

    def __bool__(self) -> bool:
        return bool(self.rates)

    def above(self, least: float) -> dict[tuple[Box, int, int], float]:
        """The size of β where it is larger than this, by a face's unit host, axis and side."""
        return {
            (rate.density.box, axis, 1 if x == rate.density.box[axis][1] else -1): size
            for rate, size in zip(self.rates, self.sizes, strict=True)
            for axis, points in enumerate(rate.points if size > least else ())
            for x in points
        }

    def faces(self) -> Iterator[tuple[Box, list[int], float]]:
        """Each region's unit box, the axis of each of its faces, and the size of β there."""
        for rate, size in zip(self.rates, self.sizes, strict=True):
            yield rate.density.box, [i for i, own in enumerate(rate.points) for _ in own], size
