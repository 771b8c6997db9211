"""Axes along which a solution looks the same share one error indicator, which is costly."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ndtnn.spaces.meshers import SolvedCore
from ndtnn.spaces.space import Eigenbasis

FEW_AXES = 6  # So few have little to share, since the first and the last have no twins.
SAME = 0.2  # The relative difference up to which two weights of an eigenfunction count as one.


class AlikeAxes:
    """For one half-sweep. Relative weights below `noise` tell no axes apart."""

    def __init__(self, noise: float) -> None:
        self.noise = noise
        self._measured: list[tuple[Eigenbasis, Tensor, Any]] = []

    def indicator(self, solved: SolvedCore, measure: Callable[[], Any]) -> Any:
        """That of an earlier axis with the same operator, and the same weight in each mode."""
        weights = solved.core.norm(dim=(0, 2)) / (float(solved.core.norm()) or 1)
        for eigenbasis, earlier, indicator in self._measured:
            if eigenbasis is solved.eigenbasis and weights.allclose(earlier, SAME, self.noise):
                return indicator
        self._measured.append((solved.eigenbasis, weights, measure()))
        return self._measured[-1][2]
