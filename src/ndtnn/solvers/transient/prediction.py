"""What a step says of the next one, from where Newton's method should start."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.solvers.transient.step_forcing import MAX_E_FOLDINGS
from ndtnn.solvers.transient.step_sources import radau_rule
from ndtnn.systems.time_step import time_rule
from ndtnn.tensors.quadrature import legendre

# From one coefficient to the next. Those of a smooth step that passes fall faster.
SLOW_FALL = 0.25


class Trend(NamedTuple):
    """The last step's exp(−rate · t) · p(t). The default predicts a constant."""

    length: float = 1.0
    rate: float = 0.0
    norms: tuple[float, ...] = ()  # Of p's coefficients, over its norm at the end.
    mean_rate: float = 0.0  # At which its norm fell over the step,
    end_rate: float = 0.0  # and at the step's end.

    @classmethod
    def of(cls, gram: Tensor, length: float, rate: float) -> "Trend":
        """From the inner products of p's coefficients."""
        rule = time_rule(len(gram), gram.device)
        first, last = (float(end @ gram @ end) for end in (rule.start, rule.end))
        if not (first > 0 and last > 0):
            return cls()
        degrees = torch.arange(len(gram), device=gram.device)
        rise = float(rule.end * degrees * (degrees + 1) @ gram @ rule.end) / last
        norms = (gram.diagonal().clamp_min(0) / last).sqrt()
        mean_rate = rate + math.log(first / last) / (2 * length)
        return cls(length, rate, tuple(norms.tolist()), mean_rate, rate - rise / length)

    @property
    def is_singular(self) -> bool:
        """Whether p's last coefficients fall as slowly as those of a singularity."""
        return bool(self.norms) and self.norms[-1] > SLOW_FALL * self.norms[-2]

    def rate_over(self, length: float) -> float:
        """That of an exponential for the next step; 0 if it would change by as much as itself."""
        change = abs(self.end_rate - self.mean_rate) * (1 + length / self.length)
        most = MAX_E_FOLDINGS / length
        return max(-most, min(self.end_rate, most)) if change < abs(self.end_rate) else 0.0

    def continued(self, order: int, length: float, rate: float, device: torch.device) -> Tensor:
        """Takes p's end value, and its coefficients but the first, to the next step's polynomial.

        Beyond its step the series is only asymptotic, so it is cut after its least term.
        """
        nodes, _, transform = radau_rule(order, device)
        beyond = 1 + 2 * length / self.length * nodes
        values = legendre(beyond, order) - time_rule(order, device).end
        values[:, 0] = 1
        terms = values[-1] * values.new_tensor(self.norms or math.inf)
        terms[0] = 1
        # The odd or the even coefficients may vanish, so two in a row must be small.
        values[:, 1 + int(terms[:-1].maximum(terms[1:]).argmin()) :] = 0
        e_foldings = (rate - self.rate) * length
        if not self.norms or abs(e_foldings) > 1:  # Then the new exponential is the better guess.
            values[:, 1:], e_foldings = 0, 0.0
        return transform @ ((e_foldings * nodes).exp()[:, None] * values)
