"""The equation of an `operator` for one full tensor on the bounding box of a union.

Only the products of functions that suit the domain have a coefficient. The preconditioner solves
on each of the largest boxes that lie in the domain, which overlap, in the eigenbases of its axes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.term import Operator
from ndtnn.formats.full.conversion import as_function, tested_tensor, transformed, transformed_rows
from ndtnn.formats.full.masked_axes import MaskedAxis, has_free_faces, mask_of, products
from ndtnn.formats.full.nodes import nodes_for
from ndtnn.linalg.condensation import Condensation, elements_of, is_affordable, shifted
from ndtnn.linalg.kronecker_sum import KroneckerSum
from ndtnn.linalg.pencil import Map, Pencil, Subspace
from ndtnn.spaces.eigenbasis import axis_operators, eigenbasis_of
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.separated import Separated

SLAB_ENTRIES = 2**16

Peak = tuple[float, float]  # The place and the width of a Gaussian on a unit axis.
FLAT = (0.0, math.inf)  # The peak that is one everywhere.


class SubdomainAxis(NamedTuple):
    """The eigenfunctions of one axis of a subdomain."""

    numbers: Tensor  # Of the functions that they combine.
    values: Tensor
    vectors: Tensor
    diagonals: AxisOperator  # Its (blocks, m) `matrices` are only the diagonals of A's blocks.


@dataclass(frozen=True, eq=False)
class MaskedOperator:
    """Acts on flattened tensors of the shape of `mask`, and on blocks of them."""

    equation: Equation
    axes: Sequence[MaskedAxis]

    @property
    def bases(self) -> list[AxisFunctions]:
        return [axis.basis for axis in self.axes]

    @cached_property
    def mask(self) -> Tensor:
        return mask_of(self.equation, self.axes)

    @property
    def stiffness(self) -> Operator:
        equation = self.equation
        return equation.operator if has_free_faces(equation) else equation.hull_operator

    @property
    def mass(self) -> Operator:
        return self.equation.mass_operator

    @cached_property
    def pencil(self) -> Pencil:
        equation, mask = self.equation, self.mask.flatten()
        stiff, mass = self._on_axes(self.stiffness), self._on_axes(self.mass)
        is_line = len(self.axes) == 1 and mask.all()
        pencil = Pencil(
            len(mask),
            lambda x: applied(stiff, x).mul_(mask),
            lambda x: applied(mass, x).mul_(mask),
            [*map(self._subspace, self.subdomains)],
            equation.is_symmetric,
            (lambda: (stiff[0].matrices.sum(0), mass[0].matrices.sum(0))) if is_line else None,
            direct=None if equation.is_symmetric else partial(self._direct_solve, (stiff, mass)),
            nodes=nodes_for(equation, [self.bases], self.mask),
        )
        return self._with_capacity(pencil) if equation.capacity.shape else pencil

    @cached_property
    def subdomains(self) -> list[list[SubdomainAxis]]:
        rows = zip(*(axis.subdomains for axis in self.axes), strict=True)
        return [self._eigenbases([own.nonzero()[:, 0] for own in row]) for row in rows]

    def through(self, well: Sequence[Peak]) -> Iterator[list[SubdomainAxis]]:
        """The `subdomains` that reach a well, with the eigenfunctions of the lines through it."""
        for axes in self.subdomains:
            numbers = [axis.numbers for axis in axes]
            pairs = zip(map(_support, self.bases, numbers), well, strict=True)
            if all(low - width < place < high + width for (low, high), (place, width) in pairs):
                yield self._eigenbases(numbers, well=well)

    @cached_property
    def lines(self) -> list[Tensor]:
        """A along each axis of the bounding box."""
        numbers = [torch.ones_like(axis.pieces[0]).nonzero()[:, 0] for axis in self.axes]
        return axis_operators(self._filled[0], *self._profiles(numbers))

    def function(self, block: Tensor) -> Separated:
        """A block of j vectors, as a train whose last rank is j."""
        return as_function(self.bases, block.view(-1, *self.mask.shape))

    def projected(self, u: Separated) -> Tensor:
        """The vector of a function that these elements hold, or nearly."""
        inverses = [torch.cholesky_inverse(axis.root) for axis in self.axes]
        return transformed(tested_tensor(u, self.bases), inverses) * self.mask.flatten()

    @cached_property
    def _filled(self) -> list[list[AxisOperator]]:
        """For the preconditioner: A's symmetric part, and then A if that is not all of it."""
        simple = self.equation.for_preconditioning
        parts = [simple] if simple.is_symmetric else [simple.symmetric_part, simple]
        if has_free_faces(self.equation) or self.equation.is_insulated:
            return [self._on_axes(own.filled.operator) for own in parts]
        return [self._on_axes(own.hull_operator) for own in parts]

    def _with_capacity(self, pencil: Pencil) -> Pencil:
        plain, mask = self._on_axes(self.equation.plain_mass_operator), self.mask.flatten()
        mass = self._on_axes(self.equation.filled.mass_operator)

        @lru_cache(maxsize=2)
        def subspaces(shift: float) -> list[Subspace]:
            numbers = ([axis.numbers for axis in axes] for axes in self.subdomains)
            return [self._subspace(self._eigenbases(own, mass, shift), mass) for own in numbers]

        return replace(
            pencil, apply_plain=lambda x: applied(plain, x).mul_(mask), subspaces_for=subspaces
        )

    def _direct_solve(self, operators: Sequence[list[AxisOperator]], shift: complex) -> Map | None:
        """(A + shift · M)⁻¹ in a plane, for a drift that defeats the subspaces; if affordable."""
        elements, shape = elements_of(self.axes[0].basis), self.mask.shape
        if len(shape) != 2 or not is_affordable(elements, shape[1], shift):
            return None
        used = operators[: 2 if shift else 1]
        along = [torch.tensordot(x.arrivals, x.matrices, dims=1)[y.sources] for x, y in used]
        across = torch.cat([y.matrices for _, y in used])
        both = shifted(torch.cat(along), len(along[0]), shift)
        solve = Condensation(both, across, elements, self.mask)
        return lambda residual: solve(residual.view(shape)).flatten()

    def _on_axes(self, operator: Operator) -> list[AxisOperator]:
        return [axis.project(blocks) for axis, blocks in zip(self.axes, operator, strict=True)]

    def _profiles(
        self, numbers: Sequence[Tensor], well: Sequence[Peak] = ()
    ) -> tuple[list[Tensor], list[Tensor]]:
        """For some functions on each axis: a smooth combination of them, and their Gram matrix."""
        grams = [axis.gram[own[:, None], own] for axis, own in zip(self.axes, numbers, strict=True)]
        return [*map(_bump, self.bases, grams, numbers, well or [FLAT] * len(grams))], grams

    def _eigenbases(
        self,
        numbers: Sequence[Tensor],
        mass: Sequence[AxisOperator] = (),
        shift: float = 0.0,
        well: Sequence[Peak] = (),
    ) -> list[SubdomainAxis]:
        """Those of a box's axes. With a `mass`, they are those of A + shift · M."""
        operators = [*map(_restricted, self._filled[0], numbers)]
        bumps, grams = self._profiles(numbers, well)
        lines, axes = axis_operators(operators, bumps, grams), []
        if mass:
            masses = axis_operators([*map(_restricted, mass, numbers)], bumps, grams)
            lines = [a + shift * m for a, m in zip(lines, masses, strict=True)]
        for own, operator, line, gram in zip(numbers, operators, lines, grams, strict=True):
            values, vectors = eigenbasis_of(line, gram, self.equation.is_continuous)
            axes.append(SubdomainAxis(own, values, vectors, _diagonals(operator, vectors)))
        return axes

    def _subspace(
        self, axes: Sequence[SubdomainAxis], mass: Sequence[AxisOperator] = ()
    ) -> Subspace:
        """`subspace_of` some axes, with what it needs of a varying `mass` and of a drift."""
        subspace, numbers = subspace_of(axes, self.mask), [axis.numbers for axis in axes]
        bases = [axis.vectors for axis in axes]
        if mass := [*map(_restricted, mass, numbers)]:
            subspace = subspace._replace(mass=_diagonal([*map(_diagonals, mass, bases)]))
        if len(self._filled) == 1:
            return subspace
        bumps, grams = self._profiles(numbers)

        def in_the_bases(operators: Sequence[AxisOperator]) -> tuple[list[Tensor], float]:
            """An operator on each axis's line, and its mean."""
            lines = axis_operators(operators, bumps, grams)
            mean = float(bumps[0] @ lines[0] @ bumps[0] / (bumps[0] @ grams[0] @ bumps[0]))
            return [basis.T @ line @ basis for line, basis in zip(lines, bases, strict=True)], mean

        skewed = in_the_bases([*map(_restricted, self._filled[1], numbers)])
        if mass:
            return subspace._replace(by_axes=KroneckerSum.with_masses(*skewed, *in_the_bases(mass)))
        return subspace._replace(by_axes=KroneckerSum(*skewed))


def subspace_of(axes: Sequence[SubdomainAxis], mask: Tensor) -> Subspace:
    """The products of the eigenfunctions of a box's axes."""
    diagonal = _diagonal([axis.diagonals for axis in axes])
    stiffness = diagonal.clamp_min(torch.finfo(diagonal.dtype).eps * diagonal.median())
    bases, back = [axis.vectors for axis in axes], [axis.vectors.T for axis in axes]
    box = (..., *products([axis.numbers for axis in axes]))
    shape, inside = mask.shape, mask[box]

    def add_to(vectors: Tensor, weights: Tensor) -> None:
        added = transformed_rows(weights.view(-1, len(stiffness)), back)
        vectors.view(-1, *shape)[box] += added.view(-1, *inside.shape) * inside

    def restrict(vectors: Tensor) -> Tensor:
        tested = transformed_rows(vectors.view(-1, *shape)[box], bases)
        return tested.reshape(*vectors.shape[:-1], -1)

    return Subspace(restrict, add_to, stiffness, torch.ones_like(stiffness))


def applied(operators: Sequence[AxisOperator], tensors: Tensor) -> Tensor:
    """A TT operator on a flattened tensor, or on a block of them.

    It goes from the last axis to the first, slab by slab of the last, so that the images at all
    bond indices fit in the cache.
    """
    last, *rest = (axis.flipped() for axis in operators[::-1])
    rows, shape = torch.atleast_2d(tensors), [axis.matrices.shape[1] for axis in operators]
    given, image = rows.reshape(-1, last.matrices.shape[2]).T, rows.new_empty(len(rows), *shape)
    thickness = max(1, SLAB_ENTRIES // image[..., 0].numel())
    for matrices, slab in zip(
        last.matrices.split(thickness, 1), image.movedim(0, -1).split(thickness, -2), strict=True
    ):
        check_time()
        spread = (matrices.flatten(0, 1) @ given).unflatten(0, matrices.shape[:2])
        bonds: dict[int, Tensor] = {}
        for part, target in zip(spread, last.targets, strict=True):
            bonds[target] = bonds[target] + part if target in bonds else part
        for operator in rest:
            bonds = _advanced(operator, bonds)
        slab.copy_(bonds[0].view(slab.shape))
    return image.view(*tensors.shape[:-1], -1)


def _advanced(operator: AxisOperator, bonds: dict[int, Tensor]) -> dict[int, Tensor]:
    """At each bond index, the last axis is acted on, and becomes the leading one."""
    arrived: dict[int, Tensor] = {}
    for matrix, source, target in zip(*operator[:3], strict=True):
        columns = bonds[source].view(-1, matrix.shape[1]).T
        if target in arrived:
            arrived[target].addmm_(matrix, columns)
        else:
            arrived[target] = matrix @ columns
    return arrived


def _diagonals(operator: AxisOperator, basis: Tensor) -> AxisOperator:
    entries = [(own @ basis).mul_(basis).sum(0) for own in operator.matrices]
    return operator._replace(matrices=torch.stack(entries))


def _diagonal(diagonals: Sequence[AxisOperator]) -> Tensor:
    """A TT operator's diagonal, flattened, from those of its blocks."""
    diagonal = diagonals[0].matrices.new_ones(1, 1)
    for axis in diagonals[:-1]:
        arriving = diagonal[axis.sources, :, None] * axis.matrices[:, None]
        diagonal = axis.arrivals @ arriving.flatten(1)
    return (diagonal[diagonals[-1].sources].T @ diagonals[-1].matrices).flatten()


def _restricted(operator: AxisOperator, numbers: Tensor) -> AxisOperator:
    return operator._replace(matrices=operator.matrices[:, numbers[:, None], numbers])


def _support(basis: AxisFunctions, part: Tensor) -> list[float]:
    """The first and the last node that some of the functions reach."""
    return basis.panels.nodes[basis.values[:, part].any(1)][[0, -1]].tolist()


def _bump(basis: AxisFunctions, mass: Tensor, part: Tensor, peak: Peak) -> Tensor:
    """The coefficients of a half sine across some of the functions, times a Gaussian."""
    x, values, (low, high) = basis.panels.nodes, basis.values[:, part], _support(basis, part)
    wave = (torch.pi * (x - low) / (high - low)).sin() * basis.panels.weights
    wave *= (-((x - peak[0]) / peak[1]).square() / 2).exp()
    return torch.cholesky_solve((wave @ values)[:, None], torch.linalg.cholesky(mass))[:, 0]
