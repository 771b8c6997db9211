"""The leftmost eigenvalue of a pencil that need not be symmetric, by Davidson's method."""

from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.pencil import Map

MOST_VECTORS = 40
CLOSE = 1e-2  # The error of a vector that has converged. Its eigenvalue's is about the square.


class Leftmost(NamedTuple):
    value: float  # Its real part.
    vector: Tensor  # (1, n), with the norm one.
    is_converged: bool


def leftmost(
    operator: Map, mass: Map, precondition: Map, starts: Tensor, most: int = MOST_VECTORS
) -> Leftmost:
    """All maps act on (1, n) blocks. The search begins with the (j, n) `starts`, not all zero."""
    basis = images = masses = starts[:0]
    found, new = Leftmost(0.0, starts[:1], False), starts
    while len(basis) < most:
        before = len(basis)
        for vector in new[:, None]:
            length = (vector * mass(vector)).sum().sqrt()
            for _ in range(2):  # Nearly all of it may cancel.
                vector = vector - (vector @ masses.T) @ basis
            if (rest := (vector * (weighed := mass(vector))).sum().sqrt()) > CLOSE**4 * length:
                basis, masses = (
                    torch.cat([basis, vector / rest]),
                    torch.cat([masses, weighed / rest]),
                )
                images = torch.cat([images, operator(vector / rest)])
        if len(basis) == before:
            break
        values, vectors = torch.linalg.eig(basis @ images.T)
        value, weights = values[index := values.real.argmin()], vectors[:, index]
        parts, turned = (torch.view_as_real(own).T for own in (weights, value * weights))
        residuals = (parts @ images - turned @ masses)[: 2 if value.imag else 1]
        new = torch.cat([*map(precondition, residuals[:, None])])
        error = sum(float((own * mass(own)).sum()) for own in new[:, None]) ** 0.5
        found = Leftmost(float(value.real), parts[:1] @ basis / parts[0].norm(), error < CLOSE)
        if error < CLOSE**2 or (found.is_converged and len(basis) > MOST_VECTORS / 4):
            break
    return found
