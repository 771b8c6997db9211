"""The equation of an `operator` for one full tensor on the bounding box of a union.

Only the products of functions that suit the domain have a coefficient. The preconditioner solves
on each of the largest boxes that lie in the domain, which overlap, in the eigenbases of its axes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.term import Operator
from ndtnn.formats.full.conversion import as_function, tested_tensor, transformed
from ndtnn.formats.full.nodes import nodes_for
from ndtnn.linalg.condensation import Condensation, elements_of, is_affordable, shifted
from ndtnn.linalg.kronecker_sum import KroneckerSum
from ndtnn.linalg.pencil import Map, Pencil, Subspace
from ndtnn.problem.between_walls import between_walls
from ndtnn.problem.domain import Box
from ndtnn.spaces.eigenbasis import axis_operators, eigenbasis_of
from ndtnn.spaces.frames import frame_of, is_hat_at, vanishing_outside
from ndtnn.spaces.projection import Projector
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.separated import Separated

SLAB_ENTRIES = 2**16

Slices = tuple[slice, ...]


class MaskedOperator:
    """Acts on flattened tensors of the shape of `mask`. `features` are Legendre polynomials."""

    def __init__(self, equation: Equation, features: Sequence[AxisFunctions]) -> None:
        self.equation, self._projector = equation, Projector()
        keys = [(own, equation.ends(axis)) for axis, own in enumerate(features)]
        made = {key: self._basis(key[0], axis) for axis, key in enumerate(keys)}
        self.bases = [made[key] for key in keys]
        self.grams = [self._projector.factor(equation.weight(0), own, own) for own in self.bases]
        # Functions that are free at the boundary count if they meet the domain and are zero on its
        # walls. Others count only if they lie within it.
        self._is_free = free = equation.is_continuous and not equation.boundary.is_enclosed
        self._covered = _covered(equation)
        self._spans = [_pieces_met(own, equation, axis) for axis, own in enumerate(self.bases)]
        pieces = self.grams[0].new_tensor(self._covered if free else ~self._covered)
        counts = transformed(pieces, self._spans)
        self.mask = ((counts > 0) == free).view([span.shape[1] for span in self._spans])
        for wall in equation.boundary.walls if free else ():
            self.mask[_product(self._reaching(equation.domain.unit_box(wall.box)))] = False

    @cached_property
    def pencil(self) -> Pencil:
        equation, mask = self.equation, self.mask.flatten()
        stiff = self._on_bases(equation.operator if self._is_free else equation.hull_operator)
        mass = self._on_bases(equation.mass_operator)
        simple = equation.for_preconditioning
        parts = [simple] if simple.is_symmetric else [simple.symmetric_part, simple]
        if self._is_free or equation.is_insulated:
            filled = [self._on_bases(own.filled.operator) for own in parts]
        else:
            filled = [self._on_bases(own.hull_operator) for own in parts]
        is_line = len(self.bases) == 1 and mask.all()
        pencil = Pencil(
            len(mask),
            lambda x: _applied(stiff, x).mul_(mask),
            lambda x: _applied(mass, x).mul_(mask),
            [self._subspace(filled, numbers) for numbers in self._subdomains()],
            equation.is_symmetric,
            (lambda: (stiff[0].matrices.sum(0), mass[0].matrices.sum(0))) if is_line else None,
            direct=None if equation.is_symmetric else partial(self._direct_solve, (stiff, mass)),
            nodes=nodes_for(equation, [self.bases], self.mask),
        )
        return self._with_capacity(pencil, filled) if equation.capacity.shape else pencil

    def _with_capacity(self, pencil: Pencil, filled: list[list[AxisOperator]]) -> Pencil:
        plain, mask = self._on_bases(self.equation.plain_mass_operator), self.mask.flatten()
        mass = self._on_bases(self.equation.filled.mass_operator)

        @lru_cache(maxsize=2)
        def subspaces(shift: float) -> list[Subspace]:
            return [self._subspace(filled, own, mass, shift) for own in self._subdomains()]

        return replace(
            pencil, apply_plain=lambda x: _applied(plain, x).mul_(mask), subspaces_for=subspaces
        )

    def function(self, block: Tensor) -> Separated:
        """A block of j vectors, as a train whose last rank is j."""
        return as_function(self.bases, block.view(-1, *self.mask.shape))

    def projected(self, u: Separated) -> Tensor:
        """The vector of a function that these elements hold, or nearly."""
        inverses = [torch.cholesky_inverse(torch.linalg.cholesky(gram)) for gram in self.grams]
        return transformed(tested_tensor(u, self.bases), inverses) * self.mask.flatten()

    def _direct_solve(self, operators: Sequence[list[AxisOperator]], shift: complex) -> Map | None:
        """(A + shift · M)⁻¹ in a plane, for a drift that defeats the subspaces; if affordable."""
        elements, shape = elements_of(self.bases[0]), self.mask.shape
        if len(shape) != 2 or not is_affordable(elements, shape[1], shift):
            return None
        used = operators[: 2 if shift else 1]
        along = [torch.tensordot(x.arrivals, x.matrices, dims=1)[y.sources] for x, y in used]
        across = torch.cat([y.matrices for _, y in used])
        both = shifted(torch.cat(along), len(along[0]), shift)
        solve = Condensation(both, across, elements, self.mask)
        return lambda residual: solve(residual.view(shape)).flatten()

    def _on_bases(self, operator: Operator) -> list[AxisOperator]:
        return list(map(self._projector.axis_operator, operator, self.bases, self.bases))

    def _basis(self, features: AxisFunctions, axis: int) -> AxisFunctions:
        if not self.equation.is_continuous:
            return features
        return frame_of(features, self.equation.pieces(axis), self.equation.ends(axis)).basis

    def _reaching(self, face: Box) -> list[Tensor]:
        """On each axis, the numbers of the functions whose products are not zero on a face."""
        return [
            (
                is_hat_at(own, low)
                if low == high
                else own.values[own.panels.span((low, high))].any(0)
            ).nonzero()[:, 0]
            for own, (low, high) in zip(self.bases, face, strict=True)
        ]

    def _subdomains(self) -> Iterator[list[Tensor]]:
        """The numbers of each one's functions. A solution extends smoothly through free faces."""
        equation = self.equation
        if self._is_free or equation.is_insulated:
            circles = [axis in equation.periodic for axis in range(equation.dim)]
            for box in between_walls(equation.domain, equation.boundary, equation.periodic):
                yield [*map(vanishing_outside, self.bases, box, circles)]
        else:
            for pieces in _largest_boxes(self._covered):
                yield [*map(_within, self._spans, pieces)]

    def _subspace(
        self,
        filled: list[list[AxisOperator]],
        numbers: Sequence[Tensor],
        mass: Sequence[AxisOperator] = (),
        shift: float = 0.0,
    ) -> Subspace:
        """The products of the eigenfunctions of a box's axes.

        `filled` has A's symmetric part, and then A if that is not all of it. With a `mass`, they
        are the eigenfunctions of A + shift · M.
        """
        operators, *skewed = ([*map(_restricted, axes, numbers)] for axes in filled)
        grams = [gram[own[:, None], own] for gram, own in zip(self.grams, numbers, strict=True)]
        bumps = [*map(_bump, self.bases, grams, numbers)]
        matrices = axis_operators(operators, bumps, grams)
        if mass := [*map(_restricted, mass, numbers)]:
            masses = axis_operators(mass, bumps, grams)
            matrices = [a + shift * m for a, m in zip(matrices, masses, strict=True)]
        pencils = zip(matrices, grams, strict=True)
        bases = [eigenbasis_of(*pencil, self.equation.is_continuous)[1] for pencil in pencils]
        diagonal, back = _diagonal(operators, bases), [basis.T for basis in bases]
        stiffness = diagonal.clamp_min(torch.finfo(diagonal.dtype).eps * diagonal.median())
        mask = self.mask[box := _product(numbers)]

        def add_to(vector: Tensor, weights: Tensor) -> None:
            vector.view(self.mask.shape)[box] += transformed(weights, back).view(mask.shape) * mask

        def restrict(vector: Tensor) -> Tensor:
            return transformed(vector.view(self.mask.shape)[box], bases)

        def in_the_bases(lines: Sequence[Tensor]) -> tuple[list[Tensor], float]:
            """An operator on each axis's line, and its mean."""
            mean = float(bumps[0] @ lines[0] @ bumps[0] / (bumps[0] @ grams[0] @ bumps[0]))
            return [basis.T @ line @ basis for line, basis in zip(lines, bases, strict=True)], mean

        by_axes = None
        if skewed:
            lines, mean = in_the_bases(axis_operators(skewed[0], bumps, grams))
            if mass:
                by_axes = KroneckerSum.with_masses(lines, mean, *in_the_bases(masses))
            else:
                by_axes = KroneckerSum(lines, mean)
        inertia = _diagonal(mass, bases) if mass else torch.ones_like(stiffness)
        return Subspace(restrict, add_to, stiffness, inertia, by_axes)


def _diagonal(operators: Sequence[AxisOperator], bases: Sequence[Tensor]) -> Tensor:
    """A TT operator's diagonal in the products of some bases, flattened."""
    diagonal = bases[0].new_ones(1, 1)
    for operator, basis in zip(operators, bases, strict=True):
        entries = torch.stack([(own @ basis).mul_(basis).sum(0) for own in operator.matrices])
        arriving = (diagonal[operator.sources, :, None] * entries[:, None]).flatten(1)
        diagonal = operator.arrivals @ arriving
    return diagonal[0]


def _restricted(operator: AxisOperator, numbers: Tensor) -> AxisOperator:
    return operator._replace(matrices=operator.matrices[:, numbers[:, None], numbers])


def _product(numbers: Sequence[Tensor]) -> Slices | tuple[Tensor, ...]:
    """The index of all products of some functions on each axis. Slices are the faster."""
    if all(len(own) and own[-1] - own[0] == len(own) - 1 for own in numbers):
        return tuple(slice(int(own[0]), int(own[-1]) + 1) for own in numbers)
    return torch.meshgrid(*numbers, indexing="ij")


def _applied(operators: Sequence[AxisOperator], tensor: Tensor) -> Tensor:
    """A TT operator on a flattened tensor.

    It goes slab by slab of the first axis, so that the images at all bond indices fit in
    the cache.
    """
    first, *rest = operators
    shape = [axis.matrices.shape[1] for axis in operators]
    given, image = tensor.reshape(first.matrices.shape[2], -1), tensor.new_empty(shape)
    thickness = max(1, SLAB_ENTRIES // math.prod(shape[1:]))
    for matrices, slab in zip(
        first.matrices.split(thickness, 1), image.split(thickness), strict=True
    ):
        spread = (matrices.flatten(0, 1) @ given).unflatten(0, matrices.shape[:2]).mT
        bonds: dict[int, Tensor] = {}
        for part, target in zip(spread, first.targets, strict=True):
            bonds[target] = bonds[target] + part if target in bonds else part.contiguous()
        for operator in rest:
            bonds = _advanced(operator, bonds)
        slab.copy_(bonds[0].view(slab.shape))
    return image.flatten()


def _advanced(operator: AxisOperator, bonds: dict[int, Tensor]) -> dict[int, Tensor]:
    """At each bond index, the leading axis is acted on, and becomes its last."""
    arrived: dict[int, Tensor] = {}
    for matrix, source, target in zip(*operator[:3], strict=True):
        rows = bonds[source].view(matrix.shape[1], -1).T
        if target in arrived:
            arrived[target].addmm_(rows, matrix.T)
        else:
            arrived[target] = rows @ matrix.T
    return arrived


def _bump(basis: AxisFunctions, mass: Tensor, part: Tensor) -> Tensor:
    """The coefficients of a half sine across some of the functions."""
    x, values = basis.panels.nodes, basis.values[:, part]
    low, high = x[values.any(1)][[0, -1]]
    wave = (torch.pi * (x - low) / (high - low)).sin() * basis.panels.weights
    return torch.cholesky_solve((wave @ values)[:, None], torch.linalg.cholesky(mass))[:, 0]


def _covered(equation: Equation) -> np.ndarray:
    """Which products of the axes' pieces lie in the domain."""
    starts = [[low for low, _ in equation.pieces(axis)] for axis in range(equation.dim)]
    covered = np.zeros(list(map(len, starts)), dtype=bool)
    for box in equation.domain.unit_boxes:
        covered[tuple(slice(*np.searchsorted(*axis)) for axis in zip(starts, box, strict=True))] = (
            True
        )
    return covered


def _pieces_met(basis: AxisFunctions, equation: Equation, axis: int) -> Tensor:
    """(pieces, m): one where a function is not zero on a piece."""
    met = [basis.values[basis.panels.span(piece)].any(0) for piece in equation.pieces(axis)]
    return torch.stack(met).to(basis.values.dtype)


def _within(met: Tensor, pieces: slice) -> Tensor:
    """The functions that lie within some pieces."""
    return (met[pieces].sum(0) == met.sum(0)).nonzero()[:, 0]


def _largest_boxes(covered: np.ndarray) -> Iterator[Slices]:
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
    return bool(fits and covered[tuple(slice(*ends) for ends in box)].all())
