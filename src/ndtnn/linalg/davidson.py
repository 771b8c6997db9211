"""The leftmost eigenvalue of a pencil that need not be symmetric, by Davidson's method."""

from typing import NamedTuple

import numpy as np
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
    basis, masses, images = starts.new_empty(3, most + len(starts) + 1, starts.shape[1])
    found, new, count = Leftmost(0.0, starts[:1], False), starts.split(1), 0
    squares = [_square(mass, own) for own in new]
    while count < most:
        before = count
        for vector, square in zip(new, squares, strict=True):
            for _ in range(2):  # Nearly all of it may cancel.
                vector = torch.addmm(vector, vector @ masses[:count].T, basis[:count], alpha=-1)
            if (rest := float((vector * (weighed := mass(vector))).sum())) > CLOSE**8 * square:
                basis[count] = vector = vector / rest**0.5
                masses[count], images[count] = weighed / rest**0.5, operator(vector)
                count += 1
        if count == before:
            break
        values, vectors = np.linalg.eig((basis[:count] @ images[:count].T).cpu().numpy())
        value, weights = values[index := values.real.argmin()], vectors[:, index]
        pairs = [
            [own.real, own.imag][: 2 if value.imag else 1] for own in (weights, value * weights)
        ]
        parts, turned = starts.new_tensor(np.array(pairs))
        residuals = torch.addmm(parts @ images[:count], turned, masses[:count], alpha=-1)
        new = tuple(map(precondition, residuals.split(1)))
        error = sum(squares := [_square(mass, own) for own in new]) ** 0.5
        vector = parts[:1] / float(np.linalg.norm(weights.real)) @ basis[:count]
        found = Leftmost(float(value.real), vector, error < CLOSE)
        if error < CLOSE**2 or (found.is_converged and count > MOST_VECTORS / 4):
            break
    return found


def _square(mass: Map, vector: Tensor) -> float:
    return abs(float((vector * mass(vector)).sum()))
