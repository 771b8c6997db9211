"""Fitting a symbol by Σ_k w_k (1 − exp(−t_k s)) + ν s + μ, with as few terms as will do.

That is the symbol, in s = |ξ|², of Σ_k w_k (I − G_k) − νΔ + μ with G_k = exp(t_k Δ).
"""

import math
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ndtnn.clock import check_time

WIDEST_STEP = 3.0  # In log t.
# Times the trapezoidal rule's step, tried in turn. Moving the t_k makes up for the wider ones.
SPACINGS = (2.3, 2.05, 1.85, 1.65, 1.45, 1.25, 1.05, 0.85, 0.65, 0.5)
MOVES = 25  # Of the t_k, for each spacing.
LEAD = 0.75  # Of the way to the widest Gaussian that is felt. Moving the t_k does the rest.
RIDGE = 1e-9  # Keeps weights of both signs from cancelling more digits than a solve can spare.
UNFELT = 0.02  # Of what is allowed: a term that does no more than this is dropped.


class GaussianSum(NamedTuple):
    """`error` is the relative error of the symbol, where that matters to the solution.

    `stand_ins` are the weight and the t of radial Gaussians that count only in the symbol. Each
    gives the scales of a term of its own: a horizon, or a Gaussian that is not radial.
    """

    weights: tuple[float, ...] = ()
    times: tuple[float, ...] = ()
    laplacian: float = 0.0
    escape: float = 0.0  # μ: the rate of jumps that are far longer than the domain.
    error: float = 0.0
    stand_ins: tuple[tuple[float, float], ...] = ()

    def __call__(self, s: np.ndarray) -> np.ndarray:
        """The symbol."""
        jumps = -np.expm1(-np.multiply.outer(s, self.times)) @ np.array(self.weights)
        jumps = jumps - sum(weight * np.expm1(-time * s) for weight, time in self.stand_ins)
        return np.asarray(jumps + self.laplacian * s + self.escape)

    def plus(self, other: "GaussianSum") -> "GaussianSum":
        return GaussianSum._make(map(operator.add, self, other))


@dataclass(frozen=True, eq=False)
class SymbolFit:
    """The symbol at geometrically spaced s, and the error allowed there.

    Only an `unbounded` symbol gets ν and μ. The errors here are in units of what is allowed.
    """

    s: np.ndarray
    symbol: np.ndarray
    allowed: np.ndarray
    unbounded: bool
    starts_abruptly: bool = False  # Whether the lowest s needs all its digits, as on a torus.

    def shortest(self, guess: float | None = None) -> GaussianSum:
        """The first sum that is good enough, or else the best. `guess` is a t to try alone."""
        best = self._sum(np.log([guess] if guess else []))
        logs, counts = self._trapezoidal_counts()
        for spacing in SPACINGS:
            if best.error <= 1:
                break
            count = math.ceil(counts[-1] / spacing)
            places = (np.arange(count) + 0.5) * counts[-1] / count
            tried = self._sum(self._moved(-np.interp(places, counts, logs)))
            # Where Gaussians fit poorly, many more of them must earn their cost.
            best = tried if tried.error <= max(1, best.error / 2) else best
        return best

    def _trapezoidal_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """How many nodes that rule would need up to each log s; its error is exp(−π²/step)."""
        felt = self.symbol
        if not self.unbounded:
            left = np.abs(self.symbol[-1] - self.symbol)
            felt = np.minimum(felt, np.maximum.accumulate(left[::-1])[::-1])
        needed = felt >= np.minimum(self.allowed, felt.max())
        logs, digits = np.log(self.s[needed]), np.log(felt[needed] / self.allowed[needed])
        density = np.maximum((1 + digits) / math.pi**2, 1 / WIDEST_STEP)
        counts = np.cumsum(density) * math.log(self.s[1] / self.s[0])
        if not self.starts_abruptly:
            return logs, counts
        # A Gaussian is felt until t s reaches the number of digits, so wider ones are needed too.
        lead = LEAD * math.log(max(digits[0], 1))
        return np.append(logs[0] - lead, logs), np.append(0, counts + lead * density[0])

    def _moved(self, log_times: np.ndarray) -> np.ndarray:
        """Levenberg–Marquardt steps on the log t_k, with the weights projected out."""
        damping, (weights, misfit, frame) = 1e-2, self._projected(log_times)
        errors: list[float] = []
        while len(errors) < MOVES:
            errors.append(float(np.abs(misfit).max()))
            if errors[-1] <= 1 or (len(errors) > 3 and errors[-1] ** 3 > errors[-4] ** 2):
                break  # It is good enough, or six more moves at this pace would not make it so.
            products = np.outer(self.s, np.exp(log_times))
            slopes = products * np.exp(-products) * weights[: len(log_times)]
            slopes /= self.allowed[:, None]
            slopes -= frame @ (frame.T @ slopes)
            normal = slopes.T @ slopes
            normal += np.diag(damping * normal.diagonal() + 1e-12 * normal.trace() + 1e-30)
            moved = log_times - np.linalg.solve(normal, slopes.T @ misfit).clip(-1, 1)
            tried = self._projected(moved)
            if np.linalg.norm(tried[1]) < np.linalg.norm(misfit):
                log_times, (weights, misfit, frame), damping = moved, tried, damping / 8
            else:
                damping *= 16
        return log_times

    def _columns(self, log_times: np.ndarray) -> np.ndarray:
        ends = [self.s, np.ones_like(self.s)] * self.unbounded
        columns = np.column_stack([-np.expm1(-np.outer(self.s, np.exp(log_times))), *ends])
        return np.asarray(columns / self.allowed[:, None])

    def _projected(self, log_times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best weights, their misfit, and an orthonormal frame of the columns."""
        check_time()
        columns, target = self._columns(log_times), self.symbol / self.allowed
        sizes = np.abs(columns).max(0)
        frame, rest = np.linalg.qr(np.vstack([columns / sizes, RIDGE * np.eye(len(sizes))]))
        frame = frame[: len(target)]
        weights = np.linalg.solve(rest, frame.T @ target) / sizes
        return weights, columns @ weights - target, frame

    def _sum(self, log_times: np.ndarray) -> GaussianSum:
        columns, weights = self._columns(log_times), self._projected(log_times)[0]
        weights[np.abs(columns * weights).max(0) < UNFELT] = 0
        error = float(np.abs(columns @ weights - self.symbol / self.allowed).max())
        kept = np.flatnonzero(weights[: len(log_times)])
        laplacian, escape = weights[len(log_times) :].tolist() or (0.0, 0.0)
        times = tuple(np.exp(log_times[kept]).tolist())
        # With ν < 0 the symbol would turn negative past the samples.
        error = error if laplacian >= 0 else math.inf
        return GaussianSum(tuple(weights[kept].tolist()), times, laplacian, escape, error)
