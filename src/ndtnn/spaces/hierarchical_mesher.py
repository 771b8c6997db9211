"""A train's elements for singular solutions, from a hierarchical error indicator.

Each core is solved again on a richer mesh. The difference, or *surplus*, shows where the error is.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.elements import Elements, halved
from ndtnn.spaces.landscape import Landscape
from ndtnn.spaces.meshers import Mesher, SolvedCore
from ndtnn.spaces.singular_elements import AxisSurplus, SingularElements
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import left_singular
from ndtnn.tensors.memory import weakly

LEFT_BY_A_SOLVE = 2e-3  # A local solve leaves this share of its change as iteration error.
KEPT = 8  # So many of a surplus's singular functions show where along its axis it lies.


class Indicator(NamedTuple):
    surplus: AxisSurplus
    along: float


def indicator_on(solved: SolvedCore, richer: tuple[Elements, ...]) -> Indicator:
    basis, update, along = solved.surplus_on(richer)
    vectors, values = left_singular(update.transpose(0, 1).flatten(1))
    content = AxisFunctions(basis.panels, basis.values @ (vectors * values)[:, :KEPT])
    return Indicator(AxisSurplus(content, float(values.norm())), along)


def total_error(indicators: Sequence[Indicator]) -> float:
    """The axes' surpluses add in squares, but for their components along the solution."""
    squares = sum(max(own.surplus.size**2 - own.along**2, 0) for own in indicators)
    return math.hypot(math.sqrt(squares), sum(own.along for own in indicators))


def combined(indicators: Sequence[Indicator], weights: Sequence[float]) -> Indicator:
    """One axis's indicators for several trains, whose norms are these shares of their sum's."""
    pairs = list(zip(indicators, weights, strict=True))
    values = torch.cat(
        [weight * indicator.surplus.content.values for indicator, weight in pairs], 1
    )
    surplus = AxisSurplus(
        AxisFunctions(indicators[0].surplus.content.panels, values),
        math.hypot(*(w * indicator.surplus.size for indicator, w in pairs)),
    )
    return Indicator(
        surplus, math.hypot(*(weight * indicator.along for indicator, weight in pairs))
    )


class HierarchicalMesher(Mesher):
    def __init__(
        self,
        equation: Equation,
        right_hand_side: RightHandSide,
        tolerance: float,
        landscape: Landscape | None = None,
    ) -> None:
        self.load, self.tolerance = right_hand_side.outline.whole, tolerance
        self.elements = SingularElements(equation, [self.load], landscape)
        self.bases = self.elements.bases
        self._richer = lru_cache(maxsize=1)(weakly(self._richer_than))

    def _richer_than(self, mesh: Sequence[Elements]) -> tuple[Elements, ...]:
        """Across a kink in u, two quadratures that are much alike often agree by chance."""
        richer = self.elements.richer(mesh)
        return tuple(map(halved, richer) if self.elements.equation.has_kinks else richer)

    def first(self, tolerance: float) -> list[Elements]:
        return self.elements.first(tolerance)

    def for_a_small_solution(
        self, mesh: list[Elements], tolerance: float, size: float
    ) -> list[Elements]:
        return self.elements.for_a_small_solution(mesh, tolerance, size)

    def guess(self, space: Space) -> list[Tensor]:
        cores = space.project(rounded(self.load, 0.1 * self.tolerance))
        return [
            eigenbasis.softness[:, None] * core
            for eigenbasis, core in zip(space.axes, cores, strict=True)
        ]

    def indicator(self, solved: SolvedCore, mesh: list[Elements], wanted: bool) -> Indicator | None:
        return indicator_on(solved, self._richer(tuple(mesh))) if wanted else None

    def review(
        self,
        mesh: list[Elements],
        indicators: list[Any],
        size: float,
        tolerance: float,
        noise: float,
    ) -> tuple[float, list[Elements]]:
        if indicators[0] is None:
            return math.nan, mesh
        error = total_error(indicators) / self.elements.seen
        if tolerance / 2 < error < LEFT_BY_A_SOLVE * noise:
            return math.nan, mesh
        return error, self.elements.refined(
            mesh, [indicator.surplus for indicator in indicators], error, tolerance
        )
