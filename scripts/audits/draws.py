"""Named random choices, each of which knows its simpler values."""

import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def rounded(number: float) -> float:
    """To three digits, which keeps an input readable."""
    return float(f"{number:.3g}")


class Draw:
    """The choices of one case. `fixed` overrides some of them, by name.

    Each name has a generator of its own, so overriding one choice leaves the others as they were,
    and asking twice for a name gives the same value.
    """

    def __init__(self, key: str, fixed: Mapping[str, Any] | None = None) -> None:
        self._key, self._fixed = key, fixed or {}
        self.simpler: dict[str, list[Any]] = {}  # For each choice made, what to try in its place.

    def choice(self, name: str, options: Sequence[Any]) -> Any:
        """One of the options, which are listed simplest first. Repeat one to favour it."""
        value = self._fixed.get(name, options[self._random(name).integers(len(options))])
        value = value if value in options else options[0]
        self.simpler[name] = list(dict.fromkeys(options[: options.index(value)]))
        return value

    def chance(self, name: str, probability: float) -> bool:
        """False is the simpler."""
        return self._made(name, bool(self._random(name).random() < probability), False)

    def uniform(self, name: str, low: float, high: float, plain: float | None = None) -> float:
        """`plain` is the simplest value, by default `low`."""
        value = rounded(self._random(name).uniform(low, high))
        return self._made(name, value, low if plain is None else plain)

    def scale(self, name: str, low: float, high: float, plain: float | None = None) -> float:
        """Uniform in the logarithm. `plain` is by default the value nearest to 1."""
        value = rounded(math.exp(self._random(name).uniform(math.log(low), math.log(high))))
        return self._made(name, value, min(max(1.0, low), high) if plain is None else plain)

    def uniforms(self, name: str, count: int, low: float, high: float) -> np.ndarray:
        """`count` values that are simplified together, to the middle of the range."""
        values = [rounded(value) for value in self._random(name).uniform(low, high, count)]
        return np.array(values if self.chance(name, 1) else [(low + high) / 2] * count)

    def order(self, name: str, count: int) -> list[int]:
        """A permutation of range(count)."""
        shuffled = self._random(name).permutation(count).tolist()
        return shuffled if self.chance(name, 1) else list(range(count))

    def _random(self, name: str) -> np.random.Generator:
        return np.random.default_rng([zlib.crc32(text.encode()) for text in (self._key, name)])

    def _made(self, name: str, drawn: Any, plain: Any) -> Any:
        value = plain if name in self._fixed else drawn
        self.simpler[name] = [] if value == plain else [plain]
        return value
