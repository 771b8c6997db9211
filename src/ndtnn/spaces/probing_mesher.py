"""A train's elements under an `operator`: each core is solved again on richer ones."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.meshers import Mesher, Solved
from ndtnn.spaces.singular_elements import Excess, SingularElements
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import left_singular

LEFT_BY_A_SOLVE = 2e-3  # Of its change: a surplus below this may be only that.
KEPT = 8  # Of a surplus's functions along its axis, to see where it lies.
SEEN = 0.85  # The share of the error that the richer elements remove.


class _Look(NamedTuple):
    surplus: Excess
    along: float


def combined(looks: Sequence[_Look], weights: Sequence[float]) -> _Look:
    """One axis's looks at several trains, whose norms are these shares of their sum's."""
    pairs = list(zip(looks, weights, strict=True))
    values = torch.cat([weight * it.surplus.content.values for it, weight in pairs], 1)
    surplus = Excess(
        AxisFunctions(looks[0].surplus.content.panels, values),
        math.hypot(*(w * it.surplus.size for it, w in pairs)),
    )
    return _Look(surplus, math.hypot(*(weight * it.along for it, weight in pairs)))


class ProbingMesher(Mesher):
    def __init__(self, equation: Equation, right_hand_side: RightHandSide, aim: float) -> None:
        self.load, self.aim = right_hand_side.whole, aim
        self.elements = SingularElements(equation, [self.load])
        self.bases = self.elements.bases
        self._richer = lru_cache(maxsize=1)(lambda mesh: tuple(self.elements.richer(mesh)))

    def first(self, aim: float) -> list[Elements]:
        return self.elements.first(aim)

    def for_a_small_solution(self, mesh: list[Elements], aim: float, size: float) -> list[Elements]:
        return self.elements.for_a_small_solution(mesh, aim, size)

    def guess(self, space: Space) -> list[Tensor]:
        cores = space.project(rounded(self.load, 0.1 * self.aim))
        return [it.softness[:, None] * core for it, core in zip(space.axes, cores, strict=True)]

    def look(self, solved: Solved, mesh: list[Elements], wanted: bool) -> _Look | None:
        if not wanted:
            return None
        basis, update, along = solved.again(self._richer(tuple(mesh)))
        vectors, values = left_singular(update.transpose(0, 1).flatten(1))
        content = AxisFunctions(basis.panels, basis.values @ (vectors * values)[:, :KEPT])
        return _Look(Excess(content, float(values.norm())), along)

    def review(
        self, mesh: list[Elements], looks: list[Any], size: float, aim: float, noise: float
    ) -> tuple[float, list[Elements]]:
        if looks[0] is None:
            return math.nan, mesh
        squares = sum(max(it.surplus.size**2 - it.along**2, 0) for it in looks)
        error = math.hypot(math.sqrt(squares), sum(it.along for it in looks)) / SEEN
        if aim / 2 < error < LEFT_BY_A_SOLVE * noise:
            return math.nan, mesh
        return error, self.elements.refined(mesh, [it.surplus for it in looks], error, aim)
