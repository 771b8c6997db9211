"""A layered wall that starts at odds with steady or growing data, from a Nyström solve."""

from collections.abc import Callable

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.nystrom import COARSE, FINE
from audits.references.slabs import slab


def case(draw: Draw) -> Case:
    size = parts.size(draw)
    wall = slab(draw, [1, 1, 1, 2, 3], size, contrast=100, thinnest=0.025)
    initial = size * draw.choice("initial", [1, 0])
    span = rounded(draw.scale("span", 1e-3, 10) / wall.rate)
    strength = rounded(size * wall.rate * (draw.chance("source", 0.5) or not initial))
    problem = wall.problem | {"source": strength, "initial": initial, "time": span}
    growth = rounded((draw.chance("growing", 0.3) and draw.uniform("e-foldings", 1, 30)) / span)
    if growth:
        for entries in (problem, *problem["boundary"]):
            for key in entries.keys() & {"source", "dirichlet", "neumann", "ambient"}:
                entries[key] = entries[key] and f"{entries[key]}*exp({growth}*t)"

    def solution(order: int) -> Callable[[np.ndarray, float], np.ndarray]:
        line, matrix = wall.system(order)
        rates, modes = line.modes(matrix)
        start = initial * (line.weights * line.mass) @ modes
        push = (line.weights * line.load(lambda x: np.full_like(x, strength), wall.ends)) @ modes

        def function(x: np.ndarray, t: float) -> np.ndarray:
            pushed = -np.exp(growth * t) * np.expm1(-(rates + growth) * t) / (rates + growth)
            amplitudes = start * np.exp(-rates * t) + push * pushed
            return line.interpolate(modes @ amplitudes, x[:, wall.axis])

        return function

    answer = Evolution(solution(FINE), solution(COARSE), {wall.axis: wall.breaks}, 1e-10)
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4, 1e-6]), answer)
