"""The locally optimal block preconditioned conjugate gradient method, for A v = λ M v."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.linalg.ritz import outside, ritz, with_images

RESTART = 10  # Iterations. In a tight cluster, the updated images drift from the true ones,
DRIFT = 1e-6  # until Ritz values, which can only fall, rise by this share.


class Iterate(NamedTuple):
    values: Tensor  # (k,)
    triple: Tensor  # (3, k, n): the vectors, and their images under A and M.
    errors: Tensor  # (k,)
    is_converged: bool


def shifted_diagonals(pencil: Pencil, values: Tensor, gaps: Tensor) -> Tensor:
    """(k, N): the diagonal of A − λ M for each value λ, kept its gap away from zero."""
    stiffness, mass = pencil.diagonals
    return (stiffness - values[:, None] * mass).clamp_min(0) + gaps[:, None] * mass


def lobpcg(
    pencil: Pencil,
    values: Tensor,
    now: Tensor,
    shift: float,
    gaps: Callable[[Tensor], Tensor],
    errors_of: Callable[[Tensor, Tensor, Tensor], Tensor],
    effort: Effort,
    deflated: Tensor | None = None,
) -> Iterate:
    """Improve Ritz values and their triple `now`, outside the span of any `deflated` triple.

    `gaps` takes the values to their distances from the eigenvalues that count as other ones.
    `errors_of` takes the values, the vectors' errors and the values' errors to what counts of them.
    """
    mass = pencil.diagonals[1]
    heading, first_error, count = now[:, :0], None, len(values)
    for iteration in range(1, effort.max_iterations + 2):
        if iteration % RESTART == 0:
            now, heading = with_images(pencil, now[0]), heading[:, :0]
        residuals = now[1] - values[:, None] * now[2]
        if deflated is not None:
            residuals -= (residuals @ deflated[0].T) @ deflated[2]
        distances = shifted_diagonals(pencil, values, gaps(values))
        corrections = pencil.restricted(residuals) / distances
        squares = corrections.square()
        errors = errors_of(values, (squares @ mass).sqrt(), (squares * distances).sum(1))
        first_error = first_error or float(errors.norm())
        allowed = max(effort.enough, effort.reduction * first_error)
        is_converged = float(errors.norm()) <= allowed
        if is_converged or iteration > effort.max_iterations or effort.deadline.passed:
            break
        active = errors > allowed / (2 * count**0.5)
        fresh = pencil.prolonged(corrections[active])
        for known in (now, deflated):
            fresh = fresh if known is None else fresh - (fresh @ known[2].T) @ known[0]
        others = with_images(pencil, fresh)
        if heading.shape[1]:
            others = torch.cat([others, outside(heading[:, active], now)], 1)
        lower, mixing = ritz(torch.cat([now, others], 1), count, shift)
        if len(lower) < count or not (lower - values < DRIFT * (values + shift)).all():
            break
        values, heading = lower, mixing[:, count:] @ others
        now = heading + mixing[:, :count] @ now
    return Iterate(values, now, errors, is_converged)
