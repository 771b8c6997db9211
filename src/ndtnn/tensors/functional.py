"""Loads that are measures: trains whose axes have point masses beside their densities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import as_train, change_basis, transfer
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated


@dataclass(frozen=True, eq=False)
class Functional:
    """v ↦ ∫ v dμ, for continuous v. A datum on a face has a point mass across that face.

    μ is the train `density`, to whose m functions on axis i are added the (k, m) `masses[i]` at the
    k `points[i]`. A point at an end of the train's box takes v's limit from inside. `effect` scales
    `as_function` to a load that moves the solution about as much.
    """

    density: Separated
    points: Sequence[Sequence[float]]
    masses: Sequence[Tensor]
    effect: float = 1.0

    @classmethod
    def of(cls, function: Separated) -> "Functional":
        return cls(function, [()] * len(function.bases), [own[:0] for own in function.bases])

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Functional":
        density = Separated.from_state(state["density"])
        return cls(density, state["points"], state["masses"], state["effect"])

    def state(self) -> dict[str, Any]:
        return {
            "density": self.density.state(),
            "points": self.points,
            "masses": self.masses,
            "effect": self.effect,
        }

    def to(self, device: torch.device) -> "Functional":
        masses = [own.to(device) for own in self.masses]
        return replace(self, density=self.density.to(device), masses=masses)

    def times(self, number: float) -> "Functional":
        return replace(self, density=self.density.times(number))

    def against(self, axis: int, tests: AxisFunctions) -> Tensor:
        """(m′, m): one axis's measures of m′ test functions, on the interval that both have."""
        own = AxisFunctions(self.density.grid[axis], self.density.bases[axis])
        lows, highs = zip(own.interval, tests.interval, strict=True)
        if (low := max(lows)) >= (high := min(highs)):
            return own.values.new_zeros(tests.values.shape[1], own.values.shape[1])
        panels = tests.panels.merged(own.panels, (low, high))
        values, x = tests.on(panels), own.values.new_tensor(self.points[axis])
        at_points = panels.interpolate(values, x.clamp(low, high)).T * ((low <= x) & (x <= high))
        return (values.T * panels.weights) @ own.on(panels) + at_points @ self.masses[axis]

    def of_each(self, u: Separated) -> Tensor:
        """(j,), for a train whose last rank is j."""
        overlap = u.cores[0].new_ones(1, 1)
        axes = zip(u.axis_functions, as_train(u.cores), as_train(self.density.cores), strict=True)
        for axis, (tests, core, own) in enumerate(axes):
            overlap = transfer(overlap, core, change_basis(self.against(axis, tests), own))
        return overlap[:, 0] * (u.scale * self.density.scale)

    def __call__(self, u: Piecewise) -> float:
        return sum(float(self.of_each(part)) for part in u.parts)

    def as_function(self) -> Separated:
        """A function with the same details, in which each mass is spread along its axis.

        The shape differs for each point, so that equal and opposite masses do not cancel.
        """
        grid, bases = [], []
        for own, points, masses in zip(
            self.density.axis_functions, self.points, self.masses, strict=True
        ):
            (low, high), panels = own.interval, Panels(own.panels.edges, max(own.panels.order, 3))
            offsets = (panels.nodes[:, None] - masses.new_tensor(points)) / (high - low)
            grid.append(panels)
            bases.append(own.on(panels) + 5**0.5 / (high - low) * (1 - offsets.abs()) ** 2 @ masses)
        return replace(self.density, grid=grid, bases=bases).times(self.effect)
