"""The steady equation A u = b, as a block of one function."""

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.conjugate_gradients import Iterated, conjugate_gradients
from ndtnn.linalg.gmres import gmres
from ndtnn.linalg.pencil import Effort, Map, Pencil, Subspace
from ndtnn.systems.base import Correction
from ndtnn.systems.linear_equations import FEW_UNKNOWNS, LinearEquations, Tangent, dense_inverse

CONDITION = 10  # About how many times a preconditioned residual may understate the error.
MOST_ITERATIONS = 1000
SHORT_TRY, LONG_TRY = 25, 300  # Iterations of GMRES,
KRYLOV_ENTRIES = 2**24  # whose vectors may always have so many entries together.
MOST_FACTORISED = 3000  # Unknowns whose dense factors take under a second.


class LinearSystem(LinearEquations):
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

    def residual(self, pencil: Pencil, loads: Tensor, block: Tensor) -> Tensor:
        return (loads[0] - pencil.apply_operator(block[0]) if block.any() else loads[0])[None]

    def update(
        self,
        pencil: Pencil,
        residual: Tensor,
        block: Tensor,
        effort: Effort,
        tangent: Tangent | None = None,
    ) -> Iterated:
        pencil, residual = self._jacobian(pencil, tangent) if tangent else pencil, residual[0]
        enough = effort.enough and effort.enough * (
            max(pencil.norm(block[0]), self.floor) or pencil.norm(pencil.precondition(residual))
        )
        effort = effort._replace(
            reduction=effort.reduction / self.weakness, enough=enough / self.margin
        )
        iterations = MOST_ITERATIONS if self.margin > 1 else effort.max_iterations
        iterate = _by_conjugate_gradients if pencil.is_symmetric else _by_gmres
        update, is_converged, error = iterate(pencil, residual, effort, iterations)
        may_factorise = self.margin > 1 and pencil.size <= MOST_FACTORISED
        if may_factorise and not (is_converged or effort.deadline.passed):
            update = dense_inverse(pencil.apply_operator, residual)(residual)
            is_converged, error = True, 0.0
        return Iterated(update[None], is_converged, error)

    def correction(
        self, pencil: Pencil, block: Tensor, found: Iterated, effort: Effort
    ) -> Correction:
        update, is_converged, error = found
        size = max(norm := pencil.norm((block := block + update)[0]), self.floor)
        change, remaining = pencil.norm(update[0]) / (size or 1), self.margin * error / (size or 1)
        remaining = remaining if is_converged else max(remaining, change)
        update, gram = update.div_(size or 1), norm**2 * self.metric
        return Correction(block, update, change, size or 1, gram, is_converged, remaining)

    def scaling(self, pencil: Pencil, shift: float) -> Map:
        """About (A + |shift| · M)⁻¹, which also suits a Jacobian that is not definite."""
        pencil = pencil.tuned_to(shift := abs(shift))
        stiffness, mass = pencil.diagonals
        inverses = (1 / (stiffness + shift * mass)).nan_to_num(0, 0)
        is_skewed = pencil.is_skewed(shift)

        def scaled(residual: Tensor) -> Tensor:
            loads = pencil.restricted(residual)[0]
            weights = pencil.solved_by_axes(loads, shift).real if is_skewed else loads * inverses
            return pencil.prolonged(weights[None])

        return scaled

    def _jacobian(self, pencil: Pencil, tangent: Tangent) -> Pencil:
        """The pencil whose A is less the tangent. That need be neither symmetric nor definite."""
        scaled, like = self.scaling(pencil, tangent.shift), self.metric.new_empty(pencil.size)

        def apply(vector: Tensor) -> Tensor:
            return pencil.apply_operator(vector) - tangent.apply(vector[None])[0]

        def direct(_: complex) -> Map | None:
            if pencil.size <= FEW_UNKNOWNS:
                return dense_inverse(apply, like)
            if tangent.stronger:
                return tangent.stronger()
            if pencil.direct:
                return pencil.direct(abs(tangent.shift))
            stiffness, mass = pencil.diagonals
            is_slight = bool((abs(tangent.shift) * mass <= CONDITION * stiffness).all())
            return pencil.stronger() if pencil.stronger and is_slight else None

        whole = Subspace(lambda residual: scaled(residual[None])[0], Tensor.add_, self.metric[0])
        return Pencil(
            pencil.size,
            apply,
            pencil.apply_mass,
            [whole],
            False,
            direct=direct,
            is_redundant=pencil.is_redundant,
        )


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
    if pencil.is_redundant:  # A long try would only find how the functions can cancel.
        most = 2 * effort.max_iterations
        return _restarted(pencil, pencil.precondition, residual, effort, most, most)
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
