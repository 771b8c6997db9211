"""The steady equation A u = b, as a block of one function."""

import torch
from torch import Tensor

from ndtnn.clock import check_time
from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.conjugate_gradients import Iterated, conjugate_gradients
from ndtnn.linalg.gmres import gmres
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.systems.base import Correction, System

CONDITION = 10  # About how many times a preconditioned residual may understate the error.
MOST_ITERATIONS = 1000
SHORT_TRY, LONG_TRY = 25, 300  # Iterations of GMRES,
KRYLOV_ENTRIES = 2**24  # whose vectors may always have so many entries together.
MOST_FACTORISED = 3000  # Unknowns whose dense factors take under a second.


class LinearSystem(System):
    """Solved by conjugate gradients if A is symmetric, and else by GMRES.

    Later sweeps mend what a solve leaves, unless it `is_final`, or the error hides in a mode that
    is `weakness` times softer than usual. Such solves go on for longer, and to a lower residual.
    """

    needs_mass = False

    def __init__(
        self, load: RightHandSide, weakness: float = 1.0, *, is_final: bool = False
    ) -> None:
        self.loads, self.weakness = [load], weakness
        self.margin = weakness * (CONDITION if is_final else 1)
        one = torch.ones(1, 1, dtype=torch.float64, device=load.function.device)
        self.coupling, self.inertia, self.shares, self.metric = one, 0 * one, one, one

    def weighed(self, block: Tensor) -> Tensor:
        return block

    def solve(self, pencil: Pencil, loads: Tensor, block: Tensor, effort: Effort) -> Correction:
        start, size = block[0], pencil.norm(block[0])
        residual = loads[0] - pencil.apply_operator(start) if size else loads[0]
        enough = effort.enough and effort.enough * (
            size or pencil.norm(pencil.precondition(residual))
        )
        effort = effort._replace(
            reduction=effort.reduction / self.weakness, enough=enough / self.margin
        )
        iterations = MOST_ITERATIONS if self.margin > 1 else effort.max_iterations
        iterate = _by_conjugate_gradients if pencil.is_symmetric else _by_gmres
        update, is_converged, error = iterate(pencil, residual, effort, iterations)
        may_factorise = self.margin > 1 and pencil.size <= MOST_FACTORISED
        if may_factorise and not (is_converged or effort.deadline.passed):
            update, is_converged, error = _by_factorisation(pencil, residual)
        size = pencil.norm(solution := start + update)
        change, remaining = pencil.norm(update) / (size or 1), self.margin * error / (size or 1)
        remaining = remaining if is_converged else max(remaining, change)
        update, gram = update.div_(size or 1)[None], size**2 * self.metric
        return Correction(solution[None], update, change, size or 1, gram, is_converged, remaining)


def _by_conjugate_gradients(
    pencil: Pencil, residual: Tensor, effort: Effort, iterations: int
) -> Iterated:
    """After `effort.max_iterations`, it starts again with any stronger preconditioner."""

    def iterate(precondition: Map, most: int) -> Iterated:
        limits = effort.reduction, most, effort.enough, effort.deadline
        apply = pencil.apply_operator
        return conjugate_gradients(apply, precondition, residual, *limits, norm=pencil.norm)

    found = iterate(pencil.precondition, effort.max_iterations if pencil.stronger else iterations)
    if found.is_converged or effort.deadline.passed or not pencil.stronger:
        return found
    second = iterate(pencil.stronger(), iterations)
    return second if second.is_converged or not effort.deadline.passed else found


def _by_gmres(pencil: Pencil, residual: Tensor, effort: Effort, iterations: int) -> Iterated:
    """After a short try, it starts again with any direct solve, or with fewer restarts."""
    short = min(effort.max_iterations, SHORT_TRY)
    found = _restarted(pencil, pencil.precondition, residual, effort, short, short)
    if found.is_converged or effort.deadline.passed:
        return found
    if direct := pencil.direct and pencil.direct(0):
        second = _restarted(pencil, direct, residual, effort, effort.max_iterations, iterations)
    else:
        room = max(effort.max_iterations, min(LONG_TRY, KRYLOV_ENTRIES // pencil.size))
        second = _restarted(pencil, pencil.precondition, residual, effort, room, iterations)
    return second if second.is_converged or not effort.deadline.passed else found


def _restarted(
    pencil: Pencil, precondition: Map, residual: Tensor, effort: Effort, room: int, iterations: int
) -> Iterated:
    """GMRES on the preconditioned equation, with a restart after every `room` iterations."""

    def operator(vector: Tensor) -> Tensor:
        return precondition(pencil.apply_operator(vector))

    solution, corrected = torch.zeros_like(residual), precondition(residual)
    error = pencil.norm(corrected)
    # The change measures the error that was there, so a solve always removes some of it.
    allowed = min(max(effort.reduction * error, effort.enough), error / 2)
    for restart in range(max(1, iterations // room)):
        if restart:
            error = pencil.norm(corrected := precondition(residual) - operator(solution))
        update, share = gmres(operator, corrected, allowed / (error or 1), room, effort.deadline)
        solution, error = solution.add_(update), share * error
        if error <= allowed or effort.deadline.passed:
            break
    return Iterated(solution, error <= allowed, error)


def _by_factorisation(pencil: Pencil, residual: Tensor) -> Iterated:
    check_time(pencil.size**3)
    matrix = pencil.operator(torch.ones_like(residual).diag()).T
    # A masked unknown has no equation, and a nearly singular matrix may be singular by rounding.
    diagonal = matrix.diagonal().mul_(1 + 4 * torch.finfo(matrix.dtype).eps)
    diagonal += diagonal == 0
    return Iterated(torch.linalg.solve_ex(matrix, residual).result, True, 0.0)
