"""Kellogg's solutions r^λ φ(θ) of ∇·(a∇u) = 0, where four uniform quadrants meet."""

import math
from collections.abc import Sequence

import numpy as np

# Each quadrant's signs of x and y, counterclockwise.
SIGNS = ((1, 1), (-1, 1), (-1, -1), (1, -1))


class Corner:
    """The most singular solution about a centre, for the quadrants' conductivities."""

    def __init__(self, conductivities: Sequence[float], centre: Sequence[float]) -> None:
        self.conductivities, self.centre = conductivities, centre
        low, high = 1e-6, 1.0
        for _ in range(60):  # Below the least λ, the trace of a whole turn is under 2.
            self.exponent = (low + high) / 2
            is_below = np.trace(self._turns()[-1]) < 2
            low, high = (self.exponent, high) if is_below else (low, self.exponent)
        *turns, whole = self._turns()
        start = np.linalg.svd(whole - np.eye(2))[2][-1]
        pairs = zip(turns, conductivities, strict=True)
        # In each quadrant, φ is A cos λθ + B sin λθ from where that begins.
        waves = np.array([turn @ start / [1, a] for turn, a in pairs])
        self.waves = waves / np.abs(waves).max()

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x, y = (points[:, :2] - self.centre).T
        quadrant, angle = np.divmod(np.arctan2(y, x), math.pi / 2)
        (a, b), phase = self.waves[quadrant.astype(int)].T, self.exponent * angle
        return np.hypot(x, y) ** self.exponent * (a * np.cos(phase) + b * np.sin(phase))

    def formula(self) -> str:
        """The same away from the centre, for a problem's data."""
        x, y = self._offsets()
        r, pieces = f"sqrt({x}^2 + {y}^2)", []
        for number, (a, b) in enumerate(self.waves.tolist()):
            along, across = (y, x) if number % 2 else (x, y)
            phase = f"{2 * self.exponent!r} * atan(abs({across}) / ({r} + abs({along})))"
            pieces.append(f"({a!r} * cos({phase}) + {b!r} * sin({phase}))")
        return f"{r}^{self.exponent!r} * ({self.by_quadrant(pieces)})"

    def by_quadrant(self, values: Sequence[object]) -> str:
        sides = [{1: f"step({own})", -1: f"(1 - step({own}))"} for own in self._offsets()]
        pairs = zip(values, SIGNS, strict=True)
        return " + ".join(f"{value} * {sides[0][i]} * {sides[1][j]}" for value, (i, j) in pairs)

    def _offsets(self) -> list[str]:
        return [f"(x{axis} - {place!r})" for axis, place in enumerate(self.centre, 1)]

    def _turns(self) -> list[np.ndarray]:
        """What becomes of (φ, a φ′/λ) over none, one, … and all four quadrants."""
        c, s = math.cos(self.exponent * math.pi / 2), math.sin(self.exponent * math.pi / 2)
        turns = [np.eye(2)]
        for a in self.conductivities:
            turns.append(np.array([[c, s / a], [-a * s, c]]) @ turns[-1])
        return turns
