"""The fractional Laplacian on (−1, 1), in the functions φ_n = (1 − x²)^α p_n.

The p_n are orthonormal under the weight (1 − x²)^α, and (−Δ)^α φ_n = Γ(2α + n + 1)/n! · p_n there.
"""

import math

import numpy as np


def factors(alpha: float, count: int) -> np.ndarray:
    return np.exp([math.lgamma(2 * alpha + n + 1) - math.lgamma(n + 1) for n in range(count)])


def _recurrence(power: float, count: int) -> tuple[float, np.ndarray]:
    """The integral of the weight (1 − x²)^power, and the off-diagonal of its Jacobi matrix."""
    n = np.arange(1, count)
    total = math.sqrt(math.pi) * math.gamma(power + 1) / math.gamma(power + 1.5)
    return total, np.sqrt(n * (n + 2 * power) / (4 * (n + power) ** 2 - 1))


def polynomials(alpha: float, count: int, x: np.ndarray | np.polynomial.Polynomial) -> list:
    """p_0 … p_{count − 1} of x."""
    total, steps = _recurrence(alpha, count)
    found = [0 * x, 0 * x + total**-0.5]
    for before, step in zip(np.r_[0, steps], steps, strict=False):
        found.append((x * found[-1] - found[-2] * before) / step)
    return found[1:]


def functions(alpha: float, count: int, shares: np.ndarray) -> np.ndarray:
    """(N,) -> (N, count), at x = 2 · share − 1. A share keeps its digits beside the lower end."""
    envelope = (4 * shares * (1 - shares)).clip(0) ** alpha
    return envelope[:, None] * np.stack(polynomials(alpha, count, 2 * shares - 1), 1)


def modes(alpha: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Galerkin's rising eigenvalues, and as columns the coefficients of modes with ∫ v² = 1."""
    total, steps = _recurrence(2 * alpha, count)
    nodes, vectors = np.linalg.eigh(np.diag(steps, -1))  # Golub and Welsch's Gauss rule.
    roots = np.sqrt(factors(alpha, count))
    scaled = np.stack(polynomials(alpha, count, nodes), 1) / roots
    inverses, vectors = np.linalg.eigh(scaled.T * (total * vectors[0] ** 2) @ scaled)
    return 1 / inverses[::-1], (vectors / roots[:, None] / np.sqrt(inverses))[:, ::-1]
