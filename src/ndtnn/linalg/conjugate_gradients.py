"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.linalg.pencil import Map


class Iterated(NamedTuple):
    solution: Tensor
    is_converged: bool
    error: float  # The norm of the preconditioned residual, which is about that of the error.


def conjugate_gradients(
    operator: Map,
    precondition: Map,
    residual: Tensor,
    reduction: float,
    max_iterations: int,
    enough: float = 0.0,
    deadline: Deadline = NEVER,
    norm: Callable[[Tensor], float] = lambda vector: float(vector.norm()),
) -> Iterated:
    """Solve operator(x) = residual from zero, for a symmetric positive definite operator.

    The iteration has converged when the error has fallen by about `reduction` in the energy norm,
    or is below `enough` in `norm`.
    """
    solution = torch.zeros_like(residual)
    direction = corrected = precondition(residual)
    square = first_square = _dot(residual, direction)
    for _ in range(max_iterations):
        image = operator(direction)
        curvature = _dot(direction, image)
        if not curvature > 0:
            return Iterated(solution, not square, norm(corrected))
        solution.add_(direction, alpha=square / curvature)
        residual = residual.add(image, alpha=-square / curvature)
        corrected = precondition(residual)
        square, previous = _dot(residual, corrected), square
        if square <= reduction**2 * first_square:
            return Iterated(solution, True, norm(corrected))
        if enough and (error := norm(corrected)) <= enough:
            return Iterated(solution, True, error)
        if deadline.passed:
            break
        direction = corrected.add(direction, alpha=square / previous)
    return Iterated(solution, False, norm(corrected))


def _dot(first: Tensor, second: Tensor) -> float:
    return float(first.flatten() @ second.flatten())
