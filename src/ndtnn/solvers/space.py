"""The span of each axis's features, in a basis that makes the local solves cheap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.system import AxisOperator, Projector, System, tested
from ndtnn.equations.terms.term import Operator
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.lines import Lines
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated

INDEPENDENT = 1e-10  # Sine features are nearly dependent; weaker directions are dropped.


class Modes(NamedTuple):
    """On each piece of an axis: the modes of that axis's own operator, smoothest first.

    They are orthonormal under the kernel's weight w, so on one box with Neumann faces they
    diagonalise the axis exactly.
    """

    basis: Lines
    dual: Tensor  # (m, n): node values -> the coefficients of their L² projection
    output: Tensor  # (features, m): coefficients -> those of the features
    pieces: list[slice]
    stiffness: Tensor  # (m,): each mode's eigenvalue


@dataclass(frozen=True, eq=False)
class Space:
    """The equation in the modes. No sweep touches a quadrature again."""

    axes: list[Modes]
    system: System

    @classmethod
    @torch.no_grad()
    def spanned_by(
        cls, features: Sequence[Lines], equation: Equation, chain: Operator, load: Separated
    ) -> "Space":
        """Each feature is zero outside one piece. Axes with the same features share the work."""
        projector, whiten = Projector(), cache(_whitened)
        frames = [whiten(it, tuple(equation.pieces(i))) for i, it in enumerate(features)]
        bases = [frame.basis for frame in frames]
        operators = [projector.links(links, it, it) for links, it in zip(chain, bases, strict=True)]
        weights = [projector.factor(equation.weight(i), it, it) for i, it in enumerate(bases)]
        own = _axis_operators(operators, bases, weights)
        found: dict[tuple[int, int], tuple[Modes, AxisOperator]] = {}
        for frame, operator, weight, matrix in zip(frames, operators, weights, own, strict=True):
            if (key := (id(operator), id(weight))) not in found:
                found[key] = _modes(frame, operator, weight, matrix)
        pairs = [found[id(a), id(b)] for a, b in zip(operators, weights, strict=True)]
        axes = [modes for modes, _ in pairs]
        return cls(axes, System([it for _, it in pairs], tested(load, [it.basis for it in axes])))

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

    def missed(self, contents: Sequence[Lines]) -> float:
        """The relative part of a function that lies outside the space, from its `axis_content`."""
        squares = []
        for modes, content in zip(self.axes, contents, strict=True):
            values = content.on(modes.basis.panels)
            rest = values - modes.basis.values @ (modes.dual @ values)
            squares.append((modes.basis.panels.weights @ rest.square()).sum())
        return float(torch.stack(squares).sum().sqrt())

    def output_layers(self, cores: list[Tensor]) -> list[Tensor]:
        return [change_basis(it.output, core) for it, core in zip(self.axes, cores, strict=True)]


class _Frame(NamedTuple):
    """An L²-orthonormal basis, the map from it to the features, and the columns of each piece."""

    basis: Lines
    output: Tensor
    pieces: list[slice]


def _whitened(features: Lines, pieces: Sequence[Interval]) -> _Frame:
    bases, outputs = [], []
    values, root = features.values, features.panels.weights.sqrt()[:, None]
    for piece in pieces:
        rows = features.panels.span(piece)
        columns = values[rows].any(0).nonzero()[:, 0]
        left, sizes, right = torch.linalg.svd(
            values[rows][:, columns] * root[rows], full_matrices=False
        )
        count = int((sizes > INDEPENDENT * sizes[0]).sum())
        bases.append(values.new_zeros(len(values), count))
        bases[-1][rows] = left[:, :count] / root[rows]
        outputs.append(values.new_zeros(values.shape[1], count))
        outputs[-1][columns] = right[:count].T / sizes[:count]
    ends = [0, *accumulate(basis.shape[1] for basis in bases)]
    slices = [slice(*pair) for pair in pairwise(ends)]
    return _Frame(replace(features, values=torch.cat(bases, 1)), torch.cat(outputs, 1), slices)


def _modes(
    frame: _Frame, operator: AxisOperator, weight: Tensor, matrix: Tensor
) -> tuple[Modes, AxisOperator]:
    """Solve matrix v = λ weight v on each piece."""
    blocks, stiffness = [], []
    for piece in frame.pieces:
        whitening = torch.linalg.cholesky(weight[piece, piece]).inverse().T
        values, vectors = torch.linalg.eigh(whitening.T @ matrix[piece, piece] @ whitening)
        blocks.append(whitening @ vectors)
        stiffness.append(values)
    rotation, basis = torch.block_diag(*blocks), frame.basis
    dual = rotation.T @ weight @ (basis.values.T * basis.panels.weights)
    modes = replace(basis, values=basis.values @ rotation)
    return (
        Modes(modes, dual, frame.output @ rotation, frame.pieces, torch.cat(stiffness)),
        operator.rotated(rotation),
    )


def _axis_operators(
    operators: list[AxisOperator], bases: list[Lines], weights: list[Tensor]
) -> list[Tensor]:
    """For each axis, the operator on functions that are constant along all the others."""
    constants = []
    for basis, weight in zip(bases, weights, strict=True):
        constant = (basis.panels.weights @ basis.values)[:, None]
        constants.append(constant / (constant.T @ weight @ constant).sqrt())
    after = [constants[0].new_ones(1, 1, 1)]
    for operator, constant in zip(operators[:0:-1], constants[:0:-1], strict=True):
        after.append(operator.flipped().extend(after[-1], constant))
    before, own = after[0], []
    for operator, constant in zip(operators, constants, strict=True):
        shares = before[operator.sources] * after.pop()[operator.targets]
        own.append((shares * operator.matrices).sum(0))
        before = operator.extend(before, constant)
    return own
