"""Preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    reduction: float,
    max_iterations: int,
    enough: float = 0.0,
    deadline: Deadline = NEVER,
) -> tuple[Tensor, bool]:
    """Solve operator(x) = residual from zero. Returns x, and whether the iteration converged.

    It has converged when the error has fallen by about `reduction` in the energy norm, or when
    the preconditioned residual, which is about the error, has a norm below `enough`.
    """
    solution = torch.zeros_like(residual)
    direction = precondition(residual)
    size = start = _dot(residual, direction)
    for _ in range(max_iterations):
        image = operator(direction)
        curvature = _dot(direction, image)
        if not curvature > 0:
            return solution, not size
        solution.add_(direction, alpha=size / curvature)
        residual = residual.add(image, alpha=-size / curvature)
        corrected = precondition(residual)
        size, previous = _dot(residual, corrected), size
        if size <= reduction**2 * start or (enough and _dot(corrected, corrected) <= enough**2):
            return solution, True
        if deadline.passed:
            break
        direction = corrected.add_(direction, alpha=size / previous)
    return solution, False


def _dot(first: Tensor, second: Tensor) -> float:
    return float(first.flatten() @ second.flatten())
