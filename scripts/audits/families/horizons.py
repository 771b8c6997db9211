"""Kernels with a horizon on a line, against the trapezoidal rule on a lattice that holds it."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw
from audits.quadrature import Function

NODES = 1200  # Of the lattice, on the unit interval. Every number of horizons below divides it.


def on_a_lattice(
    cells: int,
    horizon: float,
    power: int,
    exterior: float | None,
    reaction: float,
    source: Function,
) -> tuple[np.ndarray, np.ndarray]:
    """The solution on [0, 1] under the kernel (1 − r/horizon)^power, with a unit diffusivity."""
    x, reach = np.linspace(0, 1, cells + 1), round(horizon * cells)
    scale = (power + 1) * (power + 2) * (power + 3) / (2 * horizon**3)
    steps = np.abs(np.subtract.outer(*[np.arange(cells + 1)] * 2))
    # Each node's rule runs to its horizon or to the end of the interval, whichever is nearer.
    is_last = (steps == reach) | (x == 0) | (x == 1)
    weights = (steps <= reach) * np.where(is_last, 0.5, 1) / cells
    weights[0, 0] = weights[-1, -1] = 0.5 / cells
    jumps = scale * weights * (1 - steps / reach).clip(0) ** power
    leaving = sum((1 - end / horizon).clip(0) ** (power + 1) for end in (x, 1 - x))
    leaving *= (exterior is not None) * scale * horizon / (power + 1)
    matrix = np.diag(jumps.sum(1) + leaving + reaction) - jumps
    return x, np.linalg.solve(matrix, source(x) + leaving * (exterior or 0))


def case(draw: Draw) -> Case:
    box, size, rate = parts.box(draw, 1, 1), parts.size(draw), parts.magnitude(draw, "rate", 6)
    share = draw.choice("lengths", [1, 2, 3, 7]) / draw.choice("horizons", [5, 2, 10, 30, 60])
    power, wave = draw.choice("power", [0, 0, 1, 2]), draw.uniform("wave", 0, 12)
    exterior = draw.choice("exterior", [0, 0, 1, None])
    reaction = draw.scale("reaction", 1e-2, 1e3) * (exterior is None or draw.chance("any", 0.3))
    length = float(parts.sides(box)[0])
    horizon = share * length
    weight = rate * (power + 1) * (power + 2) * (power + 3) / (2 * share**3 * length)
    problem = {
        "domain": [box.tolist()],
        "operator": {"kernel": f"(1 - r/{horizon})^{power}*(r < {horizon})", "weight": weight},
        "exterior": "insulated" if exterior is None else exterior * size,
        "reaction": reaction * rate,
        "source": f"{size * rate}*(2 + sin({wave}*{parts.coordinate(box, 0)}))",
    }

    def solution(cells: int) -> Function:
        given = share, power, exterior, reaction
        x, u = on_a_lattice(cells, *given, lambda x: 2 + np.sin(wave * x))
        return lambda points: size * np.interp(parts.coordinates(box, points)[:, 0], x, u)

    answer = Steady(solution(NODES), solution(NODES // 2))
    return Case(parts.with_probes(draw, problem), parts.settings(draw, [None, 1e-3, 1e-4]), answer)
