"""The span of a network's features, in a basis that makes the local solves cheap."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.system import AxisSystem, Environment, System
from ndtnn.models.features import Features
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.separated import Separated

INDEPENDENT = 1e-10  # Sine features are nearly dependent; weaker directions are dropped.


@dataclass(frozen=True, eq=False)
class Space:
    """On each piece of each axis: the modes of that axis's own operator, smoothest first.

    They are orthonormal under the kernel's mass D, so on one box with Neumann faces they
    diagonalise the axis exactly. No sweep touches the quadrature again.
    """

    grid: Grid
    system: System
    bases: list[Tensor]  # (n, m) at the nodes
    duals: list[Tensor]  # (m, n): node values -> coefficients
    outputs: list[Tensor]  # (features, m): coefficients -> the network's output layer
    pieces: list[list[slice]]
    stiffness: list[Tensor]  # (m,): each mode's eigenvalue

    @classmethod
    @torch.no_grad()
    def spanned_by(
        cls, features: Features, equation: Equation, right_hand_side: Separated, grid: Grid
    ) -> "Space":
        weights = [p.weights * equation.mass(i, p, (0, 1)) for i, p in enumerate(grid)]
        values = features.at([panels.nodes for panels in grid])
        whitened = [_whiten(features, i, values[i], weights[i]) for i in range(len(grid))]
        bases, outputs, pieces = (list(column) for column in zip(*whitened, strict=True))
        system = System.project(equation, right_hand_side, grid, bases)
        constants = [
            basis.T @ weight / weight.sum().sqrt()
            for basis, weight in zip(bases, weights, strict=True)
        ]
        axes, stiffness = [], []
        for axis, operator in enumerate(_axis_operators(system.axes, constants)):
            blocks = [torch.linalg.eigh(operator[it, it]) for it in pieces[axis]]
            modes = torch.block_diag(*(block.eigenvectors for block in blocks))
            stiffness.append(torch.cat([block.eigenvalues for block in blocks]))
            bases[axis], outputs[axis] = bases[axis] @ modes, outputs[axis] @ modes
            axes.append(system.axes[axis].rotated(modes))
        duals = [basis.T * weight for basis, weight in zip(bases, weights, strict=True)]
        return cls(grid, System(axes), bases, duals, outputs, pieces, stiffness)

    def function(self, cores: list[Tensor]) -> Separated:
        return Separated(self.grid, self.bases, cores).thinned()

    def project(self, u: Separated) -> list[Tensor]:
        """The cores of the nearest function that the space holds."""
        axes = zip(self.duals, u.on(self.grid).bases, u.cores, strict=True)
        first, *rest = (change_basis(dual @ basis, core) for dual, basis, core in axes)
        return [u.scale * first, *rest]

    def missed(self, contents: list[Tensor]) -> float:
        """The relative part of a function that lies outside the space, from its `axis_content`."""
        squares = [
            (panels.weights @ (content - basis @ (dual @ content)).square()).sum()
            for panels, basis, dual, content in zip(
                self.grid, self.bases, self.duals, contents, strict=True
            )
        ]
        return float(torch.stack(squares).sum().sqrt())

    def output_layers(self, cores: list[Tensor]) -> list[Tensor]:
        return [change_basis(*pair) for pair in zip(self.outputs, cores, strict=True)]


def _whiten(
    features: Features, axis: int, values: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, list[slice]]:
    """An orthonormal basis, the map from it to the features, and the columns of each piece."""
    bases, outputs = [], []
    root = weights.sqrt()[:, None]
    for piece in features.layout[axis]:
        columns = features.columns(axis, piece)
        rows = values[:, columns[0]].nonzero()[:, 0]
        left, sizes, right = torch.linalg.svd(
            (values * root)[rows][:, columns], full_matrices=False
        )
        count = int((sizes > INDEPENDENT * sizes[0]).sum())
        bases.append(values.new_zeros(len(values), count))
        bases[-1][rows] = left[:, :count] / root[rows]
        outputs.append(values.new_zeros(features.size, count))
        outputs[-1][columns] = right[:count].T / sizes[:count]
    ends = [0, *accumulate(basis.shape[1] for basis in bases)]
    return torch.cat(bases, 1), torch.cat(outputs, 1), [slice(*pair) for pair in pairwise(ends)]


def _axis_operators(axes: list[AxisSystem], constants: list[Tensor]) -> list[Tensor]:
    """For each axis, the operator on functions that are constant along all the others."""
    after = [Environment.empty(constants[0])]
    for axis, constant in zip(axes[:0:-1], constants[:0:-1], strict=True):
        after.append(axis.flipped().extend(after[-1], constant[:, None]))
    before, operators = after[0], []
    for axis, constant in zip(axes, constants, strict=True):
        weights = before.operator[axis.sources] * after.pop().operator[axis.targets]
        operators.append((weights * axis.matrices).sum(0))
        before = axis.extend(before, constant[:, None])
    return operators
