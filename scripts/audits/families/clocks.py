"""The slowest mode under a square wave that is written with %, on a clock that starts anywhere."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Problem, Reading
from audits.draws import Draw, rounded
from audits.families.pulses import after_square
from audits.references.eigenfunctions import medium
from ndtnn import Solution


class FromZero:
    """A solution whose times count from its first."""

    def __init__(self, u: Solution, start: float) -> None:
        self.u, self.start, self.times = u, start, u.times - start

    def __call__(self, points: np.ndarray, t: float | None = None) -> np.ndarray:
        return self.u(points, None if t is None else self.start + t)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.u, name)


@dataclass
class Late:
    since_start: Evolution

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        start, stop = problem["time"]
        return self.since_start.readings(FromZero(u, start), problem | {"time": stop - start})


def case(draw: Draw) -> Case:
    body, size = medium(draw, [1, 1, 1, 2, 4]), parts.size(draw)
    mode = body.mode({} if body.ends == "dirichlet" else {0: 1})
    span = rounded(draw.scale("span", 0.1, 10) / mode.rate)
    start = rounded(span * draw.scale("start", 0.1, 1e6)) * draw.choice("sign", [1, -1])
    period = rounded(span / draw.uniform("pulses", 1.2, 3))
    width = rounded(period * draw.scale("duty", 1e-2, 0.7))
    begins = period * np.arange(span // period + 2) - start % period
    problem = body.problem | {
        "source": f"{size / width}*{mode.formula}*(t % {period} < {width})",
        "initial": f"{size}*{mode.formula}",
        "time": [start, start + span],
    }

    def function(points: np.ndarray, t: float) -> np.ndarray:
        def added(time: float) -> float:
            return mode.gain * sum(after_square(mode.rate, time - own, width) for own in begins)

        amplitude = (1 - added(0)) * math.exp(-mode.rate * t) + added(t)
        return size * amplitude * mode.function(points)

    # The clock's own rounding moves each pulse's edges.
    uncertainty = 1e-8 + 1e-15 * abs(start) / width
    answer = Evolution(function, uncertainty=uncertainty, jumps=[*begins, *(begins + width)])
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), Late(answer))
