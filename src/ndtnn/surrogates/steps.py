"""Functions that are constant on the cells of a grid, written exactly as trains."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.problem.cells import Cells
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import AxisBasis, Fit, Surrogate
from ndtnn.surrogates.trains import balanced
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.precision import ROUNDOFF
from ndtnn.tensors.quadrature import Panels

CELLS = "cells"  # The method.


def fit_cells(cells: Cells, region: Region, device: torch.device) -> Fit:
    """The cells in a box, or on one of its faces. Equal neighbouring layers of them become one."""
    (normal,) = region.normals
    spans = cells.covering(region.box, normal)
    values, edges = torch.tensor(cells.array[spans], device=device), []
    for axis, (span, (low, high)) in enumerate(zip(spans, region.box, strict=True)):
        jumps = values.movedim(axis, 0).reshape(values.shape[axis], -1).diff(dim=0).any(1)
        inner = values.new_tensor(cells.edges(axis)[span.start + 1 : span.stop])[jumps]
        edges.append(torch.cat([inner.new_tensor([low]), inner, inner.new_tensor([high])]))
        values = values.index_select(axis, torch.cat([jumps.new_ones(1), jumps]).nonzero()[:, 0])
    train = balanced(stepped(region, edges, values))
    return Fit(train.surrogate, CELLS, 0.0, train.size)


def stepped(region: Region, edges: Sequence[Tensor], values: Tensor) -> Surrogate:
    """The full tensor of the cells' values as a train, by the TT-SVD.

    If the region is a face, the tensor has one cell across it.
    """

    def range_of(matrix: Tensor) -> Tensor:
        vectors, sizes = left_singular(matrix)
        return vectors[:, : kept_rank(sizes, ROUNDOFF)]

    peak = float(values.abs().max()) or 1.0
    axes, cores, rest = [], [], values.reshape(1, -1) / peak
    for axis, own in enumerate(edges):
        rest = rest.view(len(rest), len(own) - 1, -1)
        basis = range_of(rest.transpose(0, 1).flatten(1))
        inside, ends = (basis, basis[:0]) if region.varies(axis) else (0 * basis, basis)
        axes.append(AxisBasis(Panels(own, 1), inside, ends))
        rest = basis.T @ rest
        left = range_of(rest.flatten(0, 1))
        cores.append(left.unflatten(0, rest.shape[:2]))
        rest = left.T @ rest.flatten(0, 1)
    return Surrogate(region, axes, [*cores[:-1], cores[-1] * rest * peak])
