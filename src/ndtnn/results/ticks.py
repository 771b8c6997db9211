"""Ticks whose labels need no common factor, and whose room is known before drawing.

matplotlib puts such a factor, or an offset, in a corner, where it meets titles and colour bars.
"""

from collections.abc import Iterable
from typing import Any

from matplotlib import rcParams
from matplotlib.axis import Axis
from matplotlib.ticker import Formatter, MaxNLocator

from ndtnn.results.numerals import numerals

CHARACTER = 0.64  # A digit's width, in ems.
UPRIGHT_SPACING = 3.0  # Between the ticks of an upright axis, in ems.
MAX_INTERVALS = 7


class _Numerals(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.8g}"

    def format_ticks(self, values: Any) -> list[str]:
        return numerals(values)


def em() -> float:
    """The font's size, in inches."""
    return float(rcParams["font.size"]) / 72


def label_width(limits: Iterable[float]) -> float:
    """The room for an axis's longest label, in inches."""
    labels = numerals(_locator(MAX_INTERVALS).tick_values(*limits))
    return max(map(len, labels)) * CHARACTER * em()


def set_ticks(axis: Axis, limits: Iterable[float], inches: float, *, upright: bool) -> None:
    """As many ticks as an axis of that length has room for."""
    spacing = UPRIGHT_SPACING * em() if upright else label_width(limits) + 1.5 * em()
    intervals = min(max(int(inches / spacing), 1), MAX_INTERVALS)
    axis.set_major_locator(_locator(intervals, least=2 if inches > spacing else 1))
    axis.set_major_formatter(_Numerals())


def _locator(intervals: int, least: int = 2) -> MaxNLocator:
    return MaxNLocator(intervals, steps=[1, 2, 5, 10], min_n_ticks=least)
