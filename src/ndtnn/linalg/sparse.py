"""Sparse matrices, stored by rows."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Sparse:
    """Its entries are sorted by row and then by column, and no place occurs twice."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def summed(
        cls, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]
    ) -> "Sparse":
        """From entries in any order, in tensors that broadcast. Those at one place add up."""
        places, values = torch.broadcast_tensors(rows * shape[1] + columns, values)
        is_kept = values != 0
        places, order = places[is_kept].sort()
        places, slots = places.unique_consecutive(return_inverse=True)
        sums = values.new_zeros(len(places)).index_add_(0, slots, values[is_kept][order])
        rows = places // max(shape[1], 1)
        return cls(rows, places - rows * shape[1], sums, shape)

    @classmethod
    def of_diagonal(cls, values: Tensor) -> "Sparse":
        rows = torch.arange(len(values), device=values.device)
        return cls(rows, rows, values, (len(values), len(values)))

    def __call__(self, vector: Tensor) -> Tensor:
        if not len(self.values):
            return vector.new_zeros(self.shape[0])
        return torch.mv(self._compressed, vector.contiguous())

    def __add__(self, other: "Sparse") -> "Sparse":
        pairs = (self.rows, other.rows), (self.columns, other.columns), (self.values, other.values)
        rows, columns, values = map(torch.cat, pairs)
        return Sparse.summed(rows, columns, values, self.shape)

    def __matmul__(self, other: "Sparse") -> "Sparse":
        # The product of two compressed matrices is faster, but never frees its memory under MKL.
        with _quietly():
            product = torch.sparse.mm(self._listed(), other._listed()).coalesce()
        rows, columns = product.indices()
        return Sparse(rows, columns, product.values(), (self.shape[0], other.shape[1]))

    @cached_property
    def transposed(self) -> "Sparse":
        columns, order = self.columns.sort(stable=True)
        return Sparse(columns, self.rows[order], self.values[order], self.shape[::-1])

    @cached_property
    def diagonal(self) -> Tensor:
        return self.row_sums(self.values * (self.rows == self.columns))

    def mirrored(self) -> Tensor:
        """The transpose's values in the places of its own."""
        places = self.rows * self.shape[0] + self.columns
        wanted = self.columns * self.shape[0] + self.rows
        found = torch.searchsorted(places, wanted).clamp_max_(len(places) - 1)
        return self.values[found] * (places[found] == wanted)

    def row_sums(self, values: Tensor) -> Tensor:
        """Of other values in the places of its own."""
        return values.new_zeros(self.shape[0]).index_add_(0, self.rows, values)

    def row_maxima(self, values: Tensor) -> Tensor:
        """The same for the largest, or zero."""
        return values.new_zeros(self.shape[0]).scatter_reduce_(0, self.rows, values, "amax")

    def with_values(self, values: Tensor) -> "Sparse":
        return Sparse(self.rows, self.columns, values, self.shape)

    def where(self, is_kept: Tensor) -> "Sparse":
        kept = is_kept.nonzero()[:, 0]
        return Sparse(self.rows[kept], self.columns[kept], self.values[kept], self.shape)

    @cached_property
    def _compressed(self) -> Tensor:
        counts = torch.bincount(self.rows + 1, minlength=self.shape[0] + 1)
        arrays = counts.cumsum(0).int(), self.columns.int(), self.values
        with _quietly():
            return torch.sparse_csr_tensor(*arrays, self.shape, check_invariants=False)

    def _listed(self) -> Tensor:
        places = torch.stack([self.rows, self.columns])
        return torch.sparse_coo_tensor(
            places, self.values, self.shape, check_invariants=False, is_coalesced=True
        )


def _quietly() -> "warnings.catch_warnings[None]":
    """Torch warns that its compressed layout is in beta."""
    return warnings.catch_warnings(action="ignore", category=UserWarning)


def components(first: Tensor, second: Tensor, count: int) -> Tensor:
    """(count,): for each node, the least one that a path joins to it. The edges' ends broadcast."""
    labels = torch.arange(count, device=first.device)
    first, second = torch.broadcast_tensors(first, second)
    while (is_open := first != second).any():
        first, second = first[is_open], second[is_open]
        labels.scatter_reduce_(0, first.maximum(second), first.minimum(second), "amin")
        while not torch.equal(further := labels[labels], labels):
            labels = further
        first, second = labels[first], labels[second]
    return labels
