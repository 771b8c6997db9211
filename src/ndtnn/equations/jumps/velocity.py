"""The fitted drift of a model: b·∇u for `advection`, and ∇·(b u) for `transport`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import torch

from ndtnn.equations.terms.differential import Differential, Summand
from ndtnn.tensors.algebra import total
from ndtnn.tensors.multiplier import Multiplier
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated


class Component(NamedTuple):
    """The velocity along one axis, in the problem's own units, at points of the unit box."""

    axis: int
    is_transport: bool
    speed: Multiplier


@dataclass(frozen=True, eq=False)
class Velocity:
    """All the drift parts of an operator. It is false if it has no components.

    `tolerance` is what the components were rounded to. `misfit` is the RMS of |b − its fit|.
    """

    components: tuple[Component, ...] = ()
    tolerance: float = NOISE
    misfit: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.components)

    def speeds(self, axis: int) -> list[Multiplier]:
        """Those of the components along an axis."""
        return self._by_axis.get(axis, [])

    @cached_property
    def _by_axis(self) -> dict[int, list[Multiplier]]:
        found: dict[int, list[Multiplier]] = {}
        for axis, _, speed in self.components:
            found.setdefault(axis, []).append(speed)
        return found

    @cached_property
    def advection(self) -> "Velocity":
        return replace(self, components=tuple(c for c in self.components if not c.is_transport))

    @cached_property
    def transport(self) -> "Velocity":
        return replace(self, components=tuple(c for c in self.components if c.is_transport))

    def sharp_part(self, dim: int) -> list[Separated]:
        """One train with the jumps and kinks of all components, if any may have some."""
        speeds = (own.speed for own in self.components)
        rough = [own for own in speeds if any(len(axis.edges) > 2 for axis in own.function.grid)]
        if not rough:
            return []
        # Equal weights would let the jumps of opposite components cancel.
        trains = [
            replace(own.on_all_axes(dim), scale=math.sqrt(2 + n)) for n, own in enumerate(rough)
        ]
        grid = reduce(common_grid, (train.grid for train in trains))
        return [total([train.on(grid) for train in trains], self.tolerance)]

    def term(self, extents: Sequence[float], stiffness: float) -> Differential:
        """∫ v b·∇u for advection, and −∫ u b·∇v for transport: free faces let nothing out."""
        summands = [
            Summand(speed.times(-1 / (stiffness * extents[axis])), axis, None)
            if is_transport
            else Summand(speed.times(1 / (stiffness * extents[axis])), None, axis)
            for axis, is_transport, speed in self.components
        ]
        return Differential(summands, len(extents), "drift", False, self.tolerance)

    @classmethod
    def from_state(cls, state: Mapping[str, Any] | None) -> "Velocity":
        if not state:
            return cls()
        components = (
            Component(own["axis"], own["is_transport"], Multiplier.from_state(own["speed"]))
            for own in state["components"]
        )
        return cls(tuple(components), state["tolerance"])

    def state(self) -> dict[str, Any]:
        components = [own._asdict() | {"speed": own.speed.state()} for own in self.components]
        return {"components": components, "tolerance": self.tolerance}

    def to(self, device: torch.device) -> "Velocity":
        moved = (own._replace(speed=own.speed.to(device)) for own in self.components)
        return replace(self, components=tuple(moved))
