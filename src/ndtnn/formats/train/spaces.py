"""The space of a block's train, which on a union is the sum of one train on each patch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.formats.train_sum.patch_spaces import PatchSpaces
from ndtnn.problem.domain import Box
from ndtnn.spaces.projection import (
    AxisLoad,
    AxisLoads,
    AxisOperator,
    ProjectedEquation,
    Projector,
    tested,
)
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated


class PartAxis(NamedTuple):
    """One axis of one train of the sum."""

    modes: Eigenbasis
    matrices: tuple[Tensor, Tensor]  # The links of A and of M, in those modes.
    embedding: Tensor | None  # (m, m′): they in the sum's modes, unless they are the same.


class Spaces:
    """A and M in the modes of one layout. The loads, which change, are tested as they come.

    With `patches`, `space` is that of the bounding box, and each of the `parts` lies within it.
    """

    def __init__(
        self, equation: Equation, features: list[AxisFunctions], patches: Sequence[Box]
    ) -> None:
        nothing = Separated.one([it.panels for it in features]).times(0)
        nothing = replace(nothing, cores=[it[None] for it in nothing.cores])
        if patches:
            assert isinstance(equation, JumpEquation)
            spaces = PatchSpaces(equation, features, nothing)
            self.space, *self.parts = map(spaces.on, [equation.hull, *patches])
            equation = equation.filled
        else:
            self.space = Space.spanned_by(features, equation, equation.operator_with_voids, nothing)
            self.parts = [self.space]
        projector = Projector()

        @cache  # Axes that are alike share their modes.
        def mass(links: Any, basis: AxisFunctions) -> Any:
            operator = projector.links(links, basis, basis)
            return operator.rotated(basis.values.new_ones(basis.values.shape[1]).diag())

        embedding = cache(lambda dual, whole, own: dual @ own.on(whole.panels))

        def part_axis(part: Space, axis: int) -> PartAxis:
            own, whole = part.axes[axis], self.space.axes[axis]
            links = part.projected.operators[axis], mass(equation.mass_operator[axis], own.basis)
            inside = embedding(whole.dual, whole.basis, own.basis) if patches else None
            return PartAxis(own, (links[0].matrices, links[1].matrices), inside)

        self.axes = [[part_axis(it, axis) for it in self.parts] for axis in range(equation.dim)]
        self.bases = [it.basis for it in self.space.axes]
        masses = list(map(mass, equation.mass_operator, self.bases))
        self.mass = replace(
            self.space, projected=ProjectedEquation(masses, self.space.projected.loads)
        )
        self._tested: dict[RightHandSide, list[AxisLoad]] = {}

    def operators(self, part: int) -> tuple[list[AxisOperator], list[AxisOperator]]:
        """A and M on one of the `parts`."""
        axes = zip(self.mass.projected.operators, self.axes, strict=True)
        masses = [whole._replace(matrices=own[part].matrices[1]) for whole, own in axes]
        return self.parts[part].projected.operators, masses

    def loaded(self, loads: Sequence[RightHandSide]) -> Space:
        if not loads:
            return self.space
        known = self._tested
        self._tested = {it: known.get(it) or tested(it.whole, self.bases) for it in loads}
        axes = [AxisLoads(it) for it in zip(*map(self._tested.get, loads), strict=True)]
        return replace(
            self.space, projected=ProjectedEquation(self.space.projected.operators, axes)
        )
