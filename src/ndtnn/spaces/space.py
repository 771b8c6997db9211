"""The span of each axis's features, in a basis that makes the local solves cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Continuity, Equation
from ndtnn.equations.terms.term import Operator
from ndtnn.spaces.eigenbasis import axis_operators, eigenbasis_of, smoothest
from ndtnn.spaces.frames import Frame, frame_of
from ndtnn.spaces.projection import AxisOperator, ProjectedEquation, Projector, tested
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.separated import Separated


class Tilt(NamedTuple):
    """How functions that are orthonormal under another weight stand to the modes."""

    forth: Tensor  # (m, m): coefficients of the modes -> theirs
    back: Tensor
    matrices: Tensor  # The axis's operator in the modes.


class Eigenbasis(NamedTuple):
    """On each piece of an axis: the modes of that axis's own operator, smoothest first.

    They are orthonormal under the kernel's weight w, so on one box with Neumann faces they
    diagonalise the axis exactly.
    """

    basis: AxisFunctions
    dual: Tensor  # (m, n): node values -> the coefficients of their L² projection
    output: Tensor  # (features, m): coefficients -> those of the features
    pieces: list[slice]
    stiffness: Tensor  # (m,): each mode's eigenvalue
    softness: Tensor  # (m,): about what a load in each mode adds to a solution
    tilt: Tilt | None = None  # If the functions are not the modes themselves.

    def embedded(self, poorer: "Eigenbasis", core: Tensor) -> Tensor:
        """A core in other modes, whose span these hold."""
        return change_basis(self.dual @ poorer.basis.on(self.basis.panels), core)


@dataclass(frozen=True, eq=False)
class Space:
    """The equation in the modes. No sweep touches a quadrature again."""

    axes: list[Eigenbasis]
    projected: ProjectedEquation

    @classmethod
    @torch.no_grad()
    def spanned_by(
        cls,
        features: Sequence[AxisFunctions],
        equation: Equation,
        tt_operator: Operator,
        load: Separated,
    ) -> "Space":
        """Each feature is zero outside one piece. Axes with the same features share the work."""
        projector, framed, continuity = Projector(), cache(frame_of), equation.continuity
        frames = [
            framed(it, tuple(equation.pieces(i)), continuity) for i, it in enumerate(features)
        ]
        bases = [frame.basis for frame in frames]
        operators = [
            projector.links(links, it, it) for links, it in zip(tt_operator, bases, strict=True)
        ]
        weights = [projector.factor(equation.weight(i), it, it) for i, it in enumerate(bases)]
        profiles = [frame.dual @ smoothest(frame.basis, continuity) for frame in frames]
        return cls.of(frames, operators, weights, profiles, continuity, load)

    @classmethod
    def of(
        cls,
        frames: Sequence[Frame],
        operators: Sequence[AxisOperator],
        weights: Sequence[Tensor],
        profiles: Sequence[Tensor],
        continuity: Continuity,
        load: Separated,
    ) -> "Space":
        """From matrices in the frames, and the coefficients of each frame's smoothest function."""
        own = axis_operators(operators, profiles, weights)
        found: dict[tuple[int, int], tuple[Eigenbasis, AxisOperator]] = {}
        for frame, operator, weight, matrix in zip(frames, operators, weights, own, strict=True):
            if (key := (id(operator), id(weight))) not in found:
                found[key] = _modes(frame, operator, weight, matrix, continuity)
        pairs = [found[id(a), id(b)] for a, b in zip(operators, weights, strict=True)]
        axes = [modes for modes, _ in pairs]
        return cls(
            axes,
            ProjectedEquation([it for _, it in pairs], tested(load, [it.basis for it in axes])),
        )

    def function(self, cores: list[Tensor]) -> Separated:
        bases = [modes.basis for modes in self.axes]
        return Separated([it.panels for it in bases], [it.values for it in bases], cores).thinned()

    def project(self, u: Separated) -> list[Tensor]:
        """The cores of a function near u in the space."""
        first, *rest = (
            change_basis(modes.dual @ lines.on(modes.basis.panels), core)
            for modes, lines, core in zip(self.axes, u.lines, u.cores, strict=True)
        )
        return [u.scale * first, *rest]

    def state(self) -> list[Tensor]:
        """What saved cores need beside them: another machine finds other signs for the modes."""
        return [modes.basis.values for modes in self.axes]

    def adopted(
        self, cores: list[Tensor], state: list[Tensor], *, turned: bool = False
    ) -> list[Tensor]:
        """Saved cores in these modes. If they are `turned`, the last axis comes first."""
        axes = list(zip(self.axes, state, strict=True))[:: -1 if turned else 1]
        return [
            core if modes.basis.values.equal(saved) else change_basis(modes.dual @ saved, core)
            for (modes, saved), core in zip(axes, cores, strict=True)
        ]

    def missed(self, contents: Sequence[AxisFunctions]) -> float:
        """The relative part of a function that lies outside the space, from its `axis_content`."""
        squares = []
        for modes, content in zip(self.axes, contents, strict=True):
            values = content.on(modes.basis.panels)
            rest = values - modes.basis.values @ (modes.dual @ values)
            squares.append((modes.basis.panels.weights @ rest.square()).sum())
        return float(torch.stack(squares).sum().sqrt())

    def output_layers(self, cores: list[Tensor]) -> list[Tensor]:
        return [change_basis(it.output, core) for it, core in zip(self.axes, cores, strict=True)]


def _modes(
    frame: Frame, operator: AxisOperator, weight: Tensor, matrix: Tensor, continuity: Continuity
) -> tuple[Eigenbasis, AxisOperator]:
    """Solve matrix v = λ weight v on each piece."""
    pairs = [eigenbasis_of(matrix[it, it], weight[it, it], continuity) for it in frame.pieces]
    rotation, basis = torch.block_diag(*(vectors for _, vectors in pairs)), frame.basis
    stiffness = torch.cat([values for values, _ in pairs])
    modes = Eigenbasis(
        replace(basis, values=basis.values @ rotation),
        rotation.T @ weight @ frame.dual,
        frame.output @ rotation,
        frame.pieces,
        stiffness,
        torch.ones_like(stiffness) if continuity is Continuity.NONE else 2 / (1 + stiffness),
    )
    return modes, operator.rotated(rotation)
