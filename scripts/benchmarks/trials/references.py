"""Each function writes a table of one problem's values at its final time, without ndtnn."""

import numpy as np

from benchmarks.problems import FOKKER_PLANCK, QUENCH, RESTORING
from benchmarks.trials import fourier, known

FINE_FOURIER = {"nodes": 192, "steps": 320}  # Its error is 1e-7.


def quench(table: str) -> None:
    """A product of sine series."""
    points, waves = known.unit_cube_points(2), np.pi * np.arange(1, 20, 2)
    factors = np.sin(points[..., None] * waves) @ (4 / waves * np.exp(-(waves**2) * QUENCH["time"]))
    known.write(table, points, factors.prod(1))


def fokker_planck(table: str) -> None:
    """A Gaussian, at points drawn from it. Its covariance solves C′ = I − A C − C Aᵀ from I."""
    from scipy.linalg import expm, solve_continuous_lyapunov  # It comes with fpcross.

    restoring, identity = np.array(RESTORING), np.eye(len(RESTORING))
    stationary = solve_continuous_lyapunov(restoring, identity)
    decay = expm(-FOKKER_PLANCK["time"] * restoring)
    root = np.linalg.cholesky(stationary + decay @ (identity - stationary) @ decay.T)
    normal = np.random.default_rng(0).standard_normal((known.POINTS, len(root)))
    density = np.exp(-(normal**2).sum(1) / 2) / np.linalg.det(np.sqrt(2 * np.pi) * root)
    known.write(table, normal @ root.T, density)


def phases(table: str) -> None:
    points = known.unit_cube_points(2)
    known.write(table, points, fourier.solve(**FINE_FOURIER)(points))
