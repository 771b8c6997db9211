"""A layered wall in the paper's model with two capacities, and perhaps growth, in time."""

from collections.abc import Callable

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw, rounded
from audits.references.nystrom import COARSE, FINE, Line
from audits.references.slabs import slab


def case(draw: Draw) -> Case:
    size = parts.size(draw)
    wall = slab(draw, [1, 1, 1, 2, 2, 4], size, contrast=30, thinnest=0.025)
    unit, contrast = parts.magnitude(draw, "capacity", 7), draw.scale("contrast", 1e-3, 1e3)
    joint = parts.place(wall.box, wall.axis, draw.choice("capacity's joint", [0.07, 0.93]))
    joint = wall.breaks[1] if wall.breaks[2:] and draw.chance("one joint", 0.7) else joint
    name, breaks = f"x{wall.axis + 1}", sorted({*wall.breaks, joint})
    growth = rounded(wall.rate * draw.uniform("growth", 0, 30) * draw.chance("grows", 0.4))
    initial, strength = size * draw.choice("initial", [1, 0]), rounded(size * wall.rate)

    def capacity(x: np.ndarray) -> np.ndarray:
        return unit * np.where(x < joint, 1, contrast)

    def spectrum(order: int) -> tuple[Line, np.ndarray, np.ndarray]:
        line = Line(breaks, wall.problem["delta"], order)
        matrix = line.matrix(wall.conductivity, lambda x: wall.reaction(x) - growth, wall.ends)
        return line, *line.modes(matrix, capacity(line.nodes))

    def solution(line: Line, rates: np.ndarray, modes: np.ndarray) -> Callable:
        start = initial * (line.weights * line.mass * capacity(line.nodes)) @ modes
        push = (line.weights * line.load(lambda x: np.full_like(x, strength), wall.ends)) @ modes

        def function(x: np.ndarray, t: float) -> np.ndarray:
            amplitudes = start * np.exp(-rates * t) - push * np.expm1(-rates * t) / rates
            return line.interpolate(modes @ amplitudes, x[:, wall.axis])

        return function

    fine = spectrum(FINE)
    slowest = max(abs(fine[1][0]), wall.rate / (unit * max(1, contrast)))
    problem = wall.problem | {
        "reaction": f"{wall.problem.get('reaction', 0)} - {growth}",
        "capacity": f"{unit}*(({name} < {joint}) + {contrast}*({name} >= {joint}))",
        "source": strength,
        "initial": initial,
        "time": rounded(draw.scale("e-foldings", 1e-2, 20) / slowest),
    }
    answer = Evolution(solution(*fine), solution(*spectrum(COARSE)), {wall.axis: breaks}, 1e-9)
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4, 1e-6]), answer)
