"""A run's error on the unit disc, against Getoor's closed form."""

import math

import numpy as np

import ndtnn

RADII, ANGLES = 400, 301


def error_of_run(folder: str, order: float) -> float:
    """In L², by a rule whose nodes crowd into the boundary layer."""
    nodes, weights = np.polynomial.legendre.leggauss(RADII)
    depths = ((nodes + 1) / 2) ** 3
    r, weights = 1 - depths, weights * depths ** (2 / 3) * (1 - depths)
    angles = 2 * math.pi * np.arange(ANGLES) / ANGLES
    points = r[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)
    exact = (depths * (1 + r)) ** order / (4**order * math.gamma(1 + order) ** 2)
    errors = ndtnn.load(folder)(points) - exact[:, None]
    return math.sqrt(weights @ (errors**2).mean(1) / (weights @ exact**2))
