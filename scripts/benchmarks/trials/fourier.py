"""A plain Fourier solver in NumPy for the fractional Allen–Cahn equation on the unit torus."""

import numpy as np

from benchmarks.problems import PHASES
from benchmarks.trials.known import Function

CONTOUR_POINTS = 16


def solve(nodes: int, steps: int) -> Function:
    """Collocation on nodes² points, and Cox and Matthews's exponential steps (ETDRK4)."""
    x, y = np.ogrid[:nodes, :nodes]
    x, y = 2 * np.pi * x / nodes, 2 * np.pi * y / nodes
    v = np.fft.rfft2(0.3 * np.sin(x) * np.sin(2 * y) + 0.2 * np.cos(2 * x + y) + 0.03)
    kx, ky = 2 * np.pi * np.fft.fftfreq(nodes, 1 / nodes), 2 * np.pi * np.arange(nodes // 2 + 1)
    operator, h = PHASES["operator"], PHASES["time"] / steps
    z = -h * operator["weight"] * (kx[:, None] ** 2 + ky**2) ** operator["fractional"]
    whole, half = np.exp(z), np.exp(z / 2)
    stage, first, middle, last = h * _weights(z)

    def source(v: np.ndarray) -> np.ndarray:
        u = np.fft.irfft2(v, (nodes, nodes))
        return np.fft.rfft2(u - u * u * u)

    for _ in range(steps):
        f, decayed = source(v), half * v
        a = decayed + stage * f
        fa = source(a)
        fb = source(decayed + stage * fa)
        fc = source(half * a + stage * (2 * fb - f))
        v = whole * v + first * f + middle * (fa + fb) + last * fc

    def at(points: np.ndarray) -> np.ndarray:
        # A real function's spectrum holds one of each conjugate pair.
        copies = np.where(2 * np.arange(len(ky)) % nodes, 2, 1)
        along_x, along_y = np.exp(1j * points[:, :1] * kx), np.exp(1j * points[:, 1:] * ky)
        return (along_x @ (copies * v) * along_y).sum(1).real / nodes**2

    return at


def _weights(z: np.ndarray) -> np.ndarray:
    """ETDRK4's four weights, as means over a circle about z, where their formulas do not cancel."""
    distinct, places = np.unique(z, return_inverse=True)
    w = distinct[:, None] + np.exp(1j * np.pi * (np.arange(CONTOUR_POINTS) + 0.5) / CONTOUR_POINTS)
    growth, cube = np.exp(w), w * w * w
    weights = [
        (np.exp(w / 2) - 1) / w,
        (growth * (4 - 3 * w + w * w) - 4 - w) / cube,
        2 * (growth * (w - 2) + 2 + w) / cube,
        (growth * (4 - w) - 4 - 3 * w - w * w) / cube,
    ]
    return np.mean(weights, -1).real[:, places.reshape(z.shape)]
