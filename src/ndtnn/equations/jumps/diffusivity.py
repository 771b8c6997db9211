"""The fitted coefficient of a model's local diffusion, −∇·(a ν ∇u), if it is not one number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ndtnn.equations.interfaces import Interfaces
from ndtnn.equations.terms.differential import Differential, Summand
from ndtnn.problem.domain import Face
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.quadrature import Panels


@dataclass(frozen=True, eq=False)
class Diffusivity:
    """The `entries` of a ν on and above its diagonal, at points of the unit box, by row and column.

    `least` has the least value of each diagonal entry. `isotropic` is the one number that damps the
    longest wave as fast as they do, and stands for a ν in a model's scales. `contrast` is the
    largest ratio within a diagonal entry, and `error` is what the fits leave in a solution.
    """

    entries: tuple[tuple[int, int, Multiplier], ...]
    least: tuple[float, ...]
    isotropic: float
    contrast: float = 1.0
    error: float = 0.0
    interfaces: Interfaces = field(default_factory=Interfaces)  # They are not stored.
    # Nor are the free faces at which ν vanishes, and paths linger.
    sticky_faces: tuple[Face, ...] = ()

    def term(self, extents: Sequence[float], stiffness: float) -> Differential:
        return diffusion_term(self.entries, extents, stiffness)

    def grids(self, axis: int) -> list[Panels]:
        """The panels of the entries that vary along an axis."""
        values = (value for _, _, value in self.entries if axis in value.axes)
        return [*dict.fromkeys(own.function.grid[own.axes.index(axis)] for own in values)]

    @property
    def varies(self) -> bool:
        return any(
            len(own.nodes) > 1 for axis in range(len(self.least)) for own in self.grids(axis)
        )

    def homogeneous(self) -> "Diffusivity":
        """One material, with the `least` values."""
        device = self.entries[0][2].function.device
        entries = ((i, i, Multiplier.constant(nu, i, device)) for i, nu in enumerate(self.least))
        return replace(self, entries=tuple(entries))

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Diffusivity":
        entries = tuple(
            (entry["row"], entry["column"], Multiplier.from_state(entry["value"]))
            for entry in state["entries"]
        )
        return cls(entries, tuple(state["least"]), state["isotropic"], state["contrast"])

    def state(self) -> dict[str, Any]:
        return {
            "entries": [
                {"row": row, "column": column, "value": value.state()}
                for row, column, value in self.entries
            ],
            "least": self.least,
            "isotropic": self.isotropic,
            "contrast": self.contrast,
        }

    def to(self, device: torch.device) -> "Diffusivity":
        moved = ((row, column, value.to(device)) for row, column, value in self.entries)
        return replace(self, entries=tuple(moved))


def diffusion_term(
    entries: Sequence[tuple[int, int, Multiplier]], extents: Sequence[float], stiffness: float
) -> Differential:
    summands = []
    for row, column, value in entries:
        scaled = value.times(1 / (stiffness * extents[row] * extents[column]))
        summands += [Summand(scaled, *axes) for axes in {(row, column), (column, row)}]
    return Differential(summands, len(extents), "laplacian", True)
