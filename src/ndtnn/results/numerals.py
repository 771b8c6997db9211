"""Numbers that stand side by side in a picture, as short text."""

import math
from collections.abc import Iterable

import numpy as np


def numerals(values: Iterable[float]) -> list[str]:
    """Four digits, or as many as tell the values apart; with exponents if that saves much room."""
    numbers = [float(value) for value in values]
    gaps = np.diff(np.unique(numbers))
    if not gaps.size:
        return [f"{number:.10g}" for number in numbers]
    numbers = [_rounded(number, gaps.min()) for number in numbers]
    plain = [np.format_float_positional(number, trim="-") for number in numbers]
    short = [np.format_float_scientific(number, trim="-", exp_digits=1) for number in numbers]
    short = [text.replace("+", "").removesuffix("e0") for text in short]
    return short if max(map(len, short)) + 2 < max(map(len, plain)) else plain


def _rounded(number: float, gap: float) -> float:
    if abs(number) < 1e-12 * gap:  # A tick at zero comes with the rounding of its neighbours.
        return 0.0
    return round(number, -math.floor(math.log10(min(abs(number) / 1000, gap / 100))))
