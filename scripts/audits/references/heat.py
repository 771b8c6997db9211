"""The heat equation on the unit interval, from the value 1 between walls at 0."""

import math

import numpy as np

SHORT = 0.005  # Up to this time, the images past the first add less than erfc(7), or 1e-22.


def erfc(x: np.ndarray) -> np.ndarray:
    return np.frompyfunc(math.erfc, 1, 1)(x).astype(float)


def survival(x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N,) places and (T,) times -> (N, T), by images at first and by sines later."""
    distinct, inverse = np.unique(x, return_inverse=True)
    odd = np.pi * np.arange(1, 40, 2)
    values = (4 / odd * np.sin(distinct[:, None] * odd)) @ np.exp(-np.outer(odd**2, times))
    widths = 2 * np.sqrt(times[times < SHORT])
    depths = np.stack([distinct, 1 - distinct])[..., None] / widths
    lost = np.zeros_like(depths)
    lost[depths < 7] = erfc(depths[depths < 7])
    values[:, times < SHORT] = 1 - lost.sum(0)
    return values[inverse]
