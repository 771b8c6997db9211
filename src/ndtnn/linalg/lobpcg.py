"""The locally optimal block preconditioned conjugate gradient method, for A v = λ M v."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.pencil import Effort, Pencil
from ndtnn.linalg.ritz import ritz, with_images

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
    room = now.new_empty(3, 3 * count, now.shape[2])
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
        for known in [now] if deflated is None else [now, deflated]:
            fresh.addmm_(fresh @ known[2].T, known[0], alpha=-1)
        span = _search_space(room, pencil, now, fresh, heading, active)
        lower, mixing = ritz(span, count, shift)
        if len(lower) < count or not (lower - values < DRIFT * (values + shift)).all():
            break
        mixing = mixing.expand(3, -1, -1)
        values, heading = lower, mixing[..., count:] @ span[:, count:]
        now = heading.baddbmm(mixing[..., :count], now)
    return Iterate(values, now, errors, is_converged)


def _search_space(
    room: Tensor, pencil: Pencil, now: Tensor, fresh: Tensor, heading: Tensor, active: Tensor
) -> Tensor:
    """The triple of the present vectors, the `fresh` ones, and the `active` ones' last steps.

    It is written into `room`, since allocating and copying large blocks costs more than products.
    """
    sizes = [now.shape[1], len(fresh), min(heading.shape[1], len(fresh))]
    present, new, last = (span := room[:, : sum(sizes)]).split(sizes, 1)
    present.copy_(now)
    new[0], new[1], new[2] = fresh, pencil.operator(fresh), pencil.mass(fresh)
    if sizes[2]:
        for steps, own in zip(heading, last, strict=True):
            torch.index_select(steps, 0, active.nonzero()[:, 0], out=own)
        overlaps = last[0] @ now[2].T
        for own, known in zip(last, now, strict=True):
            own.addmm_(overlaps, known, alpha=-1)
    return span
