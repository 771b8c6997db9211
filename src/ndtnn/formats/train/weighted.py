"""A weighted Petrov–Galerkin method, for a train that is accurate near one point.

The equation is tested against ρ times the trial functions, with ρ a product of Gaussians around the
point. In bases that are orthonormal under ρ, that is a Galerkin method for ρ^½ A ρ^−½. So sweeps
serve as they are, and drop what is small under ρ. That operator is not symmetric, and it is
definite only if the Gaussians are wide enough.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ndtnn.formats.train.train_space import SummandAxis, TrainSpace
from ndtnn.spaces.eigenbasis import least_quotient
from ndtnn.spaces.projection import ProjectedEquation
from ndtnn.spaces.space import Eigenbasis, Space
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.quadrature import Panels

SPREADS = [0.08 * 1.06**k for k in range(63)]
KEPT = 0.05  # Of A's lowest eigenvalue, by the symmetric part of the weighted operator.
FLOOR = 0.02  # Under each Gaussian, times d. Without it, far tails would cost most of that.


class Weight(ABC):
    """ρ, in unit coordinates: a product of one factor for each axis."""

    @property
    def magnification(self) -> float:
        """How many times less than the tolerance allows a train's bonds should drop."""
        return 1.0

    @abstractmethod
    def along(self, axis: int) -> Hashable:
        """All that an axis's factor depends on."""

    @abstractmethod
    def factor(self, axis: int, x: Tensor) -> Tensor:
        """Its mean over the axis is about one."""

    def on(self, axis: int, panels: Panels) -> Tensor:
        """The factor as the panels' quadrature takes it: a `Density`."""
        return self.factor(axis, panels.nodes)

    def applied_to(self, space: TrainSpace) -> TrainSpace:
        """The summands keep their matrices, since the preconditioner works without the weight."""
        found: dict[object, tuple[Eigenbasis, AxisFunctions, list[AxisOperator]]] = {}
        axes, sides = [], zip(*space.summand_operators(0), strict=True)
        for axis, (plain, operators) in enumerate(zip(space.whole.axes, sides, strict=True)):
            # Axes that are alike share the work.
            if (key := (id(plain), self.along(axis))) not in found:
                found[key] = _weighted(plain, operators, self.on(axis, plain.basis.panels))
            axes.append(found[key])
        bases, tests, weighted = map(list, zip(*axes, strict=True))
        stiff, *mass = map(list, zip(*weighted, strict=True))
        whole = Space(bases, ProjectedEquation(stiff, space.whole.projected.loads))
        pairs = zip(bases, space.axes, strict=True)
        summands = [[SummandAxis(basis, own[0].matrices)] for basis, own in pairs]
        return TrainSpace(whole, mass[0] if mass else None, [whole], summands, tests, False)


@dataclass(frozen=True, eq=False)
class PointWeight(Weight):
    """For a steady probe. Each of its Gaussians has the deviation `spread`."""

    centre: Sequence[float]
    spread: float
    periodic: Sequence[int] = ()

    @classmethod
    def narrowest(
        cls, space: TrainSpace, centre: Sequence[float], periodic: Sequence[int]
    ) -> "PointWeight":
        """The narrowest that leaves the operator definite."""
        least = KEPT * least_quotient(space.whole.projected.operators)
        trials = [cls(centre, spread, periodic) for spread in (*SPREADS, math.inf)]

        def is_definite(weight: PointWeight) -> bool:
            return least_quotient(weight.applied_to(space).whole.projected.operators) > least

        return trials[bisect_left(trials[:-1], True, key=is_definite)]

    def along(self, axis: int) -> Hashable:
        return self.centre[axis], axis in self.periodic

    def factor(self, axis: int, x: Tensor) -> Tensor:
        def height(x: Tensor) -> Tensor:
            gaps = x - self.centre[axis]
            gaps = (math.pi * gaps).sin() / math.pi if axis in self.periodic else gaps
            return (-((gaps / self.spread) ** 2) / 2).exp() + FLOOR / len(self.centre)

        middles = (torch.arange(64, dtype=x.dtype, device=x.device) + 0.5) / 64
        return height(x) / height(middles).mean()


def _weighted(
    plain: Eigenbasis, operators: Sequence[AxisOperator], weight: Tensor
) -> tuple[Eigenbasis, AxisFunctions, list[AxisOperator]]:
    """One axis's trial basis, its test functions, and the operators between them."""
    values, weights = plain.basis.values, plain.basis.panels.weights
    left, _, right = torch.linalg.svd(values * weights.sqrt()[:, None], full_matrices=False)
    frame = left @ right  # The orthonormal functions that are nearest to the eigenfunctions.
    sizes, vectors = torch.linalg.eigh(frame.T * weight @ frame)
    forth, back = (vectors * sizes**power @ vectors.T for power in (0.5, -0.5))
    trials = plain._replace(
        basis=replace(plain.basis, values=values @ back),
        dual=forth @ plain.dual,
        output=plain.output @ back,
        roots=(forth, back),
    )
    between = [own._replace(matrices=forth @ own.matrices @ back) for own in operators]
    return trials, replace(plain.basis, values=values @ forth), between
