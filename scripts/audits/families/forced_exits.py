"""Exit times under a force: from a harmonic well, and of Cauchy flights in a wind."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw, rounded
from audits.quadrature import gauss


def case(draw: Draw) -> Case:
    """The answer varies along the first axis, where z goes from −1 to 1."""
    is_flight = draw.chance("flights", 0.4)
    dim = 1 if is_flight else draw.choice("dim", [1, 1, 2, 3, 8])
    box, size, weight = parts.box(draw, dim), parts.size(draw), parts.magnitude(draw, "weight", 6)
    half = float(parts.sides(box)[0]) / 2
    problem = {"domain": [box.tolist()], "source": size}
    if is_flight:
        speed = rounded(weight * draw.scale("wind", 0.03, 300))
        problem |= {"operator": [{"fractional": 0.5, "weight": weight}, {"advection": speed}]}
        problem |= {"exterior": 0}
        power = 0.5 - math.atan(speed / weight) / math.pi

        def profile(z: np.ndarray) -> np.ndarray:
            return half * (1 - z) ** power * (1 + z) ** (1 - power) / math.hypot(weight, speed)

    else:
        barrier = draw.uniform("barrier", -30, 16)  # Over the temperature. Below zero, a hill.
        force = f"{2 * barrier * weight / half}*(2*{parts.coordinate(box, 0)} - 1)"
        winds = weight / half * draw.uniforms("winds", dim, -20, 20)[1:]
        walls = [{"where": f"x1 = {end}", "dirichlet": 0} for end in box[0].tolist()]
        problem |= {"operator": [{"laplacian": weight}, {"advection": [force, *winds.tolist()]}]}
        problem |= {"boundary": [*walls, {"neumann": 0}]}

        def profile(z: np.ndarray) -> np.ndarray:
            s, weights = gauss(np.linspace(0, 1, 4), 16)
            y = np.abs(z)[:, None] + (1 - np.abs(z))[:, None] * s
            inner = y * (np.exp(barrier * y[..., None] ** 2 * (1 - s**2)) @ weights)
            return half**2 / weight * (1 - np.abs(z)) * (inner @ weights)

    def function(points: np.ndarray) -> np.ndarray:
        return size * profile(2 * parts.coordinates(box, points)[:, 0].clip(0, 1) - 1)

    settings = parts.settings(draw, [None, 1e-3, 1e-4])
    return Case(parts.with_probes(draw, problem, 0.4), settings, Steady(function, uncertainty=1e-9))
