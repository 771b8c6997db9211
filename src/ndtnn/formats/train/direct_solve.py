"""A direct solve of one core's equations, for when a drift defeats the preconditioners."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.linalg.condensation import Condensation, elements_of, is_affordable, shifted
from ndtnn.linalg.pencil import Map
from ndtnn.spaces.space import Eigenbasis


def direct_solve(
    operators: Sequence[LocalOperator], eigenbasis: Eigenbasis, shift: complex
) -> Map | None:
    """(A + shift · M)⁻¹ on flattened cores, unless their ranks make it too dear."""
    left, middle, right = map(torch.cat, zip(*operators[: 2 if shift else 1], strict=True))
    shape = left.shape[1], middle.shape[1], right.shape[1]
    elements = elements_of(eigenbasis.frame)
    if not is_affordable(elements, shape[0] * shape[2], shift):
        return None
    frame = eigenbasis.dual @ eigenbasis.frame.values
    bonds = torch.einsum("eab,ecd->eacbd", left, right).flatten(3).flatten(1, 2)
    along = shifted(frame.T @ middle @ frame, len(operators[0].middle), shift)
    condensation, frame = Condensation(along, bonds, elements), frame.to(along.dtype)

    def solve(residual: Tensor) -> Tensor:
        lines = frame @ condensation(frame.T @ residual.view(shape).transpose(0, 1).flatten(1))
        return lines.unflatten(1, shape[::2]).transpose(0, 1).flatten()

    return solve
