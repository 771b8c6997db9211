"""Products of one function on each axis that are nearly modes, by Hartree's method.

Each axis has the operator that is left when the others follow their lowest functions. If the
equation separates, the products of those operators' eigenfunctions are its modes.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.ritz import dense_pairs
from ndtnn.spaces.eigenbasis import axis_operators
from ndtnn.tensors.axis_operator import AxisOperator

MOST_ROUNDS = 4
SETTLED = 0.99  # The overlap of one round's lowest product with the last's.


class Products(NamedTuple):
    """For each axis, its rising eigenvalues, and its eigenfunctions' coefficients as unit rows."""

    levels: list[list[float]]
    functions: list[Tensor]

    @property
    def lowest(self) -> list[Tensor]:
        return [rows[0] for rows in self.functions]

    def rising(self) -> Iterator[tuple[float, list[Tensor]]]:
        """All products with about their Rayleigh quotients, best first."""
        # A product's successors raise its last raised axis or a later one, so none comes twice.
        heap = [(sum(own[0] for own in self.levels) / len(self.levels), 0, (0,) * len(self.levels))]
        while heap:
            value, last, numbers = heapq.heappop(heap)
            yield value, [rows[n] for rows, n in zip(self.functions, numbers, strict=True)]
            for axis in range(last, len(numbers)):
                if (n := numbers[axis] + 1) < len(own := self.levels[axis]):
                    raised = (*numbers[:axis], n, *numbers[axis + 1 :])
                    heapq.heappush(heap, (value + own[n] - own[n - 1], axis, raised))


def self_consistent(
    stiff: Sequence[AxisOperator], mass: Sequence[AxisOperator], start: list[Tensor], shift: float
) -> Products:
    """From A and M in orthonormal bases, and the (m,) factors of a product to begin with."""
    identities = [torch.ones_like(factor).diag() for factor in start]
    for _ in range(MOST_ROUNDS):
        pencils = (axis_operators(operators, start, identities) for operators in (stiff, mass))
        pairs = [dense_pairs(a, m, shift) for a, m in zip(*pencils, strict=True)]
        functions = [rows / rows.norm(dim=1, keepdim=True) for _, rows in pairs]
        found = Products([values.tolist() for values, _ in pairs], functions)
        before, start = start, found.lowest
        if overlap(before, start) > SETTLED:
            break
    return found


def overlap(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The cosine of the angle between two products."""
    pairs = zip(first, second, strict=True)
    return math.prod(abs(float(a @ b / (a.norm() * b.norm()))) for a, b in pairs)
