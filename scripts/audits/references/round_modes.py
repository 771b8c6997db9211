"""The modes of the unit disc with a wall, under a Laplacian or a fractional one."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from audits import parts
from audits.answers import Problem
from audits.draws import Draw, rounded
from audits.rings import Ring

DEGREES = 150  # They give a fractional mode to about 1e-6, and its eigenvalue far better.
ANGULAR, RADIAL = 9, 4  # So many of each hold the lowest 40 modes.


class Mode(NamedTuple):
    """radial(r) · cos(waves · θ − phase)."""

    value: float
    radial: Callable[[np.ndarray], np.ndarray]
    waves: int
    phase: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        angles = self.waves * np.arctan2(x[:, 1], x[:, 0]) - self.phase
        return self.radial(np.hypot(*x.T)) * np.cos(angles)


class Drum(NamedTuple):
    """A disc in any units. `rate` and `reaction` are over the capacity."""

    ring: Ring
    problem: Problem
    modes: list[Mode]
    rate: float
    reaction: float
    capacity: float

    @classmethod
    def drawn(cls, draw: Draw, orders: Sequence[float] = (1, 0.5, 0.25, 0.1, 0.8)) -> "Drum":
        ring, order = Ring.drawn(draw, 2)._replace(hole=0), draw.choice("order", orders)
        weight, capacity = (parts.magnitude(draw, name, 6) for name in ("weight", "capacity"))
        insulated = order == 1 and draw.chance("insulated", 0.4)
        rate = weight / capacity / ring.radius ** (2 * order)
        reaction = rounded(rate * capacity * draw.choice("reaction", [0, 0, 2, -0.5, -9]))
        problem = ring.problem | {"reaction": reaction, "capacity": capacity}
        if order == 1:
            rule = {"neumann" if insulated else "dirichlet": 0}
            problem |= {"operator": {"laplacian": weight}, "boundary": [rule]}
        else:
            problem |= {"operator": {"fractional": order, "weight": weight}, "exterior": 0}
        return cls(ring, problem, disc_modes(order, insulated), rate, reaction / capacity, capacity)

    def decay(self, mode: Mode) -> float:
        return self.rate * mode.value + self.reaction


@cache
def disc_modes(order: float, insulated: bool = False) -> list[Mode]:
    """In rising order. Order 1 is the Laplacian, whose disc may be `insulated` instead."""
    modes = [Mode(0.0, np.ones_like, 0, 0.0)] * insulated
    for waves in range(ANGULAR):
        pairs = _bessel(waves, insulated) if order == 1 else _jacobi(order, waves)
        phases = (0.0, np.pi / 2)[: 1 + bool(waves)]
        modes += [Mode(*pair, waves, phase) for pair in pairs for phase in phases]
    return sorted(modes, key=lambda mode: mode.value)


def _bessel(waves: int, insulated: bool) -> list:
    zeros = (special.jnp_zeros if insulated else special.jn_zeros)(waves, RADIAL)
    return [(k * k, lambda r, k=k: special.jv(waves, k * r)) for k in zeros]


def _jacobi(s: float, waves: int) -> list:
    """Galerkin's method in (1 − r²)^s r^waves P_n(2r² − 1), where the operator is diagonal.

    Each of those has a multiple of r^waves P_n for its image.
    """
    n, log_gamma = np.arange(DEGREES), special.gammaln
    logs = log_gamma(1 + s + n) + log_gamma(1 + waves + s + n)
    symbol = 4**s * np.exp(logs - log_gamma(1 + n) - log_gamma(1 + waves + n))

    def gram(power: float) -> np.ndarray:
        z, weights = special.roots_jacobi(DEGREES, power, waves)
        values = special.eval_jacobi(n[:, None], s, waves, z)
        return values * weights @ values.T / 2**power

    def radial(weights: np.ndarray, r: np.ndarray) -> np.ndarray:
        values = weights @ special.eval_jacobi(n[:, None], s, waves, 2 * r * r - 1)
        return (1 - r * r).clip(0) ** s * r**waves * values

    inverses, vectors = linalg.eigh(gram(2 * s), np.diag(symbol * gram(s).diagonal()))
    return [(1 / inverses[-k], partial(radial, vectors[:, -k])) for k in range(1, RADIAL + 1)]
