"""The space of a train on one mesh: A and, if a system needs it, M, in the axes' eigenbases."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.spaces.projection import AxisLoad, AxisLoads, ProjectedEquation, Projector, tested
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.separated import Separated


class SummandAxis(NamedTuple):
    """One axis of one train of a sum. A single train is a sum of one."""

    eigenbasis: Eigenbasis
    matrices: list[Tensor]  # The blocks of A, and of any M, in that eigenbasis.
    embedding: Tensor | None = None  # (m, m′): it in the sum's basis, unless they are the same.


@dataclass(eq=False)
class TrainSpace:
    """`whole` is the space of the cores. The loads change, so they are tested as they come.

    Each of the `summands` is a subspace that one train of a sum lies in. `axes` has, for each axis,
    what all of them are there.
    """

    whole: Space
    mass: list[AxisOperator] | None
    summands: Sequence[Space]
    axes: list[list[SummandAxis]]
    tests: list[AxisFunctions]  # The test functions of each axis.
    is_symmetric: bool
    _tested: dict[RightHandSide, list[AxisLoad]] = field(default_factory=dict, init=False)

    @classmethod
    def on(
        cls, equation: Equation, features: Sequence[AxisFunctions], needs_mass: bool
    ) -> "TrainSpace":
        whole = Space.spanned_by(
            features, equation, equation.operator_with_voids, no_load(features)
        )
        mass = mass_on(equation, whole) if needs_mass else None
        return cls.single(whole, mass, equation.is_symmetric)

    @classmethod
    def single(
        cls, whole: Space, mass: list[AxisOperator] | None, is_symmetric: bool
    ) -> "TrainSpace":
        axes = [[axis] for axis in summand_axes(whole, mass)]
        return cls(whole, mass, [whole], axes, [axis.basis for axis in whole.axes], is_symmetric)

    @property
    def is_sum(self) -> bool:
        return self.axes[0][0].embedding is not None

    def summand_operators(self, number: int) -> list[list[AxisOperator]]:
        """A and any M on one of the summands."""
        stacks = zip(*(axis[number].matrices for axis in self.axes), strict=True)
        return [
            [axis._replace(matrices=own) for axis, own in zip(operators, matrices, strict=True)]
            for operators, matrices in zip(self._operators, stacks, strict=True)
        ]

    def loaded(self, loads: Sequence[RightHandSide]) -> list[Space]:
        """The space with A and the loads, and then that with any M."""
        known, nothing = self._tested, self.whole.projected.loads
        self._tested = {
            load: known.get(load) or tested(load.whole, self.tests, load.unit_weak)
            for load in loads
        }
        own = [self._tested[load] for load in loads]
        axes = [*map(AxisLoads, zip(*own, strict=True))] if own[1:] else own[0] if own else nothing
        sides = zip(self._operators, (axes, nothing), strict=False)
        return [replace(self.whole, projected=ProjectedEquation(*side)) for side in sides]

    @property
    def _operators(self) -> list[list[AxisOperator]]:
        return [self.whole.projected.operators, *([self.mass] if self.mass else [])]


def no_load(features: Sequence[AxisFunctions]) -> Separated:
    zero = Separated.one([own.panels for own in features]).times(0)
    return replace(zero, cores=[core[None] for core in zero.cores])


def mass_on(equation: Equation, space: Space) -> list[AxisOperator]:
    projector = Projector()

    @cache  # Axes that are alike share their bases.
    def on_axis(blocks: Any, basis: AxisFunctions) -> AxisOperator:
        identity = torch.ones_like(basis.values[0]).diag()
        return projector.axis_operator(blocks, basis, basis).rotated(identity)

    return list(map(on_axis, equation.mass_operator, (axis.basis for axis in space.axes)))


def summand_axes(space: Space, mass: list[AxisOperator] | None) -> list[SummandAxis]:
    sides = [space.projected.operators, *([mass] if mass else [])]
    axes = zip(space.axes, *sides, strict=True)
    return [SummandAxis(basis, [side.matrices for side in own]) for basis, *own in axes]
