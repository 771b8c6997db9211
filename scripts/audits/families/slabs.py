"""A steady layered wall in the paper's model, with any faces, from a Nyström solve."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.quadrature import Function
from audits.references.nystrom import COARSE, FINE
from audits.references.slabs import slab


def case(draw: Draw) -> Case:
    size = parts.size(draw)
    wall = slab(draw, [1, 1, 1, 2, 3, 6], size, contrast=1e4, thinnest=0.012)
    strength = rounded(size * wall.rate * draw.scale("source", 0.1, 100))
    growth, y = draw.uniform("growth", -15, 3, 0), parts.coordinate(wall.box, wall.axis)
    problem = wall.problem | {"source": f"{strength}*exp({growth}*{y})"}

    def source(x: np.ndarray) -> np.ndarray:
        return strength * np.exp(growth * parts.coordinates(wall.box[[wall.axis]], x))

    def solution(order: int) -> Function:
        line, matrix = wall.system(order)
        values = np.linalg.solve(matrix, line.load(source, wall.ends))
        return lambda x: line.interpolate(values, x[:, wall.axis])

    answer = Steady(solution(FINE), solution(COARSE), {wall.axis: wall.breaks}, 1e-11)
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-5, 1e-7])
    return Case(parts.with_probes(draw, problem), settings, answer)
