"""A round core in a shell of another conductivity, in a uniform field."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import Case, Problem, Reading, Solution, estimate_of
from audits.draws import Draw
from audits.rings import Ring, SteadyOnRing


@dataclass(kw_only=True)
class WithFlux(SteadyOnRing):
    flux: float

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        yield from super().readings(u, problem)
        yield Reading("flux", abs(u.flux(1) / self.flux - 1), estimate_of(u), self.uncertainty)


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3])
    ball = Ring.drawn(draw, dim)._replace(hole=0.0)
    core, contrast = draw.uniform("core", 0.2, 0.8), draw.scale("contrast", 1e-6, 1e6, plain=2)
    size, a = parts.size(draw), parts.magnitude(draw, "conductivity", 6)
    dipole, heating = (contrast - 1) / (contrast + dim - 1), min(contrast, 1)

    def known(points: np.ndarray) -> np.ndarray:
        x = ball.coordinates(points)
        r = np.linalg.norm(x, axis=1)
        field = x[:, 0] * (1 - dipole * np.minimum(core / r, 1) ** dim)
        warmth = 1 - np.maximum(r, core) ** 2 + np.maximum(core**2 - r**2, 0) / contrast
        return size * (field + heating * warmth)

    is_core = f"({ball.square} < {core}^2)"
    source = 2 * dim * heating * a * size / ball.radius**2
    problem = ball.problem | {
        "delta": 0,
        "conductivity": f"{a} * (1 - {is_core} + {contrast} * {is_core})",
        "source": source,
        "boundary": [{"dirichlet": f"{size * (1 - dipole * core**dim)} * {ball.coordinate(0)}"}],
    }
    volume = (2, np.pi, 4 * np.pi / 3)[dim - 1] * ball.radius**dim
    answer = WithFlux(known, ring=ball, flux=source * volume)
    return Case(problem, parts.settings(draw, (None, 3e-2 if dim == 3 else 2e-3)), answer)
