"""The axes of a masked tensor, and which products of their functions suit the domain."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.equations.terms.term import Weighted
from ndtnn.formats.full.conversion import transformed
from ndtnn.problem.between_walls import between_walls
from ndtnn.spaces.frames import frame_of, is_hat_at, vanishing_outside
from ndtnn.spaces.projection import Projector
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.tt_operator import OperatorBlock

Slices = tuple[slice, ...]
Blocks = Sequence[OperatorBlock[Weighted]]


@dataclass(frozen=True, eq=False)
class MaskedAxis:
    """m functions, and where each lies. Those that agree in all three tables are of one *kind*."""

    basis: AxisFunctions
    gram: Tensor
    project: Callable[[Blocks], AxisOperator]
    images: Callable[[Blocks], AxisOperator]  # The same with all the mesh's functions as tests.
    pieces: Tensor  # (pieces, m): whether a function is not zero on a piece of the axis,
    walls: Tensor  # whether it reaches a wall,
    subdomains: Tensor  # and whether it lies within one of the preconditioner's subdomains.

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor of `gram`."""
        return torch.linalg.cholesky(self.gram)

    @cached_property
    def kinds(self) -> list[Tensor]:
        """The numbers of the functions of each kind."""
        kinds: dict[tuple[bool, ...], list[int]] = {}
        tables = torch.cat([self.pieces, self.walls, self.subdomains])
        for number, flags in enumerate(tables.T.tolist()):
            kinds.setdefault(tuple(flags), []).append(number)
        return [torch.tensor(numbers, device=self.gram.device) for numbers in kinds.values()]

    def tested(self, functions: AxisFunctions) -> Tensor:
        """(m, j): the integrals of some functions against these."""
        if (panels := self.basis.panels) is not functions.panels:
            panels = panels.merged(functions.panels, panels.interval)
        return (self.basis.on(panels).T * panels.weights) @ functions.on(panels)

    def coefficients(self, functions: AxisFunctions) -> Tensor:
        """(m, j): those of some functions' projections."""
        return torch.cholesky_solve(self.tested(functions), self.root)

    def combined(self, factor: Tensor) -> "MaskedAxis":
        """The r combinations in the columns of an (m, r) factor. None may mix two kinds."""

        @cache
        def images(blocks: Blocks) -> AxisOperator:
            own = self.project(blocks)
            # This is `matrices @ factor`, in the layout that takes half the time.
            return own._replace(matrices=(factor.T @ own.matrices.mT).mT)

        @cache
        def project(blocks: Blocks) -> AxisOperator:
            own = images(blocks)
            return own._replace(matrices=factor.T @ own.matrices)

        like = factor.abs().argmax(0)
        tables = (table[:, like] for table in (self.pieces, self.walls, self.subdomains))
        basis = replace(self.basis, values=self.basis.values @ factor)
        return MaskedAxis(basis, factor.T @ self.gram @ factor, project, images, *tables)


def has_free_faces(equation: Equation) -> bool:
    return equation.is_continuous and not equation.boundary.is_enclosed


def masked_axes(equation: Equation, features: Sequence[AxisFunctions]) -> list[MaskedAxis]:
    """`features` are Legendre polynomials."""
    keys = [(own, equation.ends(axis)) for axis, own in enumerate(features)]
    made = {key: _basis(equation, key[0], axis) for axis, key in enumerate(keys)}
    bases, projector, axes = [made[key] for key in keys], Projector(), []
    pieces = [_pieces_met(basis, equation.pieces(axis)) for axis, basis in enumerate(bases)]
    walls = equation.boundary.walls if has_free_faces(equation) else ()
    faces = [equation.domain.unit_box(wall.box) for wall in walls]
    subdomains = zip(*_subdomains(equation, bases, pieces), strict=True)
    for axis, (basis, met, within) in enumerate(zip(bases, pieces, subdomains, strict=True)):
        gram = projector.factor(equation.weight(0), basis, basis)
        project = partial(_projected, projector, basis)
        reaching = torch.cat([met[:0], *(_reaching(basis, face[axis])[None] for face in faces)])
        axes.append(MaskedAxis(basis, gram, project, project, met, reaching, torch.stack(within)))
    return axes


def mask_of(equation: Equation, axes: Sequence[MaskedAxis]) -> Tensor:
    """Which products of the axes' functions have a coefficient.

    Functions that are free at the boundary count if they meet the domain and are zero on its
    walls. Others count only if they lie within it.
    """
    is_free, covered = has_free_faces(equation), _covered(equation)
    pieces = axes[0].gram.new_tensor(covered if is_free else ~covered)
    counts = transformed(pieces, [axis.pieces.to(pieces.dtype) for axis in axes])
    mask = ((counts > 0) == is_free).view([len(axis.gram) for axis in axes])
    for reaching in zip(*(axis.walls for axis in axes), strict=True):
        mask[products([own.nonzero()[:, 0] for own in reaching])] = False
    return mask


def products(numbers: Sequence[Tensor]) -> Slices | tuple[Tensor, ...]:
    """The index of all products of some functions on each axis. Slices are the faster."""
    if all(len(own) and own[-1] - own[0] == len(own) - 1 for own in numbers):
        return tuple(slice(int(own[0]), int(own[-1]) + 1) for own in numbers)
    return torch.meshgrid(*numbers, indexing="ij")


def _projected(projector: Projector, basis: AxisFunctions, blocks: Blocks) -> AxisOperator:
    return projector.axis_operator(blocks, basis, basis)


def _basis(equation: Equation, features: AxisFunctions, axis: int) -> AxisFunctions:
    if not equation.is_continuous:
        return features
    return frame_of(features, equation.pieces(axis), equation.ends(axis)).basis


def _reaching(basis: AxisFunctions, side: Interval) -> Tensor:
    """(m,): which functions are not zero on a face's interval, which may be a point."""
    low, high = side
    return is_hat_at(basis, low) if low == high else basis.values[basis.panels.span(side)].any(0)


def _pieces_met(basis: AxisFunctions, pieces: Sequence[Interval]) -> Tensor:
    return torch.stack([_reaching(basis, piece) for piece in pieces])


def _subdomains(
    equation: Equation, bases: Sequence[AxisFunctions], met: Sequence[Tensor]
) -> Iterator[list[Tensor]]:
    """On each axis, which functions lie in each one. A solution extends through free faces."""
    if has_free_faces(equation) or equation.is_insulated:
        circles = [axis in equation.periodic for axis in range(equation.dim)]
        for box in between_walls(equation.domain, equation.boundary, equation.periodic):
            pairs = zip(met, map(vanishing_outside, bases, box, circles), strict=True)
            yield [torch.zeros_like(own[0]).index_fill_(0, numbers, True) for own, numbers in pairs]
    else:
        for pieces in _largest_boxes(_covered(equation)):
            yield [own[part].sum(0) == own.sum(0) for own, part in zip(met, pieces, strict=True)]


def _covered(equation: Equation) -> np.ndarray:
    """Which products of the axes' pieces lie in the domain."""
    starts = [[low for low, _ in equation.pieces(axis)] for axis in range(equation.dim)]
    covered = np.zeros(list(map(len, starts)), dtype=bool)
    for box in equation.domain.unit_boxes:
        pieces = tuple(slice(*np.searchsorted(*axis)) for axis in zip(starts, box, strict=True))
        covered[pieces] = True
    return covered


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
