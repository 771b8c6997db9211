"""Fractional parts as sums of Gaussians of all widths, for a function that is not zero outside.

    (λ² − Δ)^s − λ^2s = s / Γ(1 − s) ∫ (I − exp(tΔ)) exp(−λ²t) t^(−1−s) dt

The trapezoidal rule in log t holds for waves of every length, which a model's short fit does not.
Gaussians below the first act as a Laplacian. The means under those past the last are extrapolated.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ndtnn.problem.operators import Fractional

E_FOLDINGS = 40  # A geometric series has ended in float64 after so many.
SLOWEST = 0.99  # Of the weights' rate of decay: the fastest growth of the means that is summed.


@dataclass(frozen=True, eq=False)
class Subordination:
    """Gaussian k, for any integer k, has the deviation `unit` · `ratio`^k."""

    parts: Sequence[Fractional]
    unit: float
    tolerance: float

    @cached_property
    def step(self) -> float:
        """In log t. The rule's error is about exp(−π²/step)."""
        return math.pi**2 / -math.log(min(self.tolerance, 1e-3))

    def deviations(self, numbers: Sequence[int]) -> np.ndarray:
        return self.unit * np.exp(self.step / 2 * np.array(numbers))

    def number(self, deviation: float) -> int:
        """Of the widest Gaussian that is no wider than this."""
        return math.floor(2 * math.log(deviation / self.unit) / self.step + 1e-9)

    def weights(self, numbers: Sequence[int], moment: int = 0) -> np.ndarray:
        """w_k · t_k^moment."""
        logs = 2 * math.log(self.unit) - math.log(2) + self.step * np.array(numbers)
        found = np.zeros_like(logs)
        for part in self.parts:
            tempered = (
                np.exp((logs + 2 * math.log(part.tempering)).clip(max=9)) if part.tempering else 0
            )
            size = part.weight * self.step * part.order / math.gamma(1 - part.order)
            found += size * np.exp((moment - part.order) * logs - tempered)
        return found

    def laplacian(self, first: int) -> float:
        """The ν for which −νΔ stands for the Gaussians below the first."""
        count = math.ceil(E_FOLDINGS / (self.step * (1 - max(p.order for p in self.parts))))
        return float(self.weights(range(first - count, first), moment=1).sum())

    def beyond(self, last: int) -> float:
        """The weight of all the Gaussians past the last."""
        count = math.ceil(E_FOLDINGS / (self.step * min(part.order for part in self.parts)))
        return float(self.weights(range(last + 1, last + 1 + count)).sum())

    def extrapolated(self, last: int, ratio: np.ndarray) -> np.ndarray:
        """What the Gaussians past the last add for each unit of the last change in the mean.

        Each further change is taken to be `ratio` times the one before, as under a power law.
        """
        rest = self.beyond(last)
        decay = max(self.beyond(last + 1) / (rest or 1), 1e-3)
        ratio = np.nan_to_num(ratio).clip(0, decay**-SLOWEST)
        return np.asarray(rest * ratio / (1 - ratio * decay))
