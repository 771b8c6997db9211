"""The span of each axis's features, in a basis that makes the local solves cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.term import Factor, Operator
from ndtnn.problem.boundary import Ends
from ndtnn.spaces.eigenbasis import axis_operators, eigenbasis_of, smoothest
from ndtnn.spaces.frames import Frame, frame_of
from ndtnn.spaces.projection import ProjectedEquation, Projector, tested
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.reuse import reused
from ndtnn.tensors.separated import Separated


class Eigenbasis(NamedTuple):
    """On each piece of an axis: the eigenfunctions of that axis's own operator, smoothest first.

    They are orthonormal under the kernel's weight w, so on one box with Neumann faces they
    diagonalise the axis exactly.
    """

    basis: AxisFunctions
    dual: Tensor  # (m, n): node values -> the coefficients of their L² projection
    output: Tensor  # (features, m): coefficients -> those of the features
    pieces: list[slice]
    stiffness: Tensor  # (m,): the eigenvalues
    softness: Tensor  # (m,): about what a load in each function adds to a solution
    frame: AxisFunctions  # The same span, in functions that each lie on one or two elements.
    # Under a weight ρ, the basis is the eigenfunctions times ρ^−½. These are ρ^½ and ρ^−½, (m, m).
    roots: tuple[Tensor, Tensor] | None = None

    def embedded(self, poorer: "Eigenbasis", core: Tensor) -> Tensor:
        """A core in another basis, whose span this one holds."""
        return change_basis(self.dual @ poorer.basis.on(self.basis.panels), core)


@dataclass(frozen=True, eq=False)
class Space:
    """The equation in the eigenbases. No sweep touches a quadrature again."""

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
        part = None if equation.is_symmetric else equation.symmetric_part.operator_with_voids
        axes = range(equation.dim)
        pieces, ends = [tuple(equation.pieces(i)) for i in axes], [*map(equation.ends, axes)]
        weights = [*map(equation.weight, axes)]
        return _spanned(features, pieces, ends, weights, tt_operator, part, load)

    @classmethod
    def of(
        cls,
        frames: Sequence[Frame],
        operators: Sequence[AxisOperator],
        grams: Sequence[Tensor],
        matrices: Sequence[Tensor],
        is_continuous: bool,
        load: Separated,
    ) -> "Space":
        """From each axis's operator in its frame, and the pencil that gives its eigenbasis."""
        found: dict[tuple[int, int], tuple[Eigenbasis, AxisOperator]] = {}
        axes, rotated = [], []
        for frame, operator, gram, matrix in zip(frames, operators, grams, matrices, strict=True):
            if (key := (id(operator), id(gram))) not in found:
                found[key] = _in_eigenbasis(frame, operator, gram, matrix, is_continuous)
            axes.append(found[key][0])
            rotated.append(found[key][1])
        return cls(axes, ProjectedEquation(rotated, tested(load, [axis.basis for axis in axes])))

    def function(self, cores: list[Tensor]) -> Separated:
        bases = [eigenbasis.basis for eigenbasis in self.axes]
        return Separated(
            [own.panels for own in bases], [own.values for own in bases], cores
        ).thinned()

    def project(self, u: Separated) -> list[Tensor]:
        """The cores of a function near u in the space."""
        first, *rest = (
            change_basis(eigenbasis.dual @ functions.on(eigenbasis.basis.panels), core)
            for eigenbasis, functions, core in zip(
                self.axes, u.axis_functions, u.cores, strict=True
            )
        )
        return [u.scale * first, *rest]

    def state(self) -> list[Tensor]:
        """What saved cores need beside them: another machine finds other signs for eigenvectors."""
        return [eigenbasis.basis.values for eigenbasis in self.axes]

    def adopted(
        self, cores: list[Tensor], state: list[Tensor], *, turned: bool = False
    ) -> list[Tensor]:
        """Saved cores in these bases. If they are `turned`, the last axis comes first."""
        axes = list(zip(self.axes, state, strict=True))[:: -1 if turned else 1]
        return [
            core
            if eigenbasis.basis.values.equal(saved)
            else change_basis(eigenbasis.dual @ saved, core)
            for (eigenbasis, saved), core in zip(axes, cores, strict=True)
        ]

    def missed(self, contents: Sequence[AxisFunctions]) -> float:
        """The relative part of a function that lies outside the space, from its `axis_content`."""
        squares = []
        for eigenbasis, content in zip(self.axes, contents, strict=True):
            values = content.on(eigenbasis.basis.panels)
            rest = values - eigenbasis.basis.values @ (eigenbasis.dual @ values)
            squares.append((eigenbasis.basis.panels.weights @ rest.square()).sum())
        return float(torch.stack(squares).sum().sqrt())

    def output_layers(self, cores: list[Tensor]) -> list[Tensor]:
        return [
            change_basis(axis.output, core) for axis, core in zip(self.axes, cores, strict=True)
        ]


@reused
def _spanned(
    features: Sequence[AxisFunctions],
    pieces: Sequence[tuple[Interval, ...]],
    ends: Sequence[Ends | None],
    weights: Sequence[Factor],
    tt_operator: Operator,
    symmetric_part: Operator | None,
    load: Separated,
) -> Space:
    """`Space.spanned_by`, from just those parts of the equation that determine it."""
    projector, frames = Projector(), [*map(cache(frame_of), features, pieces, ends)]
    bases = [frame.basis for frame in frames]
    operators = symmetric = [*map(projector.axis_operator, tt_operator, bases, bases)]
    if symmetric_part:
        symmetric = [*map(projector.axis_operator, symmetric_part, bases, bases)]
    grams = [*map(projector.factor, weights, bases, bases)]
    profiles = [frame.dual @ smoothest(frame.basis, ends[i]) for i, frame in enumerate(frames)]
    matrices = axis_operators(symmetric, profiles, grams)
    return Space.of(frames, operators, grams, matrices, any(ends), load)


def _in_eigenbasis(
    frame: Frame, operator: AxisOperator, weight: Tensor, matrix: Tensor, is_continuous: bool
) -> tuple[Eigenbasis, AxisOperator]:
    """Solve matrix v = λ weight v on each piece."""
    pairs = [
        eigenbasis_of(matrix[own, own], weight[own, own], is_continuous) for own in frame.pieces
    ]
    rotation, basis = torch.block_diag(*(vectors for _, vectors in pairs)), frame.basis
    stiffness = torch.cat([values for values, _ in pairs])
    eigenbasis = Eigenbasis(
        replace(basis, values=basis.values @ rotation),
        rotation.T @ weight @ frame.dual,
        frame.output @ rotation,
        frame.pieces,
        stiffness,
        2 / (1 + stiffness) if is_continuous else torch.ones_like(stiffness),
        basis,
    )
    return eigenbasis, operator.rotated(rotation)
