"""The equation of an `operator` for one full tensor on the bounding box of a union.

Only the products of functions that suit the domain have a coefficient. The preconditioner solves
on each of the largest boxes that lie in the domain, which overlap, in the modes of its axes.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Continuity
from ndtnn.equations.jumps.model import JumpEquation
from ndtnn.equations.terms.term import Operator
from ndtnn.formats.full.conversion import as_function, tested_tensor, transformed
from ndtnn.linalg import pencil as pencils
from ndtnn.spaces.eigenbasis import axis_operators, eigenbasis_of
from ndtnn.spaces.frames import frame_of
from ndtnn.spaces.projection import AxisOperator, Projector
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.separated import Separated

SLAB_ENTRIES = 2**16

Patch = tuple[slice, ...]


class MaskedSystem:
    """Acts on tensors of the shape of `mask`. `features` are Legendre polynomials on elements."""

    def __init__(self, equation: JumpEquation, features: Sequence[AxisFunctions]) -> None:
        self.continuity, projector = equation.continuity, Projector()
        made = {it: self._basis(it, equation, axis) for axis, it in enumerate(features)}
        self.bases = [made[it] for it in features]
        free = self.continuity is Continuity.INSIDE

        def projected(tt_operator: Operator) -> list[AxisOperator]:
            return list(map(projector.links, tt_operator, self.bases, self.bases))

        self.operators = projected(equation.operator if free else equation.hull_operator)
        self.masses = [projector.factor(equation.weight(0), it, it) for it in self.bases]
        covered = _covered(equation)
        spans = [_pieces_met(it, equation, axis) for axis, it in enumerate(self.bases)]
        counts = transformed(self.masses[0].new_tensor(covered if free else ~covered), spans)
        self.mask = ((counts > 0) == free).view([it.shape[1] for it in spans])
        # Where no boundary holds u, it extends smoothly, so the bounding box serves as one patch.
        is_held = equation.exterior is not None
        boxes = _largest_boxes(covered) if is_held else [tuple(map(slice, covered.shape))]
        filled = self.operators if is_held else projected(equation.filled.operator)
        patches = (tuple(map(_within, spans, box)) for box in boxes)
        self.patches = [(it, *self._diagonalised(filled, it)) for it in patches]

    def __call__(self, tensor: Tensor) -> Tensor:
        return _applied(self.operators, tensor).mul_(self.mask)

    def image_of(self, poorer: "MaskedSystem", tensor: Tensor) -> Tensor:
        """The operator on a tensor of elements that these hold, for a third of the products."""
        operators = []
        for operator, mass, own, other in zip(
            self.operators, self.masses, self.bases, poorer.bases, strict=True
        ):
            overlaps = (own.values.T * own.panels.weights) @ other.on(own.panels)
            embedding = torch.cholesky_solve(overlaps, torch.linalg.cholesky(mass))
            operators.append(operator._replace(matrices=operator.matrices @ embedding))
        return _applied(operators, tensor).mul_(self.mask)

    def precondition(self, residual: Tensor) -> Tensor:
        total = torch.zeros_like(residual)
        for patch, modes, inverse in self.patches:
            part = transformed(residual[patch].contiguous(), modes).mul_(inverse)
            total[patch] += transformed(part, [it.T for it in modes]).view(total[patch].shape)
        return total.mul_(self.mask)

    def function(self, block: Tensor) -> Separated:
        """j stacked tensors, which may be flattened, as a train whose last rank is j."""
        return as_function(self.bases, block.view(-1, *self.mask.shape))

    def tested(self, u: Separated) -> Tensor:
        return tested_tensor(u, self.bases).view(self.mask.shape) * self.mask

    def nearest(self, u: Separated) -> Tensor:
        """The tensor of a function that these elements hold, or nearly."""
        inverses = [torch.cholesky_inverse(torch.linalg.cholesky(it)) for it in self.masses]
        return transformed(tested_tensor(u, self.bases), inverses).view(self.mask.shape) * self.mask

    def with_mass(self, tt_operator: Operator) -> pencils.Pencil:
        """The pencil on flattened tensors, whose patches are the preconditioner's."""
        shape, mask = self.mask.shape, self.mask.flatten()
        masses = list(map(Projector().links, tt_operator, self.bases, self.bases))

        def patch(part: Patch, modes: list[Tensor], inverse: Tensor) -> pencils.Subspace:
            def add_to(vector: Tensor, weights: Tensor) -> None:
                own = vector.view(shape)[part]
                own += (
                    transformed(weights, [it.T for it in modes]).view(own.shape) * self.mask[part]
                )

            return pencils.Subspace(
                lambda x: transformed(x.view(shape)[part], modes),
                add_to,
                1 / inverse,
                torch.ones_like(inverse),
            )

        def matrices() -> tuple[Tensor, Tensor]:
            return self.operators[0].matrices.sum(0), masses[0].matrices.sum(0)

        return pencils.Pencil(
            len(mask),
            lambda x: _applied(self.operators, x).mul_(mask),
            lambda x: _applied(masses, x).mul_(mask),
            [patch(*it) for it in self.patches],
            matrices if len(shape) == 1 and mask.all() else None,
        )

    def _basis(self, features: AxisFunctions, equation: JumpEquation, axis: int) -> AxisFunctions:
        if self.continuity is Continuity.NONE:
            return features
        return frame_of(features, equation.pieces(axis), self.continuity).basis

    def _diagonalised(self, whole: list[AxisOperator], patch: Patch) -> tuple[list[Tensor], Tensor]:
        """The modes of a patch's axes, and the inverse diagonal in them."""
        axes = list(zip(whole, self.masses, patch, strict=True))
        operators = [it._replace(matrices=it.matrices[:, part, part]) for it, _, part in axes]
        masses = [mass[part, part] for _, mass, part in axes]
        bumps = [_bump(*it) for it in zip(self.bases, masses, patch, strict=True)]
        own = axis_operators(operators, bumps, masses)
        modes = [eigenbasis_of(*it, self.continuity)[1] for it in zip(own, masses, strict=True)]
        diagonal = modes[0].new_ones(1, 1)
        for operator, vectors in zip(operators, modes, strict=True):
            entries = torch.stack([(it @ vectors).mul_(vectors).sum(0) for it in operator.matrices])
            arriving = (diagonal[operator.sources, :, None] * entries[:, None]).flatten(1)
            diagonal = operator.arrivals @ arriving
        floor = torch.finfo(diagonal.dtype).eps * diagonal[0].median()
        return modes, 1 / diagonal[0].clamp_min(floor)


def _applied(operators: Sequence[AxisOperator], tensor: Tensor) -> Tensor:
    """The chain on a tensor, which may be flattened and then stays so.

    It goes slab by slab of the first axis, so that the many states fit in the processor's cache.
    """
    first, *rest = operators
    shape = [it.matrices.shape[1] for it in operators]
    given, image = tensor.reshape(first.matrices.shape[2], -1), tensor.new_empty(shape)
    thickness = max(1, SLAB_ENTRIES // math.prod(shape[1:]))
    for matrices, slab in zip(
        first.matrices.split(thickness, 1), image.split(thickness), strict=True
    ):
        spread = (matrices.flatten(0, 1) @ given).unflatten(0, matrices.shape[:2]).mT
        states: dict[int, Tensor] = {}
        for part, target in zip(spread, first.targets, strict=True):
            states[target] = states[target] + part if target in states else part.contiguous()
        for operator in rest:
            states = _advanced(operator, states)
        slab.copy_(states[0].view(slab.shape))
    return image.flatten() if tensor.ndim == 1 else image


def _advanced(operator: AxisOperator, states: dict[int, Tensor]) -> dict[int, Tensor]:
    """Each state's leading axis is acted on, and becomes its last."""
    arrived: dict[int, Tensor] = {}
    for matrix, source, target in zip(*operator[:3], strict=True):
        rows = states[source].view(matrix.shape[1], -1).T
        if target in arrived:
            arrived[target].addmm_(rows, matrix.T)
        else:
            arrived[target] = rows @ matrix.T
    return arrived


def _bump(basis: AxisFunctions, mass: Tensor, part: slice) -> Tensor:
    """The coefficients of a half sine across some of the functions."""
    x, values = basis.panels.nodes, basis.values[:, part]
    low, high = x[values.any(1)][[0, -1]]
    wave = (torch.pi * (x - low) / (high - low)).sin() * basis.panels.weights
    return torch.cholesky_solve((wave @ values)[:, None], torch.linalg.cholesky(mass))[:, 0]


def _covered(equation: JumpEquation) -> np.ndarray:
    """Which products of the axes' pieces lie in the domain."""
    starts = [[low for low, _ in equation.pieces(axis)] for axis in range(equation.dim)]
    covered = np.zeros(list(map(len, starts)), dtype=bool)
    for box in equation.domain.unit_boxes:
        covered[tuple(slice(*np.searchsorted(*it)) for it in zip(starts, box, strict=True))] = True
    return covered


def _pieces_met(basis: AxisFunctions, equation: JumpEquation, axis: int) -> Tensor:
    """(pieces, m): one where a function is not zero on a piece."""
    met = [basis.values[basis.panels.span(piece)].any(0) for piece in equation.pieces(axis)]
    return torch.stack(met).to(basis.values.dtype)


def _within(met: Tensor, pieces: slice) -> slice:
    """The functions that lie within some pieces."""
    first, last = (met[pieces].sum(0) == met.sum(0)).nonzero()[[0, -1], 0].tolist()
    return slice(first, last + 1)


def _largest_boxes(covered: np.ndarray) -> Iterator[Patch]:
    """Boxes of pieces in the domain, such that every block of two pieces a side lies in one."""
    found = np.zeros((0, covered.ndim, 2), dtype=int)
    for lengths in sorted(product((2, 1), repeat=covered.ndim), key=sum, reverse=True):
        for corner in np.argwhere(covered):
            box = np.stack([corner, corner + lengths], 1)
            held = (found[..., 0] <= box[:, 0]) & (box[:, 1] <= found[..., 1])
            if held.all(1).any() or not _inside(box, covered):
                continue
            for axis, end in product(np.argsort(lengths)[::-1], (0, 1)):
                while _inside(box, covered):
                    box[axis, end] += 2 * end - 1
                box[axis, end] -= 2 * end - 1
            found = np.concatenate([found, box[None]])
            yield tuple(slice(low, high) for low, high in box.tolist())


def _inside(box: np.ndarray, covered: np.ndarray) -> bool:
    fits = (box[:, 0] >= 0).all() and (box[:, 1] <= covered.shape).all()
    return bool(fits and covered[tuple(slice(*it) for it in box)].all())
