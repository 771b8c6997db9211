"""The equation for one full tensor on each cell, and a two-level preconditioner for it."""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial, reduce
from itertools import accumulate

import torch
from torch import Tensor

from ndtnn.equations.equation import Continuity
from ndtnn.equations.terms.term import Coupling
from ndtnn.formats.full.conversion import transformed
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.linalg.pencil import Pencil, Subspace
from ndtnn.models.carrier import series_basis
from ndtnn.spaces.eigenbasis import eigenbasis_of
from ndtnn.spaces.projection import AxisOperator, Projector
from ndtnn.tensors.axis_functions import AxisFunctions

COARSE_SIZE = 1000  # Unknowns of the coarse problem, if that leaves each cell its linear functions.
COARSE_DEGREES = 12
# A cell's modes are good enough if so many iterations in it reduce an error so much.
TRIAL_ITERATIONS = 8
TRIAL_REDUCTION = 0.03

Block = list[Tensor]  # Σ_p ⊗_i block[i][p]: for each axis, (P, trial size, test size) matrices.
Part = tuple[slice, ...]  # Of a cell's tensor.


class CellSystem:
    """Acts on vectors that hold each cell's tensor, flattened, one after another.

    The cost of everything here follows the number of couplings: the cells and their neighbours.
    """

    def __init__(
        self, couplings: Sequence[Coupling], bases: Sequence[Sequence[AxisFunctions]]
    ) -> None:
        self.shapes = [[basis.values.shape[1] for basis in cell] for cell in bases]
        self.sizes = [math.prod(shape) for shape in self.shapes]
        projector = Projector()
        self.blocks = {
            (it.test, it.source): _paths(
                list(map(projector.links, it.operator, bases[it.test], bases[it.source]))
            )
            for it in couplings
        }
        degrees = int((COARSE_SIZE / len(bases)) ** (1 / len(bases[0])))
        smooth = cache(lambda basis: _polynomials(basis, max(2, min(degrees, COARSE_DEGREES))))
        self.coarse = [[smooth(basis) for basis in cell] for cell in bases]

    @cached_property
    def local(self) -> list[tuple[list[Tensor], Tensor]]:
        return [_diagonalised(self.blocks[i, i]) for i in range(len(self.sizes))]

    @cached_property
    def _within_reach(self) -> dict[tuple[int, int], tuple[Part, Part, Block]]:
        return {pair: _trimmed(block) for pair, block in self.blocks.items()}

    @cached_property
    def factors(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.lu_factor(self._coarse_matrix())  # type: ignore[no-any-return]

    def __call__(self, vector: Tensor) -> Tensor:
        image = torch.zeros_like(vector)
        given, results = (
            list(map(Tensor.view, it.split(self.sizes), self.shapes)) for it in (vector, image)
        )
        for (test, source), (trials, tests, block) in self._within_reach.items():
            result = results[test][tests]
            result += _applied(block, given[source][trials]).view(result.shape)
        return image

    def precondition(self, residual: Tensor) -> Tensor:
        """Solve in each cell by itself, and add the solution among low polynomials on all."""
        parts = residual.split(self.sizes)
        loads = [transformed(*pair) for pair in zip(parts, self.coarse, strict=True)]
        coarse = torch.linalg.lu_solve(*self.factors, torch.cat(loads)[:, None])[:, 0]
        results = []
        for part, low, smooth, (modes, inverse) in zip(
            parts, coarse.split([len(it) for it in loads]), self.coarse, self.local, strict=True
        ):
            own = transformed(transformed(part, modes).mul_(inverse), [it.T for it in modes])
            results.append(own.add_(transformed(low, [it.T for it in smooth])))
        return torch.cat(results)

    def with_mass(self, mass: "CellSystem") -> Pencil:
        """The pencil whose patches are the preconditioner's: each cell, and the polynomials."""

        def cell(number: int, start: int) -> Subspace:
            (modes, inverse), own = self.local[number], slice(start, start + self.sizes[number])
            return Subspace(
                lambda x: transformed(x[own], modes),
                lambda x, y: x[own].add_(transformed(y, [it.T for it in modes])),
                1 / inverse,
                _diagonal_in(mass.blocks[number, number], modes),
            )

        def tested(vector: Tensor) -> Tensor:
            return torch.cat(list(map(transformed, vector.split(self.sizes), self.coarse))) @ low

        def add_to(vector: Tensor, weights: Tensor) -> None:
            parts = (low @ weights).split([math.prod(m.shape[1] for m in it) for it in self.coarse])
            for own, part, smooth in zip(vector.split(self.sizes), parts, self.coarse, strict=True):
                own += transformed(part, [it.T for it in smooth])

        values, low = eigenbasis_of(self._coarse_matrix(), mass._coarse_matrix(), Continuity.NONE)
        patches = map(cell, range(len(self.sizes)), accumulate(self.sizes, initial=0))
        coarse = Subspace(tested, add_to, values, torch.ones_like(values))
        return Pencil(sum(self.sizes), self, mass, [*patches, coarse])

    def _coarse_matrix(self) -> Tensor:
        ends = [0, *accumulate(math.prod(it.shape[1] for it in cell) for cell in self.coarse)]
        matrix = self.coarse[0][0].new_zeros(ends[-1], ends[-1])
        for (test, source), block in self.blocks.items():
            axes = zip(self.coarse[test], block, self.coarse[source], strict=True)
            products = reduce(_kron, (left.T @ it.mT @ right for left, it, right in axes))
            matrix[ends[test] : ends[test + 1], ends[source] : ends[source + 1]] = products.sum(0)
        return matrix


def _paths(axes: list[AxisOperator]) -> Block:
    """The chain as a plain sum of products, which is short in few dimensions."""
    paths: list[tuple[list[int], int]] = [([], 0)]
    for axis in axes:
        links = list(enumerate(zip(axis.sources, axis.targets, strict=True)))
        paths = [
            ([*path, link], target)
            for path, state in paths
            for link, (source, target) in links
            if source == state
        ]
    return [
        it.matrices[[path[i] for path, _ in paths]].mT.contiguous() for i, it in enumerate(axes)
    ]


def _trimmed(block: Block) -> tuple[Part, Part, Block]:
    """The trial and test functions that a block couples, and the block between those.

    Neighbours meet only in the elements that lie within the kernel's reach of each other.
    """

    def span(used: Tensor) -> slice:
        numbers = used.nonzero()[:, 0].tolist() or [0]
        return slice(numbers[0], numbers[-1] + 1)

    trials, tests = (tuple(span(it.any(0).any(side)) for it in block) for side in (1, 0))
    axes = zip(block, trials, tests, strict=True)
    return trials, tests, [it[:, rows, columns].contiguous() for it, rows, columns in axes]


def _applied(block: Block, tensor: Tensor) -> Tensor:
    *leading, last = block
    spread = tensor[None]
    for matrices in leading:
        spread = spread.reshape(len(spread), matrices.shape[1], -1).mT @ matrices
    rows = last.flatten(0, 1)
    spread = spread.expand(len(last), *spread.shape[1:])
    return (spread.reshape(len(rows), -1).T @ rows).flatten()


def _diagonalised(block: Block) -> tuple[list[Tensor], Tensor]:
    """Each axis's modes, and the inverse diagonal in them.

    Those for the other axes' smoothest modes usually serve best. But these shun a corner that a far
    better conductor pulls on, and so miss the pull. Then the modes for their means serve.
    """
    if _left_by_trial(block, *(smooth := _modes(block, smoothest=True))) < TRIAL_REDUCTION:
        return smooth
    return min(smooth, _modes(block, smoothest=False), key=lambda it: _left_by_trial(block, *it))


def _modes(block: Block, *, smoothest: bool) -> tuple[list[Tensor], Tensor]:
    modes = [torch.eye(len(it[0]), dtype=it.dtype, device=it.device) for it in block]
    seen = [it.diagonal(dim1=1, dim2=2).mean(1) for it in block]
    for axis in [*range(len(block))] * (1 + smoothest):
        shares = math.prod(it for i, it in enumerate(seen) if i != axis)
        operator = (block[axis].permute(1, 2, 0) * shares).sum(2)
        modes[axis] = torch.linalg.eigh(operator).eigenvectors
        if smoothest:
            seen[axis] = block[axis] @ modes[axis][:, 0] @ modes[axis][:, 0]
    diagonal = _diagonal_in(block, modes)
    return modes, 1 / diagonal.clamp_min(torch.finfo(diagonal.dtype).eps * diagonal.max())


def _left_by_trial(block: Block, modes: list[Tensor], inverse: Tensor) -> float:
    """The share of a rough load that a few iterations in one cell leave."""
    back = [it.T for it in modes]
    noise = torch.arange(len(inverse), dtype=inverse.dtype, device=inverse.device).square().cos()
    load = transformed(noise / inverse.sqrt(), back)
    solution, _ = conjugate_gradients(
        partial(_applied, block),
        lambda x: transformed(transformed(x, modes).mul_(inverse), back),
        load,
        TRIAL_REDUCTION / 2,
        TRIAL_ITERATIONS,
    )
    left = transformed(load - _applied(block, solution), modes) * inverse.sqrt()
    return float(left.norm() / noise.norm())


def _diagonal_in(block: Block, modes: list[Tensor]) -> Tensor:
    diagonals = [((it @ v) * v).sum(1)[..., None] for it, v in zip(block, modes, strict=True)]
    return reduce(_kron, diagonals).sum(0).flatten()


def _polynomials(basis: AxisFunctions, count: int) -> Tensor:
    """The (m, count) coefficients of the first Legendre polynomials of the whole interval."""
    (low, high), panels = basis.interval, basis.panels
    values = series_basis((panels.nodes - low) / (high - low), min(count, panels.order))
    return torch.linalg.qr((basis.values.T * panels.weights) @ values).Q


def _kron(first: Tensor, second: Tensor) -> Tensor:
    """The Kronecker products of two stacks of matrices, one by one."""
    return (first[:, :, None, :, None] * second[:, None, :, None]).flatten(3).flatten(1, 2)
