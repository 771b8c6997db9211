"""The nodes of full tensors: a product of the axes' nodes on each box, or on each face."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.cells import behind, neighbours
from ndtnn.equations.convolution import reaches
from ndtnn.equations.equation import Equation
from ndtnn.linalg.nodes import Nodes, NodesOf
from ndtnn.problem.domain import Box
from ndtnn.spaces.axis_nodes import DENSER, AxisNodes
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.memory import weakly
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.separated import Separated

ARRAYS = 12  # At the nodes: u, a formula's parts and its slope, at an iterate and at the next.
NODES_PER_FUNCTION = 1.7  # Along an axis.

Shape = Sequence[int]
NodesAlong = Callable[[int, Interval], AxisNodes]  # An axis, and an interval of it.


class Patch(NamedTuple):
    """The nodes in one of the equation's cells, or on a part of one of its faces."""

    cell: int
    axes: list[AxisNodes]

    @property
    def shape(self) -> Shape:
        return [len(axis.weights) for axis in self.axes]


class ProductNodes(Nodes):
    """`bases` has the axes of each cell's tensor, or of one tensor that spans all cells.

    The nodes are those of the faces of a `rule`, or else of the domain. Only the coefficients in
    any `mask` have a load. The domain's nodes suit the `bases`, unless `along` gives others.
    """

    def __init__(
        self,
        equation: Equation,
        bases: Sequence[Sequence[AxisFunctions]],
        rule: int | None,
        mask: Tensor | None = None,
        *,
        is_denser: bool = False,
        along: NodesAlong | None = None,
    ) -> None:
        self.equation, self.bases, self.mask = equation, bases, mask
        on, denser, self.patches = cache(AxisNodes.on), cache(AxisNodes.denser), list[Patch]()
        for cell, box, sides in _regions(equation, rule):
            axes = enumerate(zip(bases[self._owner(cell)], box, sides, strict=True))
            nodes = [along(i, own[1]) if along else on(equation, i, *own) for i, own in axes]
            self.patches.append(Patch(cell, [*map(denser, nodes)] if is_denser else nodes))
        self.shapes = [patch.shape for patch in self.patches]
        self._tensors = [[basis.values.shape[1] for basis in axes] for axes in bases]
        self._smoothing = cache(weakly(self._smoothing_to))

    def points(self) -> Tensor:
        products = (torch.cartesian_prod(*(a.points for a in p.axes)) for p in self.patches)
        return torch.cat([points.view(-1, self.equation.dim) for points in products])

    def values(self, block: Tensor) -> Tensor:
        return self._trial(block)

    def values_of(self, function: Piecewise) -> Tensor:
        values = []
        for cell, axes in self.patches:
            part = function.parts[cell]
            tensor = part.cores[0].new_full((1, 1), part.scale)
            for nodes, functions, core in zip(axes, part.axis_functions, part.cores, strict=True):
                along = change_basis(nodes.trial(functions), core)
                tensor = torch.tensordot(tensor, along, dims=1).flatten(0, 1)
            values.append(tensor.flatten())
        return torch.cat(values)

    def load(self, values: Tensor) -> Tensor:
        loads = self._test(values).div_(self.equation.stiffness)
        return loads if self.mask is None else loads.mul_(self.mask.flatten())

    def tested(self, values: Tensor, v: Separated) -> Tensor:
        total, test = torch.zeros_like(values[:, 0]), cache(AxisNodes.test)
        for (_, axes), tensor in zip(self.patches, _tensors(values, self.shapes), strict=True):
            tensor = tensor[:, None]
            for nodes, functions, core in zip(axes, v.axis_functions, v.cores, strict=True):
                along = change_basis(test(nodes, functions).T, core)
                tensor = torch.einsum("kaq...,aqb->kb...", tensor, along)
            total += tensor[:, 0]
        return math.prod(self.equation.domain.extents, start=v.scale) * total

    def integral(self, values: Tensor) -> Tensor:
        return values @ self._weights

    def smoothed(self, values: Tensor, width: float, target: Nodes) -> Tensor:
        assert isinstance(target, ProductNodes)
        return self._smoothing(width, target)(values)

    def _owner(self, cell: int) -> int:
        return cell if len(self.bases) > 1 else 0

    @cached_property
    def _weights(self) -> Tensor:
        products = (torch.cartesian_prod(*(a.weights for a in p.axes)) for p in self.patches)
        return torch.cat([own.view(-1, self.equation.dim).prod(1) for own in products])

    @cached_property
    def _trial(self) -> "BlockProducts":
        pairs = [(number, self._owner(patch.cell)) for number, patch in enumerate(self.patches)]
        trial = cache(AxisNodes.trial)
        blocks = {(p, t): [*map(trial, self.patches[p].axes, self.bases[t])] for p, t in pairs}
        return BlockProducts(self.shapes, self._tensors, blocks)

    @cached_property
    def _test(self) -> "BlockProducts":
        pairs = [(self._owner(patch.cell), number) for number, patch in enumerate(self.patches)]
        if kernels := self.equation.data_kernels:
            spans = [tuple(basis.interval for basis in axes) for axes in self.bases]
            boxes = [tuple(nodes.interval for nodes in patch.axes) for patch in self.patches]
            pairs = [*neighbours(spans, boxes, reaches(kernels))]
        test = cache(AxisNodes.test)
        blocks = {(t, p): [*map(test, self.patches[p].axes, self.bases[t])] for t, p in pairs}
        return BlockProducts(self._tensors, self.shapes, blocks)

    def _smoothing_to(self, width: float, target: "ProductNodes") -> "BlockProducts":
        matrix = cache(lambda own, other: own.smoothing(width, other))
        blocks = {
            (row, column): [*map(matrix, own.axes, other.axes)]
            for row, other in enumerate(target.patches)
            for column, own in enumerate(self.patches)
        }
        return BlockProducts(target.shapes, self.shapes, blocks)


class BlockProducts:
    """A matrix between vectors of flattened tensors, whose blocks are Kronecker products.

    The zero rows and columns around each factor are cut off.
    """

    def __init__(
        self,
        rows: Sequence[Shape],
        columns: Sequence[Shape],
        blocks: dict[tuple[int, int], list[Tensor]],
    ) -> None:
        self.rows, self.columns = rows, columns
        self.blocks = {
            pair: tuple(zip(*map(_trimmed, factors), strict=True))
            for pair, factors in blocks.items()
            if all(factor.any() for factor in factors)
        }

    def __call__(self, block: Tensor) -> Tensor:
        """(k, columns) -> (k, rows)."""
        image = block.new_zeros(len(block), sum(map(math.prod, self.rows)))
        given, results = _tensors(block, self.columns), _tensors(image, self.rows)
        for (row, column), (targets, sources, factors) in self.blocks.items():
            tensor = given[column][(..., *sources)]
            for factor in factors:  # Each product turns its axis to the back.
                check_time(2 * tensor.numel() * factor.shape[1])
                tensor = tensor.reshape(len(block), len(factor), -1).mT @ factor
            result = results[row][(..., *targets)]
            result += tensor.view(result.shape)
        return image


def nodes_for(
    equation: Equation,
    bases: Sequence[Sequence[AxisFunctions]],
    mask: Tensor | None = None,
    *,
    is_denser: bool = False,
    along: NodesAlong | None = None,
) -> NodesOf:
    """A pencil's `nodes`. Each rule's are built once, when they are first asked for."""
    return cache(
        lambda rule: ProductNodes(equation, bases, rule, mask, is_denser=is_denser, along=along)
    )


def copies_at_nodes(equation: Equation) -> float:
    """The memory that sampling the sources takes, in copies of the unknowns."""
    functions = sum(1 + len(source.forms) for source in equation.sources if source.rule is None)
    nodes = NODES_PER_FUNCTION**equation.dim * (DENSER if equation.has_kinks else 1)
    return ARRAYS * functions * nodes


def _regions(equation: Equation, rule: int | None) -> Iterator[tuple[int, Box, list[int]]]:
    """The cells, or their parts behind a rule's faces, each with the `side` of every axis."""
    if rule is None:
        yield from ((cell, box, [0] * equation.dim) for cell, box in enumerate(equation.cells))
        return
    for face in next(source.faces for source in equation.sources if source.rule == rule):
        for cell, box in enumerate(equation.cells):
            if both := behind(equation.domain, face, box):
                yield cell, both, [face.side * (axis == face.axis) for axis in range(equation.dim)]


def _tensors(block: Tensor, shapes: Sequence[Shape]) -> list[Tensor]:
    """Views, by slices: those of a split could not be added to under autograd, as an adjoint is."""
    spans = zip(pairwise([0, *accumulate(map(math.prod, shapes))]), shapes, strict=True)
    return [block[:, start:stop].unflatten(1, shape) for (start, stop), shape in spans]


def _trimmed(matrix: Tensor) -> tuple[slice, slice, Tensor]:
    """The rows and the columns that hold all its entries, and the transpose of that part."""
    used = (matrix.any(axis).nonzero()[:, 0] for axis in (1, 0))
    rows, columns = (slice(int(own[0]), int(own[-1]) + 1) for own in used)
    return rows, columns, matrix[rows, columns].T.contiguous()
