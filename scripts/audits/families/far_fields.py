"""Exteriors that a fractional part feels from far away: waves, a step, and Poisson's kernel."""

import numpy as np
from scipy.special import betainc

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    kind = draw.choice("kind", ["wave", "step", "poisson"])
    dim = 1 if kind == "step" else draw.choice("dim", [1, 1, 2, 3])
    box, size = parts.box(draw, dim, 2), parts.size(draw)
    order = 0.5 if kind == "poisson" else rounded(draw.uniform("order", 0.05, 0.95))
    weight, length = parts.magnitude(draw, "weight", 6), float(parts.sides(box)[0])
    problem = {"domain": [box.tolist()], "operator": {"fractional": order, "weight": weight}}
    settings = parts.settings(draw, [None, 1e-3, 1e-4, 1e-6][: 4 if dim == 1 else 3])
    if kind == "step":  # The chance that a stable process leaves to the right.
        chance = Steady(lambda x: size * betainc(order, order, parts.coordinates(box, x)[:, 0]))
        step = f"{size}*({parts.coordinate(box, 0)} > 0.5)"
        return Case(problem | {"exterior": step}, settings, chance)
    aspects = parts.sides(box) / length
    axes = [f"({aspect}*{parts.coordinate(box, axis)})" for axis, aspect in enumerate(aspects)]
    if kind == "wave":
        k = rounded(draw.scale("wave number", 0.1, 6))
        formula = f"{size}*cos({k}*({' + '.join(axes)}))"
        source = f"{weight * (dim * (k / length) ** 2) ** order}*{formula}"
        answer = Steady(lambda x: size * np.cos(k * parts.coordinates(box, x) @ aspects))
        return Case(problem | {"exterior": formula, "source": source}, settings, answer)
    # Half a Laplacian is −∂/∂h of the harmonic function h / (h² + r²)^((d + 1) / 2).
    h, power = rounded(draw.scale("height", 0.2, 3)), (dim + 1) / 2
    square = f"(1 + ({' + '.join(f'{axis}^2' for axis in axes)})/{h**2})"
    slope = f"{weight * size / (h * length)}*({dim + 1}/{square} - 1)/{square}^{power}"

    def kernel(x: np.ndarray) -> np.ndarray:
        distances = np.linalg.norm(parts.coordinates(box, x) * aspects, axis=1)
        return size * np.hypot(1, distances / h) ** (-2 * power)

    problem |= {"exterior": f"{size}/{square}^{power}", "source": slope}
    return Case(problem, settings, Steady(kernel))
