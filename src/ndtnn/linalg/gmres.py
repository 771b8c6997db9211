"""GMRES, for the systems that are not symmetric."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline

FIRST_ROOM = 8  # Vectors; most solves need no more.
FEW_ITERATIONS = 3  # So many preconditioned vectors are worth their memory.


def preconditioned_gmres(
    operator: Callable[[Tensor], Tensor],
    precondition: Callable[[Tensor], Tensor],
    residual: Tensor,
    first: Tensor,
    *limits: *tuple[float, int, Deadline],
) -> tuple[Tensor, float]:
    """`gmres`, preconditioned on the right. `first` is the preconditioned residual.

    After few iterations the solution is a sum of known vectors, and needs no preconditioning.
    """
    pairs: list[tuple[Tensor, Tensor]] = []

    def image(unit: Tensor) -> Tensor:
        direction = precondition(unit) if pairs else first / residual.norm()
        if len(pairs) <= FEW_ITERATIONS:
            pairs.append((unit, direction))
        return operator(direction)

    found, left = gmres(image, residual, *limits)
    if len(pairs) > FEW_ITERATIONS:
        return precondition(found), left
    return sum(((unit * found).sum() * own for unit, own in pairs), torch.zeros_like(first)), left


def gmres(
    operator: Callable[[Tensor], Tensor],
    residual: Tensor,
    reduction: float,
    max_iterations: int,
    deadline: Deadline = NEVER,
) -> tuple[Tensor, float]:
    """Solve operator(x) = residual from zero. Returns x, and the share of the residual left."""
    if not (size := float(residual.norm())) or reduction >= 1:
        return torch.zeros_like(residual), float(bool(size))
    basis = residual.new_empty(FIRST_ROOM, residual.numel())
    basis[0] = residual.flatten() / size
    rotations: list[tuple[float, float]] = []
    columns, target = [], [1.0]
    for count in range(1, max_iterations + 1):
        image, known = operator(basis[count - 1].view(residual.shape)).flatten(), basis[:count]
        overlaps = known @ image
        image = torch.addmv(image, known.T, overlaps, alpha=-1)
        rest = float(image.norm())
        if rest < float(overlaps.norm()) / 10:  # Most of it has cancelled, so rounding shows.
            image.addmv_(known.T, again := known @ image, alpha=-1)
            overlaps, rest = overlaps + again, float(image.norm())
        column = overlaps.tolist()
        for i, (cosine, sine) in enumerate(rotations):
            first, second = column[i : i + 2]
            column[i : i + 2] = cosine * first + sine * second, cosine * second - sine * first
        length = math.hypot(column[-1], rest) or 1.0
        cosine, sine = column[-1] / length, rest / length
        rotations.append((cosine, sine))
        columns.append([*column[:-1], length, *[0.0] * (max_iterations - count)])
        target[-1:] = cosine * target[-1], -sine * target[-1]
        if not abs(target[-1]) > reduction or count == max_iterations or deadline.passed:
            break
        if count == FIRST_ROOM:  # Memory costs time only once it is written to.
            basis = basis.new_empty(max_iterations, residual.numel())
            basis[:count] = known
        basis[count] = image / rest
    triangle, loads = residual.new_tensor(columns).T[:count], residual.new_tensor(target[:-1])
    weights = torch.linalg.solve_triangular(triangle, size * loads[:, None], upper=True)
    return (weights.T @ basis[:count]).view(residual.shape), abs(target[-1])
