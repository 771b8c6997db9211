"""A shifted Gaussian across a channel, held or insulated, against Nyström's method.

Along the periodic axes the source is one wave, which each jump only damps and turns.
"""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.quadrature import Function, gauss


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 1, 2, 2, 3, 8])
    box, size, rate = parts.box(draw, dim), parts.size(draw), parts.magnitude(draw, "rate", 6)
    sides, is_insulated = parts.sides(box), draw.chance("insulated", 0.5)
    widths = [rounded(side * draw.scale(f"width {i}", 0.005, 1)) for i, side in enumerate(sides)]
    shift = [rounded(m) for m in sides * draw.uniforms("shift", dim, -1.1, 0.8)]
    reaction = rounded(rate * draw.scale("reaction", 0.03, 3))
    sigmas, means, order = widths / sides, shift / sides, int(dim > 1)
    along = np.exp(-2 * (math.pi * order * sigmas[-1]) ** 2 - 2j * math.pi * order * means[-1])
    wave = f"cos(2*pi*{order}*{parts.coordinate(box, dim - 1)})"
    problem = {
        "domain": [box.tolist()],
        "periodic": [f"x{axis + 1}" for axis in range(1, dim)],
        "operator": {"gaussian": widths, "shift": shift, "weight": rate},
        "exterior": "insulated" if is_insulated else 0,
        "reaction": reaction,
        "source": f"{size}*exp({parts.coordinate(box, 0)})*{wave}",
    }

    def solved(nodes_a_panel: int) -> Function:
        y, weights = gauss(np.linspace(0, 1, 2 + int(1 / (3 * sigmas[0]))), nodes_a_panel)

        def jumps(x: np.ndarray, mean: float) -> np.ndarray:
            bells = np.exp(-(((x[:, None] - y - mean) / sigmas[0]) ** 2) / 2)
            return rate * bells * weights / (sigmas[0] * math.sqrt(2 * math.pi))

        def losses(x: np.ndarray) -> np.ndarray:
            return reaction + (jumps(x, -means[0]).sum(1) if is_insulated else rate + 0 * x)

        values = np.linalg.solve(np.diag(losses(y)) - along * jumps(y, means[0]), np.exp(y))

        def function(points: np.ndarray) -> np.ndarray:
            x, last = parts.coordinates(box, points)[:, [0, -1]].T
            across = (np.exp(x) + along * jumps(x, means[0]) @ values) / losses(x)
            return size * (across * np.exp(2j * math.pi * order * last)).real

        return function

    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-6])
    return Case(parts.with_probes(draw, problem), settings, Steady(solved(14), solved(11)))
