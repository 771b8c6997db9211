"""One step of M u′ + A u = b(t), with u a polynomial in time: the discontinuous Galerkin method.

With k coefficients it ends on the value of the k-stage Radau IIA method, so it is L-stable and of
order 2k − 1 there. In between it has order k.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import RightHandSide
from ndtnn.linalg.conjugate_gradients import Iterated
from ndtnn.linalg.gmres import gmres, preconditioned_gmres
from ndtnn.linalg.pencil import Effort, Map, Pencil
from ndtnn.systems.base import Correction
from ndtnn.systems.linear_equations import LinearEquations, Tangent
from ndtnn.tensors.quadrature import gauss_rule, legendre

TYPICAL_RATE = 4.0  # Over the step's length: about what the time derivative multiplies by.
ENDS_WEIGHT = 0.25  # Of the errors at the step's two ends, beside the mean square over it.
SHORT_TRY = 15  # Iterations, after which a direct solve is the quicker way.
NEAR_ZERO = 0.05  # Of the step's largest norm. A solution that passes zero has no digits there.


class TimeRule(NamedTuple):
    """For k coefficients of `legendre` on a step of length one."""

    start: Tensor  # (k,): the polynomials at the step's start.
    end: Tensor
    samples: Tensor  # (k + 2, k): the same at both ends and the Gauss nodes.
    derivative: Tensor  # (k, k): ∫ u′ φ_j + u(0) φ_j(0), from the coefficients.
    rates: Tensor  # The derivative's eigenvalues, one of each conjugate pair,
    into: Tensor  # and the maps into its eigenvectors
    back: Tensor  # and back, whose real part counts.


@cache
def time_rule(order: int, device: torch.device) -> TimeRule:
    rule = gauss_rule(order, device)
    with torch.inference_mode(False):  # As for `gauss_rule`.
        samples = legendre(torch.cat([rule.nodes.new_tensor([-1, 1]), rule.nodes]), order)
        start, end = samples[:2]
        derivative = 2 * rule.transform @ rule.derivative @ samples[2:] + start.outer(start)
        rates, vectors = torch.linalg.eig(derivative)
        kept = rates.imag >= 0
        back = (vectors * (1 + (rates.imag > 0)))[:, kept]
        return TimeRule(start, end, samples, derivative, rates[kept], vectors.inverse()[kept], back)


def _metric(rule: TimeRule, relative_length: float) -> Tensor:
    """The root of a mean square in the logarithm of time, over [1, 1 + `relative_length`].

    A long step's errors may all lie in its first tenth, which a plain mean would hardly see.
    """
    gauss = gauss_rule(len(rule.end), rule.end.device)
    weights = gauss.weights / (2 + relative_length * (gauss.nodes + 1))
    weights = torch.nn.functional.pad(weights / weights.sum(), (2, 0), value=ENDS_WEIGHT)
    # That mean sees less of the step's end.
    weights[1] *= 1 + relative_length / (1 + relative_length)
    return torch.linalg.cholesky(rule.samples.T * weights @ rule.samples, upper=True)


def shortened(order: int, share: float, device: torch.device) -> Tensor:
    """Takes a polynomial's coefficients to those on the first `share` of its step."""
    rule = gauss_rule(order, device)
    return rule.transform @ legendre(share * (rule.nodes + 1) - 1, order)


def _norm(pencil: Pencil, block: Tensor) -> float:
    return math.sqrt(max(float((block * pencil.plain(block)).sum()), 0))


class TimeStep(LinearEquations):
    """The block holds the coefficients of exp(rate · t) · u, with t from the step's start.

    `shares` say what each load adds to the equation of each coefficient, the value before the step
    among them. Errors are relative to the block's least norm over the step, or to `floor`.
    `relative_length` is the step's length over the time since the start, or the data's last jump.
    """

    usual_count = 4
    masses: Tensor  # (k, k): the inner products under M of the last solve's functions.
    _is_hard = False  # Whether an earlier solve has needed factors.

    def __init__(
        self,
        length: float,
        rate: float,
        loads: Sequence[RightHandSide],
        shares: Tensor,
        floor: float = 0.0,
        relative_length: float = 0.0,
    ) -> None:
        self.length, self.rate, self.floor = length, rate, floor
        self.loads, self.shares, self.relative_length = loads, shares, relative_length
        self.rule = time_rule(len(shares), shares.device)
        identity = shares.new_ones(len(shares)).diag()
        self.coupling = length * identity
        self.inertia = self.rule.derivative - rate * length * identity
        self.metric, self.shift = _metric(self.rule, relative_length), TYPICAL_RATE / length - rate

    def residual(self, pencil: Pencil, loads: Tensor, block: Tensor) -> Tensor:
        return self.shares @ loads - self._applied(pencil, block)

    def update(
        self,
        pencil: Pencil,
        residual: Tensor,
        block: Tensor,
        effort: Effort,
        tangent: Tangent | None = None,
    ) -> Iterated:
        """By GMRES in the subspaces' functions, scaled so that it minimises an energy."""
        shift = self._felt(tangent.shift) if tangent else 0.0
        pencil, excess, roots = self._diagonals(pencil, shift)
        mass, unbalanced = pencil.diagonals[1], residual
        # In the time derivative's eigenvectors, the equations are length · (A + one of these · M).
        shifts = (self.rule.rates / self.length - self.rate + shift).tolist()
        inverses = roots / (excess + self.rule.rates[:, None] * mass + (roots < 1e-150))
        is_skewed = pencil.is_skewed(self.shift + shift)

        def solved(scaled: Tensor) -> Tensor:
            into, back = self.rule.into, self.rule.back
            waves = torch.complex(into.real @ scaled, into.imag @ scaled)
            if is_skewed:
                waves = pencil.solved_by_axes(waves * roots, *shifts)
            waves.mul_(1 / self.length if is_skewed else inverses)
            return torch.addmm(back.real @ waves.real, back.imag, waves.imag, alpha=-1)

        def applied(x: Tensor) -> Tensor:
            image = self._applied(pencil, x)
            return image.sub_(tangent.apply(x)) if tangent else image

        residual = pencil.restricted(unbalanced) / roots
        lacking = self.metric @ (first := solved(residual))
        error = float((lacking.square() @ mass).sum().sqrt())
        if pencil.apply_plain:
            error = _norm(pencil, pencil.prolonged(lacking))
        # A long step's residual is mostly that of stiff modes, and falls faster than its error.
        # That matters where this solve is the only one, so that no later one finds what it leaves.
        margin = 1.0 if effort.reduction else math.sqrt(1 + self.relative_length)
        error *= margin
        # A block that starts from zero is about as large as its error.
        size = self._size(block @ pencil.plain(block).T)
        allowed = effort.enough * (size if block.any() else max(size, NEAR_ZERO * error))
        reduction = max(effort.reduction, allowed / error if error else 1)
        wanted = min(reduction, 1 if error < allowed / 3 else 0.5)

        def iterated(most: int) -> tuple[Tensor, float]:
            return preconditioned_gmres(
                lambda x: pencil.restricted(applied(x)) / roots,
                lambda x: pencil.prolonged(solved(x)),
                residual,
                pencil.prolonged(first),
                wanted,
                most,
                effort.deadline,
            )

        most, direct, moved, tried = effort.max_iterations, pencil.direct, 0.0, SHORT_TRY
        if tangent and tangent.direct:  # It has the slopes themselves, in place of their shift.
            direct, moved, tried = tangent.direct, shift, 1 if self._is_hard else SHORT_TRY
        update, left = iterated(min(tried, most) if direct else most)
        if direct and left > wanted and not effort.deadline.passed:
            self._is_hard = True
            if inverse := self._inverse(direct, [own - moved for own in shifts]):
                error = margin * _norm(pencil, self.metric @ (lacking := inverse(unbalanced)))
                limits = min(wanted, max(effort.reduction, allowed / (error or 1))), most
                update, left = gmres(
                    lambda x: inverse(applied(x)), lacking, *limits, effort.deadline
                )
            else:
                update, left = iterated(most)
        return Iterated(update, left <= max(reduction, 0.1), left * error)

    def correction(
        self, pencil: Pencil, block: Tensor, found: Iterated, effort: Effort
    ) -> Correction:
        update, is_converged, error = found
        block = block + update
        size = self._size(gram := block @ pencil.plain(block).T)
        if not effort.is_indicator:
            self.masses = block @ pencil.mass(block).T if pencil.apply_plain else gram
        update = self.metric @ update / (size or 1)
        change = _norm(pencil, update)
        remaining = error / (size or 1) if is_converged else change
        return Correction(block, update, change, size or 1, gram, is_converged, remaining)

    def scaling(self, pencil: Pencil, shift: float) -> Map:
        pencil, _, roots = self._diagonals(pencil, self._felt(shift))
        return lambda residual: pencil.restricted(residual) / roots

    def _applied(self, pencil: Pencil, x: Tensor) -> Tensor:
        return torch.addmm(pencil.operator(x), self.inertia, pencil.mass(x), beta=self.length)

    def _felt(self, shift: float) -> float:
        """A slight shift is left out, so that the preconditioner's factors serve again."""
        return shift if shift * self.length > 1 else 0.0

    def _diagonals(self, pencil: Pencil, shift: float) -> tuple[Pencil, Tensor, Tensor]:
        """For A + shift · M: the pencil, the step's diagonal without u′, and the roots with it."""
        pencil = pencil.tuned_to(self.shift + shift) if shift else pencil
        stiffness, mass = pencil.diagonals
        excess = (self.length * (stiffness + (shift - self.rate) * mass)).maximum(-2 * mass)
        roots = (excess + TYPICAL_RATE * mass).clamp_min(torch.finfo(mass.dtype).tiny).sqrt()
        return pencil, excess, roots

    def _inverse(
        self, direct: Callable[[complex], Map | None], shifts: list[complex]
    ) -> Map | None:
        """That of the step's equations, on blocks."""
        solves = [solve for solve in map(direct, shifts) if solve]

        def inverse(residual: Tensor) -> Tensor:
            waves = self.rule.into @ residual.to(self.rule.into.dtype) / self.length
            solved = [solve(wave) for solve, wave in zip(solves, waves, strict=True)]
            return (self.rule.back @ torch.stack(solved)).real.contiguous()

        return inverse if solves else None

    def _size(self, gram: Tensor) -> float:
        norms = ((self.rule.samples @ gram) * self.rule.samples).sum(1).clamp_min(0).sqrt()
        return max(float(norms.min()), NEAR_ZERO * float(norms.max()), self.floor)
