"""The slowest mode under pulses: square or Gaussian, alone or in trains, however short."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.eigenfunctions import medium


def after_square(rate: float, since: float, width: float) -> float:
    """∫ exp(−rate (since − s)) ds / width, over the s in (0, width) that have passed."""
    lasted = min(max(since, 0), width)
    return -math.expm1(-rate * lasted) / (rate * width) * math.exp(-rate * max(since - width, 0))


def after_bell(rate: float, since: float, width: float) -> float:
    """The same for exp(−(s/width)²) / (√π width)."""
    half = rate * width / 2
    return math.exp(half**2 - rate * since) * math.erfc(half - since / width) / 2


def case(draw: Draw) -> Case:
    body, size = medium(draw, [1, 1, 1, 2, 4]), parts.size(draw)
    mode = body.mode({} if body.ends == "dirichlet" else {0: 1})
    span = rounded(draw.scale("span", 0.1, 10) / mode.rate)
    form = draw.choice("form", ["square", "bell", "sawtooth train", "cosine train"])
    if form in ("square", "bell"):
        begin = rounded(span * draw.uniform("begin", 0.1, 0.8))
        # float64 places the edges of the shortest to 1e-16/1e-9 of its width.
        width = rounded(span * draw.scale("width", 1e-9, 0.02))
        begins, shape = [begin], f"exp(-((t - {begin})/{width})^2)/sqrt(pi)"
        if form == "square":
            shape, width = f"({begin} < t < {begin + width})", begin + width - begin
    else:
        period = rounded(span / draw.uniform("pulses", 1.5, 6))
        duty = draw.scale("duty", 1e-4, 0.1)
        begins, width = period * np.arange(span // period + 1), duty * period
        shape = f"(t/{period} - floor(t/{period}) < {duty})"
        if form == "cosine train":
            shape = f"(-cos(2*pi*t/{period}) > {math.cos(math.pi * duty)})"
            begins = begins + (period - width) / 2
    start = size * draw.choice("initial", [1, 1, 0, 1e3])
    problem = body.problem | {
        "source": f"{size / width}*{mode.formula}*{shape}",
        "initial": f"{start}*{mode.formula}" if start else 0,
        "time": span,
    }
    response = after_bell if form == "bell" else after_square

    def function(points: np.ndarray, t: float) -> np.ndarray:
        added = size * mode.gain * sum(response(mode.rate, t - begin, width) for begin in begins)
        return (start * math.exp(-mode.rate * t) + added) * mode.function(points)

    answer = Evolution(
        function,
        # A cosine near 1 places an edge to half of the digits, and t itself is rounded.
        uncertainty=1e-8 + 1e-16 * span / width,
        moments=[begin + lag for begin in begins[:3] for lag in (width / 2, width + span / 300)],
        jumps=[] if form == "bell" else [*begins, *(begin + width for begin in begins)],
        floor=1e-6 * size,
    )
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), answer)
