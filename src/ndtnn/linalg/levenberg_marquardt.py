"""Least squares within bounds: Levenberg–Marquardt with a trust region, as in Moré (1978)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.linalg.inexact_matrix import InexactMatrix

POOR, GOOD = 0.25, 0.75  # Of the predicted gain: the radius shrinks below, and grows above.
UNJUDGED = 0.7  # Steps whose gain is lost in the noise shrink by this, so that they come to an end.


class Step(NamedTuple):
    values: Tensor  # Where it leads.
    move: Tensor  # In the coordinates x.
    effect: Tensor  # On the residual, as predicted.


class LevenbergMarquardt:
    """Minimises |r(p)|² for low ≤ p ≤ high. The caller evaluates r and its Jacobian.

    It calls `linearise`, and then `judge` on each `step`. The coordinates x are p, or log p where
    `is_logarithmic`. A step is at most `radius` long, in units of the `scales`.
    """

    def __init__(self, values: Tensor, residual: Tensor, low: Tensor, high: Tensor) -> None:
        self.values, self.residual, self.low, self.high = values, residual, low, high
        self.radius = 1.0
        self.travelled = 0.0  # The length of all accepted steps.
        self.sizes = values.abs()  # A start at 0 has none, until its column tells one.

    def linearise(self, jacobian: Tensor, errors: Tensor, is_logarithmic: Tensor) -> None:
        """Take ∂r/∂p at the present values, and the norms of its columns' errors."""
        self.is_logarithmic = is_logarithmic
        self.jacobian, self.errors = jacobian * self._slopes, errors * self._slopes
        norms = jacobian.norm(dim=0)
        needed = (self.residual.norm() / norms).minimum(self.high - self.low)
        self.sizes = needed.where((self.sizes == 0) & (norms > errors), self.sizes)

    @property
    def scales(self) -> Tensor:
        sizes = self.sizes.maximum(self.values.abs())
        return sizes.masked_fill(self.is_logarithmic | (sizes == 0), 1.0)

    def step(self) -> Step:
        ends = torch.stack([self.low, self.high])
        room = (
            (ends.clamp(min=0) / self.values).log().where(self.is_logarithmic, ends - self.values)
        )
        move = self._move(room[0], room[1], self.radius)
        values = (self.values * move.exp()).where(self.is_logarithmic, self.values + move)
        values = self.low.where(move <= room[0], self.high.where(move >= room[1], values))
        return Step(values.clamp(self.low, self.high), move, self.jacobian @ move)

    def gauss_newton(self) -> Step:
        """The undamped step, straight in p. Its effect is what is left to gain."""
        low = self.low.clamp(min=0).where(self.is_logarithmic, self.low)
        room = (torch.stack([low, self.high]) - self.values) / self._slopes
        move = self._move(room[0], room[1], math.inf)
        values = self.values + move * self._slopes
        values = low.where(move <= room[0], self.high.where(move >= room[1], values))
        return Step(values, move, self.jacobian @ move)

    def judge(self, step: Step, residual: Tensor | None, noise: float = 0.0) -> bool:
        """Take the step if it gains, and adapt the radius. Returns whether it was taken.

        `residual` is None if r cannot be evaluated there. `noise` is the norm of its error.
        """
        length, size = self.length(step), float(self.residual.norm())
        predicted = -float(step.effect @ (2 * self.residual + step.effect))
        actual = -math.inf if residual is None else size**2 - float(residual @ residual)
        doubt = 2 * size * noise
        if max(predicted, abs(actual)) <= doubt:
            self.radius = UNJUDGED * length
        elif not actual > 0:
            self.radius = POOR * length
            return False
        elif actual < POOR * predicted:
            self.radius = length / 2
        elif actual > GOOD * predicted:
            self.radius = max(self.radius, 2 * length)
        assert residual is not None
        self._update(step, residual - self.residual - step.effect, noise)
        self.values, self.residual = step.values, residual
        self.travelled += length
        return True

    def length(self, step: Step) -> float:
        return float((step.move / self.scales).norm())

    @property
    def _slopes(self) -> Tensor:
        """dp/dx."""
        return self.values.where(self.is_logarithmic, 1.0)

    def _update(self, step: Step, surprise: Tensor, noise: float) -> None:
        """Broyden's: the least change of the Jacobian that predicts the step just taken."""
        if surprise.norm() > noise:
            direction = step.move / self.scales**2
            self.jacobian = self.jacobian + torch.outer(
                surprise, direction / (direction @ step.move)
            )

    def _move(self, below: Tensor, above: Tensor, radius: float) -> Tensor:
        """The model's minimum within the bounds, by an active set.

        A coordinate that the others pushed onto a bound is freed again if its gradient then points
        inwards. Otherwise a corner of the ranges could pass for a minimum.
        """
        move = torch.zeros_like(self.values)
        was_free = torch.zeros_like(move, dtype=torch.bool)
        for _ in range(len(move) + 1):
            gradient = (self.residual + self.jacobian @ move) @ self.jacobian
            is_free = ~(((move == below) & (gradient > 0)) | ((move == above) & (gradient < 0)))
            if not (is_free & ~was_free).any():
                break
            move, was_free = self._descend(move, is_free, below, above, radius)
        return move

    def _descend(
        self, move: Tensor, is_free: Tensor, below: Tensor, above: Tensor, radius: float
    ) -> tuple[Tensor, Tensor]:
        """Hold each coordinate that meets a bound, and go on. Also returns which are still free."""
        while is_free.any():
            scales, held = self.scales[is_free], move.masked_fill(is_free, 0.0)
            matrix = InexactMatrix(self.jacobian[:, is_free], self.errors[is_free])
            residual, goal = self.residual + self.jacobian @ held, held.clone()
            goal[is_free] = scales * _damped(
                matrix.truncated * scales, matrix.rank, residual, radius
            )
            bounded = goal.clamp(below, above)
            if (bounded == goal).all():
                return goal, is_free
            shares = ((bounded - move) / (goal - move)).masked_fill(bounded == goal, math.inf)
            first = shares.argmin()
            move = move.lerp(goal, shares[first]).clamp(below, above)
            move[first], is_free[first] = bounded[first], False
        return move, is_free


def _damped(matrix: Tensor, rank: int, residual: Tensor, radius: float) -> Tensor:
    """−(JᵀJ + λ)⁻¹ Jᵀr with about the least λ that keeps it within the radius."""
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    values, damping = values[:rank], 0.0
    gradient = values * (residual @ left[:, :rank])
    while True:
        squares = values**2 + damping
        move = (gradient / squares).where(squares > 0, 0.0)
        if not (length := float(move.norm())) > 1.01 * radius:
            return -move @ right[:rank]
        # Newton's method on 1 / length, which rises to the root.
        damping += (length / radius - 1) / float(((move / length) ** 2 / squares).nansum())
