"""The capacity c(x), by which the mass term is multiplied."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch

from ndtnn.equations.terms.coefficient import FittedCoefficient, OnTests, wrapping
from ndtnn.equations.terms.term import Coupling, Factor, MassTerm, multiplication_by
from ndtnn.problem.domain import Box
from ndtnn.tensors.algebra import pointwise_product, rounded
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval


@dataclass(frozen=True, eq=False)
class Capacity:
    """c = `peak`, times `shape` if it varies.

    The shape is at most one, so no rate of decay is below that of the uniform capacity `peak`.
    """

    peak: float = 1.0
    shape: Piecewise | None = None
    contrast: float = 1.0  # `peak` over the least c.
    error: float = 0.0  # Of the shape's fit, relative to its value at each point.

    def times(self, mass: MassTerm) -> MassTerm:
        """The shape times a model's own mass term."""
        return VaryingMass(mass, FittedCoefficient(self.shape)) if self.shape else mass

    @classmethod
    def from_state(cls, state: Mapping[str, Any] | None) -> "Capacity":
        if not state:
            return cls()
        return cls(state["peak"], state["shape"] and Piecewise.from_state(state["shape"]))

    def state(self) -> dict[str, Any]:
        return {"peak": self.peak, "shape": self.shape and self.shape.state()}

    def to(self, device: torch.device) -> "Capacity":
        return replace(self, shape=self.shape.to(device)) if self.shape else self


@dataclass(frozen=True)
class VaryingMass:
    """M u = shape · (`plain` u), where each coupling of `plain` is one product of factors."""

    plain: MassTerm
    shape: FittedCoefficient

    name = "mass"
    symmetric = True

    def couplings(self, boxes: Sequence[Box]) -> Iterator[Coupling]:
        for test, source, operator in self.plain.couplings(boxes):
            factors = [blocks[0].factors[0][1] for blocks in operator]
            shaped = multiplication_by(self.shape.on(boxes[test]), wrapping(OnTests, factors))
            yield Coupling(test, source, shaped)

    def factor(self, axis: int, test: Interval) -> Factor:
        return self.plain.factor(axis, test)

    def times(self, u: Piecewise, tolerance: float) -> Piecewise:
        parts = []
        for part in self.plain.times(u, tolerance).parts:
            if (value := self.shape.uniform_value(part.box)) is None:
                parts.append(rounded(pointwise_product(self.shape.on(part.box), part), tolerance))
            else:
                parts.append(part.times(value))
        return Piecewise(parts)
