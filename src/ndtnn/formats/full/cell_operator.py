"""The equation for one full tensor on each cell, and a two-level preconditioner for it."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce
from itertools import accumulate

import torch
from torch import Tensor

from ndtnn.equations.terms.term import Coupling
from ndtnn.formats.full.conversion import transformed
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.linalg.pencil import Subspace
from ndtnn.models.carrier import series_basis
from ndtnn.spaces.eigenbasis import eigenbasis_of
from ndtnn.spaces.projection import Projector
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.axis_operator import AxisOperator
from ndtnn.tensors.reuse import reused

COARSE_SIZE = 1000  # Unknowns of the coarse problem, if that leaves each cell its linear functions.
COARSE_DEGREES = 12
# A cell's eigenbases are good enough if so many iterations in the cell reduce an error so much.
TRIAL_ITERATIONS = 8
TRIAL_REDUCTION = 0.03

# Σ_p ⊗_i products[i][p]. Each axis has a (P, trial, test) stack, transposed for a faster product.
Products = list[Tensor]
Slices = tuple[slice, ...]  # Of a cell's tensor.


class CellOperator:
    """Acts on vectors that hold each cell's tensor, flattened, one after another.

    The cost of everything here follows the number of couplings: the cells and their neighbours.
    """

    def __init__(
        self, couplings: Sequence[Coupling], bases: Sequence[Sequence[AxisFunctions]]
    ) -> None:
        self.shapes = [[basis.values.shape[1] for basis in cell] for cell in bases]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.couplings = dict(_projected(couplings, bases))
        degrees = int((COARSE_SIZE / len(bases)) ** (1 / len(bases[0])))
        smooth = cache(lambda basis: _polynomials(basis, max(2, min(degrees, COARSE_DEGREES))))
        self.coarse = [[smooth(basis) for basis in cell] for cell in bases]

    def __call__(self, vector: Tensor) -> Tensor:
        image = torch.zeros_like(vector)
        given, results = (
            list(map(Tensor.view, own.split(self.sizes), self.shapes)) for own in (vector, image)
        )
        for (test, source), (trials, tests, products) in self._within_reach.items():
            result = results[test][tests]
            result += _applied(products, given[source][trials]).view(result.shape)
        return image

    def subspaces(self, mass: "CellOperator | None") -> list[Subspace]:
        """Two-level additive Schwarz: each cell by itself, and the low polynomials on all."""
        starts = accumulate(self.sizes, initial=0)
        cells = map(partial(self._cell, mass), range(len(self.sizes)), starts)
        return [*cells, self._coarse_level(mass)]

    def cells_for(self, mass: "CellOperator", shift: float) -> list[Subspace]:
        """The first level alone, in the eigenfunctions of A + shift · M."""
        starts = accumulate(self.sizes, initial=0)
        return [*map(partial(self._cell, mass, shift=shift), range(len(self.sizes)), starts)]

    @cached_property
    def _within_reach(self) -> dict[tuple[int, int], tuple[Slices, Slices, Products]]:
        return {pair: _trimmed(products) for pair, products in self.couplings.items()}

    def _cell(
        self, mass: "CellOperator | None", number: int, start: int, shift: float = 0.0
    ) -> Subspace:
        products = shifted = self.couplings[number, number]
        if mass and shift:
            first, *rest = mass.couplings[number, number]
            shifted = [*map(torch.cat, zip(products, [shift * first, *rest], strict=True))]
        bases, diagonal = _diagonalised(shifted)
        diagonal = diagonal if shifted is products else _diagonal_in(products, bases)
        own, back = slice(start, start + self.sizes[number]), [basis.T for basis in bases]
        return Subspace(
            lambda x: transformed(x[own], bases),
            lambda x, y: x[own].add_(transformed(y, back)),
            diagonal,
            _diagonal_in(mass.couplings[number, number], bases) if mass else None,
        )

    def _coarse_level(self, mass: "CellOperator | None") -> Subspace:
        sizes = [math.prod(basis.shape[1] for basis in cell) for cell in self.coarse]

        def tested(vector: Tensor) -> Tensor:
            return torch.cat(list(map(transformed, vector.split(self.sizes), self.coarse)))

        def add_to(vector: Tensor, weights: Tensor) -> None:
            cells = zip(vector.split(self.sizes), weights.split(sizes), self.coarse, strict=True)
            for own, coefficients, bases in cells:
                own += transformed(coefficients, [basis.T for basis in bases])

        matrix = self._coarse_matrix(sizes)
        if mass:
            values, vectors = eigenbasis_of(matrix, mass._coarse_matrix(sizes), is_continuous=False)
            maps = lambda x: tested(x) @ vectors, lambda x, y: add_to(x, vectors @ y)
            return Subspace(*maps, values, torch.ones_like(values))
        # For A alone, a factorisation does the work of the eigenvectors at a tenth of their cost.
        solve = partial(torch.linalg.lu_solve, *torch.linalg.lu_factor_ex(matrix)[:2])
        return Subspace(
            lambda x: solve(tested(x)[:, None])[:, 0], add_to, torch.ones_like(matrix[0])
        )

    def _coarse_matrix(self, sizes: list[int]) -> Tensor:
        ends = [0, *accumulate(sizes)]
        matrix = self.coarse[0][0].new_zeros(ends[-1], ends[-1])
        for (test, source), products in self.couplings.items():
            axes = zip(self.coarse[test], products, self.coarse[source], strict=True)
            terms = reduce(_kron, (left.T @ stack.mT @ right for left, stack, right in axes))
            matrix[ends[test] : ends[test + 1], ends[source] : ends[source + 1]] = terms.sum(0)
        return matrix


@reused
def _projected(
    couplings: Sequence[Coupling], bases: Sequence[Sequence[AxisFunctions]]
) -> list[tuple[tuple[int, int], Products]]:
    project = Projector().axis_operator
    return [
        ((test, source), _as_products([*map(project, operator, bases[test], bases[source])]))
        for test, source, operator in couplings
    ]


def _as_products(axes: list[AxisOperator]) -> Products:
    """A TT operator as a plain sum of products, which is short in few dimensions."""
    paths: list[tuple[list[int], int]] = [([], 0)]
    for axis in axes:
        steps = list(enumerate(zip(axis.sources, axis.targets, strict=True)))
        paths = [
            ([*path, number], target)
            for path, bond in paths
            for number, (source, target) in steps
            if source == bond
        ]
    return [
        axis.matrices[[path[i] for path, _ in paths]].mT.contiguous() for i, axis in enumerate(axes)
    ]


def _trimmed(products: Products) -> tuple[Slices, Slices, Products]:
    """The trial and test functions that are coupled, and the products between those.

    Neighbours meet only in the elements that lie within the kernel's reach of each other.
    """

    def span(used: Tensor) -> slice:
        numbers = used.nonzero()[:, 0].tolist() or [0]
        return slice(numbers[0], numbers[-1] + 1)

    trials, tests = (tuple(span(stack.any(0).any(side)) for stack in products) for side in (1, 0))
    axes = zip(products, trials, tests, strict=True)
    return trials, tests, [stack[:, rows, columns].contiguous() for stack, rows, columns in axes]


def _applied(products: Products, tensor: Tensor) -> Tensor:
    *leading, last = products
    spread = tensor[None]
    for matrices in leading:
        spread = spread.reshape(len(spread), matrices.shape[1], -1).mT @ matrices
    rows = last.flatten(0, 1)
    spread = spread.expand(len(last), *spread.shape[1:])
    return (spread.reshape(len(rows), -1).T @ rows).flatten()


def _diagonalised(products: Products) -> tuple[list[Tensor], Tensor]:
    """An eigenbasis for each axis of a cell, and the operator's diagonal in their products.

    An axis's operator is usually best taken with the smoothest functions of the other axes. But
    those shun a corner that a far better conductor pulls on. Then the mean over all serves.
    """
    first = _eigenbases(products, smoothest=True)
    if _left_by_trial(products, *first) < TRIAL_REDUCTION:
        return first
    second = _eigenbases(products, smoothest=False)
    return min(first, second, key=lambda candidate: _left_by_trial(products, *candidate))


def _eigenbases(products: Products, *, smoothest: bool) -> tuple[list[Tensor], Tensor]:
    bases = [torch.ones_like(stack[0, 0]).diag() for stack in products]
    quotients = [stack.diagonal(dim1=1, dim2=2).mean(1) for stack in products]
    for axis in [*range(len(products))] * (1 + smoothest):
        weights = math.prod(own for other, own in enumerate(quotients) if other != axis)
        operator = (products[axis].permute(1, 2, 0) * weights).sum(2)
        bases[axis] = torch.linalg.eigh(operator).eigenvectors
        if smoothest:
            quotients[axis] = products[axis] @ bases[axis][:, 0] @ bases[axis][:, 0]
    diagonal = _diagonal_in(products, bases)
    return bases, diagonal.clamp_min(torch.finfo(diagonal.dtype).eps * diagonal.max())


def _left_by_trial(products: Products, bases: list[Tensor], diagonal: Tensor) -> float:
    """The share of a rough load that a few iterations in one cell leave."""
    back = [basis.T for basis in bases]
    noise = torch.arange(len(diagonal), dtype=diagonal.dtype, device=diagonal.device).square().cos()
    load = transformed(noise * diagonal.sqrt(), back)
    solution = conjugate_gradients(
        partial(_applied, products),
        lambda x: transformed(transformed(x, bases).div_(diagonal), back),
        load,
        TRIAL_REDUCTION / 2,
        TRIAL_ITERATIONS,
    ).solution
    left = transformed(load - _applied(products, solution), bases) / diagonal.sqrt()
    return float(left.norm() / noise.norm())


def _diagonal_in(products: Products, bases: list[Tensor]) -> Tensor:
    pairs = zip(products, bases, strict=True)
    diagonals = [((stack @ basis) * basis).sum(1)[..., None] for stack, basis in pairs]
    return reduce(_kron, diagonals).sum(0).flatten()


def _polynomials(basis: AxisFunctions, count: int) -> Tensor:
    """The (m, count) coefficients of the first Legendre polynomials of the whole interval."""
    (low, high), panels = basis.interval, basis.panels
    values = series_basis((panels.nodes - low) / (high - low), min(count, panels.order))
    return torch.linalg.qr((basis.values.T * panels.weights) @ values).Q


def _kron(first: Tensor, second: Tensor) -> Tensor:
    """The Kronecker products of two stacks of matrices, one by one."""
    return (first[:, :, None, :, None] * second[:, None, :, None]).flatten(3).flatten(1, 2)
