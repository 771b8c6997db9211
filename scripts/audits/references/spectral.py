"""u′ + A u = F(u) on the unit torus, by Fourier modes and the classical Runge–Kutta method.

The operator is taken exactly, as an integrating factor.
"""

import math
from collections.abc import Callable

import numpy as np

Source = Callable[[np.ndarray, np.ndarray], np.ndarray]  # Of the values, and each mode's |k|².


def filtered(values: np.ndarray, symbol: np.ndarray) -> np.ndarray:
    return np.fft.ifftn(symbol * np.fft.fftn(values)).real


class Torus:
    """`symbol` takes |k|², for the modes exp(i k · x). Call it with (N, d) points and a time."""

    def __init__(
        self,
        initial: Callable[[np.ndarray], np.ndarray],
        symbol: Callable[[np.ndarray], np.ndarray],
        source: Source,
        shape: tuple[int, ...],
        step: float,
    ) -> None:
        self.waves = 2 * np.pi * np.fft.fftfreq(shape[0], 1 / shape[0])
        self.squares = sum(k**2 for k in np.meshgrid(*[self.waves] * len(shape), indexing="ij"))
        self.rates, self.source, self.step = symbol(self.squares), source, step
        points = np.indices(shape).reshape(len(shape), -1).T / shape[0]
        self.known = {0.0: np.fft.fftn(initial(points).reshape(shape))}

    def __call__(self, points: np.ndarray, t: float) -> np.ndarray:
        modes = self._modes(t) / self.squares.size
        first, *others = (np.exp(1j * np.outer(x, self.waves)) for x in points.T)
        values = first @ modes
        return ((values * others[0]).sum(1) if others else values).real

    def _modes(self, t: float) -> np.ndarray:
        start = max(time for time in self.known if time <= t)
        count, modes = math.ceil((t - start) / self.step), self.known[start]
        length = (t - start) / (count or 1)
        half = np.exp(-self.rates * length / 2)

        def change(modes: np.ndarray) -> np.ndarray:
            return length * np.fft.fftn(self.source(np.fft.ifftn(modes).real, self.squares))

        for _ in range(count):
            a = change(modes)
            b = change(half * (modes + a / 2))
            c = change(half * modes + b / 2)
            d = change(half * (half * modes + c))
            modes = half * (half * (modes + a / 6) + (b + c) / 3) + d / 6
        self.known[t] = modes
        return modes
