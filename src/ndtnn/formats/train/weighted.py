"""A train that is accurate near one point, where one that minimises the energy need not be.

The equation is tested against ρ times the trial functions, with ρ a product of bells around the
point. In bases that are orthonormal under ρ, that is a Galerkin method for ρ^½ A ρ^−½, so the
passes serve as they are, and drop what is small under ρ. That operator is not symmetric, and it is
definite only if the bells are wide enough.
"""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ndtnn.formats.train.growing import GrowingTrain
from ndtnn.spaces.eigenbasis import least_quotient
from ndtnn.spaces.elements import Elements
from ndtnn.spaces.projection import AxisLoad, AxisOperator, ProjectedEquation
from ndtnn.spaces.space import Eigenbasis, Space, Tilt

SPREADS = [0.08 * 1.06**k for k in range(63)]
KEPT = 0.05  # Of the operator's lowest eigenvalue, by the symmetric part of the tilted one.
FLOOR = 0.02  # Under each bell, times d. Without it, far tails would cost most of that eigenvalue.


class Focus(NamedTuple):
    """ρ, in unit coordinates. Each bell has the deviation `spread`."""

    centre: Sequence[float]
    spread: float
    periodic: Sequence[int] = ()

    def bell(self, axis: int, x: Tensor) -> Tensor:
        """Its mean over the axis is about one."""

        def height(x: Tensor) -> Tensor:
            gaps = x - self.centre[axis]
            gaps = (math.pi * gaps).sin() / math.pi if axis in self.periodic else gaps
            return (-((gaps / self.spread) ** 2) / 2).exp() + FLOOR / len(self.centre)

        middles = (torch.arange(64, dtype=x.dtype, device=x.device) + 0.5) / 64
        return height(x) / height(middles).mean()


class FocusedTrain(GrowingTrain):
    """Its errors are relative to the solution's norm under ρ.

    Only the ranks' error is magnified at the centre, so the elements keep to the first tolerance.
    """

    is_in_l2 = False

    def __init__(self, centre: Sequence[float], *arguments: Any) -> None:
        super().__init__(*arguments)
        self.centre = centre

    @property
    def aim(self) -> float:
        return max(self.tolerance, self.equation.rounding_error)

    @property
    def element_aim(self) -> float:
        return self.own_aim * self.first_aim / self.aim

    @cached_property
    def focus(self) -> Focus:
        """The narrowest that leaves the operator definite."""
        space = super()._space(self.mesher.first(self.element_aim))
        least = KEPT * least_quotient(space.projected.operators)
        trials = [Focus(self.centre, it, self.equation.wrapped) for it in (*SPREADS, math.inf)]

        def is_definite(focus: Focus) -> bool:
            return least_quotient(_tilted(space, focus).projected.operators) > least

        return trials[bisect_left(trials[:-1], True, key=is_definite)]

    def _space(self, mesh: Sequence[Elements]) -> Space:
        return _tilted(super()._space(mesh), self.focus)


def _tilted(space: Space, focus: Focus) -> Space:
    found: dict[object, tuple[Eigenbasis, AxisOperator]] = {}  # Axes that are alike share the work.
    axes, operators, loads = [], [], []
    given = zip(space.axes, space.projected.operators, space.projected.loads, strict=True)
    for axis, (modes, operator, load) in enumerate(given):
        if (key := (id(modes), focus.centre[axis], axis in focus.periodic)) not in found:
            found[key] = _tilted_axis(modes, operator, focus.bell(axis, modes.basis.panels.nodes))
        modes, operator = found[key]
        assert modes.tilt
        assert isinstance(load, AxisLoad)
        axes.append(modes)
        operators.append(operator)
        loads.append(load._replace(basis=modes.tilt.forth @ load.basis))
    return Space(axes, ProjectedEquation(operators, loads))


def _tilted_axis(
    modes: Eigenbasis, operator: AxisOperator, bell: Tensor
) -> tuple[Eigenbasis, AxisOperator]:
    basis, weights = modes.basis.values, modes.basis.panels.weights
    left, _, right = torch.linalg.svd(basis * weights.sqrt()[:, None], full_matrices=False)
    frame = left @ right  # The orthonormal functions that are nearest to the modes.
    sizes, vectors = torch.linalg.eigh(frame.T * bell @ frame)
    forth, back = (vectors * sizes**power @ vectors.T for power in (0.5, -0.5))
    tilted = modes._replace(
        basis=replace(modes.basis, values=basis @ back),
        dual=forth @ modes.dual,
        output=modes.output @ back,
        tilt=Tilt(forth, back, operator.matrices),
    )
    # A sweep applies the transposes.
    return tilted, operator._replace(matrices=back @ operator.matrices @ forth)
