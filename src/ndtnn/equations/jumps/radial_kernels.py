"""The symbol of a user's kernel J(r), ψ(ξ) = ∫ J(|z|) (1 − cos ξ·z) dz, and its refusals."""

import math

import numpy as np
import torch

from ndtnn.errors import InputError
from ndtnn.problem.data import Datum

STEP = 0.004  # In log r. It follows cos ξr as far as `FADED`.
FADED = 120.0  # Past about this ξr, a smooth kernel's cosines cancel.
EVERY = 15  # The symbol is given at every so many steps of log ξ.
NEAREST, FARTHEST = 1e-10, 1e9  # Times the domain's extent.
SINGULAR = 1.05  # A kernel that grows this much over its last decade has no bound.
ANGLES = 2000  # For the share of the directions that lie in a cap of the sphere.
TAIL = 1e-6  # Of the rate of jumps, at most, in the last decade.
UNFELT = 1e-16  # Of the diffusivity: float64 loses the jumps that add less.


class RadialSymbol:
    """Samples J on a logarithmic grid. Refuses one that is negative, singular or too wide."""

    def __init__(self, profile: Datum, dim: int, extent: float) -> None:
        self.dim = dim
        count = round(math.log(FARTHEST / NEAREST) / STEP)
        self.logs = math.log(NEAREST * extent) + STEP * np.arange(count)
        values = _checked_values(profile, np.exp(self.logs), extent)
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        with np.errstate(divide="ignore", over="ignore"):
            self.rates = STEP * np.exp(np.log(values) + dim * self.logs + log_sphere)
        self.rates[0] /= -math.expm1(-dim * STEP)  # It stands for all shorter jumps too.
        rate = self.rates.sum()
        if not rate < math.inf or self.rates[-round(math.log(10) / STEP) :].sum() > TAIL * rate:
            raise InputError(
                f"{profile.name} falls too slowly: its integral over all space is not finite, or "
                f"hardly so; make it fall faster than r^-{dim + 1}, or use 'fractional'"
            )
        if not rate:
            raise InputError(f"{profile.name} is zero everywhere; check its units")
        # Exact for a Gaussian of time t, whose jumps have this mean of log r².
        half = torch.tensor(dim / 2, dtype=torch.float64, device="cpu")
        mean = 2 * float(self.rates @ self.logs) / rate - float(half.digamma())
        self.typical_time = math.exp(mean) / 4

    @property
    def horizon(self) -> float | None:
        """A distance just past the longest jump. A tail that only underflows has none."""
        distances = np.exp(self.logs)
        last = int(np.flatnonzero(self.rates)[-1])
        spreads = self.rates * distances**2  # What each length adds to the diffusivity.
        is_felt = spreads[distances > distances[last] / 2].sum() > UNFELT * spreads.sum()
        return float(distances[last + 1]) if is_felt and last + 1 < len(distances) else None

    def beyond(self, distances: np.ndarray) -> np.ndarray:
        """The rate of the jumps that go further than each distance along one direction."""
        used = self.rates > 0
        cosines = np.multiply.outer(distances, np.exp(-self.logs[used]))
        if self.dim == 1:
            return np.asarray((cosines < 1) @ self.rates[used] / 2)
        angles = np.linspace(0, math.pi / 2, ANGLES)
        caps = np.cumsum(np.sin(angles) ** (self.dim - 2))
        shares = np.interp(np.arccos(cosines.clip(max=1)), angles, caps - caps[0]) / caps[-1] / 2
        return np.asarray(shares @ self.rates[used])

    def between(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """Values of s = |ξ|² that span a range, and the symbol there."""
        first = math.log(low) / 2
        count = math.ceil((math.log(high) / 2 - first) / (EVERY * STEP))
        products = first + self.logs[0] + STEP * np.arange(len(self.logs) + EVERY * count)
        losses = mean_loss(np.exp(products), self.dim)
        windows = np.lib.stride_tricks.sliding_window_view(losses, len(self.logs))[::EVERY]
        return np.exp(2 * (first + EVERY * STEP * np.arange(count + 1))), windows @ self.rates


def _checked_values(profile: Datum, r: np.ndarray, extent: float) -> np.ndarray:
    points = torch.from_numpy(r)[:, None]
    with np.errstate(all="ignore"):
        values = profile.values(points, points.new_zeros(len(r), dtype=torch.int64)).numpy()
    values = np.where(np.isnan(values) & (r > 10 * extent), 0, values)  # As ∞ · 0 far away.
    nearest, next_decade = values[0], values[round(math.log(10) / STEP)]
    if (
        not np.isfinite(nearest)
        or nearest
        > max(SINGULAR * next_decade, 0) + 1e-4 * np.abs(values[np.isfinite(values)]).max()
    ):
        raise InputError(
            f"{profile.name} is singular at r = 0; for r^-(d + 2 alpha) use 'fractional: alpha', "
            "with 'tempering' for a falling tail, or else make the kernel bounded"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{profile.name} is not finite at r = {r[~np.isfinite(values)][0]:.3g}")
    if values.min() < -1e-12 * values.max() or values.max() < 0:
        raise InputError(
            f"{profile.name} is negative at r = {r[values.argmin()]:.3g}; a kernel is a rate of "
            "jumps, so write it without the minus sign, or as max(..., 0)"
        )
    return np.asarray(values.clip(min=0))


def mean_loss(x: np.ndarray, dim: int) -> np.ndarray:
    """1 − the mean of cos(x θ₁) over unit vectors θ, with the cosines faded out at large x."""
    faded = FADED + 2 * dim
    near = x[x < 2 * faded]
    cosines, weights = np.ones(1), np.ones(1)
    if dim > 1:
        nodes, weights = np.polynomial.legendre.leggauss(160)
        nodes = (nodes + 1) / 2 * min(math.pi / 2, 9 / math.sqrt(dim))
        cosines, weights = np.sin(nodes), weights * np.cos(nodes) ** (dim - 2)
    losses = 2 * np.sin(np.outer(near, cosines) / 2) ** 2 @ (weights / weights.sum())
    fading = -np.expm1(-((near / faded) ** 8))
    return np.concatenate([losses + fading * (1 - losses), np.ones(len(x) - len(near))])
