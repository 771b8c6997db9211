"""Static condensation: a direct solve of Σ_e along_e ⊗ across_e, where `along` is on elements.

It serves a drift that no Kronecker sum is like, such as a rotation. The functions within each
element are eliminated first, which leaves a small system for those that elements share. That is
exact for a differential operator. Of any other, it leaves out what jumps between the elements.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.tensors.axis_functions import AxisFunctions

MOST_OPERATIONS = 6e10  # Of all the factorisations: about two seconds.
SHIFTED = 12  # A time step has three shifts, and a complex product is four real ones.


class Element(NamedTuple):
    """The numbers of the functions within it, and of the shared ones that reach into it."""

    own: Tensor
    shared: Tensor


def elements_of(basis: AxisFunctions) -> list[Element]:
    meets = basis.values.unflatten(0, (-1, basis.panels.order)).any(1)
    is_shared = meets.sum(0) > 1
    return [
        Element((row & ~is_shared).nonzero()[:, 0], (row & is_shared).nonzero()[:, 0])
        for row in meets
    ]


def is_affordable(elements: Sequence[Element], width: int, shift: complex) -> bool:
    sizes = [len(_shared(elements)), *(len(own) + len(shared) for own, shared in elements)]
    return sum((size * width) ** 3 for size in sizes) * (SHIFTED if shift else 1) <= MOST_OPERATIONS


def shifted(along: Tensor, count: int, shift: complex) -> Tensor:
    """The matrices of A + shift · M, from A's `count` and then M's. Complex, if it is shifted."""
    return torch.cat([along[:count], complex(shift) * along[count:]]) if shift else along


class Condensation:
    """`along` is (E, m, m) and `across` is (E, n, n). Only unknowns in an (m, n) `mask` count."""

    def __init__(
        self, along: Tensor, across: Tensor, elements: Sequence[Element], mask: Tensor | None = None
    ) -> None:
        across = across.to(along.dtype)

        def block(rows: Tensor, columns: Tensor) -> Tensor:
            check_time(((len(rows) + len(columns)) * across.shape[1]) ** 3)
            entries = torch.einsum("eij,eab->iajb", along[:, rows][..., columns], across)
            matrix = entries.flatten(2).flatten(0, 1)
            if mask is not None:
                matrix = matrix * mask[rows].view(-1, 1) * mask[columns].flatten()
                if rows is columns:
                    matrix.diagonal().add_(~mask[rows].flatten())
            return matrix

        self.shared, self.eliminated = _shared(elements), []
        complement = block(self.shared, self.shared)
        numbers = torch.arange(len(complement), device=along.device).view(-1, across.shape[1])
        for own, shared in (element for element in elements if len(element.own)):
            factors = torch.linalg.lu_factor_ex(block(own, own))[:2]
            response = torch.linalg.lu_solve(*factors, block(own, shared))
            places = numbers[torch.searchsorted(self.shared, shared)].flatten()
            complement[places[:, None], places] -= (reaction := block(shared, own)) @ response
            self.eliminated.append((own, places, factors, response, reaction))
        self.factors = torch.linalg.lu_factor_ex(complement)[:2]

    def __call__(self, loads: Tensor) -> Tensor:
        """(m, n) -> (m, n)."""
        solution, reduced, insides = torch.zeros_like(loads), loads[self.shared].view(-1, 1), []
        for own, places, factors, _, reaction in self.eliminated:
            insides.append(torch.linalg.lu_solve(*factors, loads[own].view(-1, 1)))
            reduced[places] -= reaction @ insides[-1]
        shared = torch.linalg.lu_solve(*self.factors, reduced)
        solution[self.shared] = shared.view(-1, loads.shape[1])
        for (own, places, _, response, _), inside in zip(self.eliminated, insides, strict=True):
            solution[own] = (inside - response @ shared[places]).view(len(own), -1)
        return solution


def _shared(elements: Sequence[Element]) -> Tensor:
    return torch.cat([element.shared for element in elements]).unique()
