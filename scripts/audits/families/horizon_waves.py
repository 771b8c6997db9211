"""A plane wave under a kernel with a horizon, in a ball or a ring that the wave surrounds."""

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw, rounded
from audits.quadrature import gauss
from audits.rings import Ring, SteadyOnRing


def symbol(dim: int, power: int, core: float, wave: float) -> float:
    """∫ (1 − r)^power (1 − cos(wave · z₁)) dz over core < r < 1."""
    (r, shells), (angles, arcs) = gauss(np.array([core, 1]), 40), gauss(np.array([0, np.pi]), 40)
    cosines, sphere = np.cos(angles), arcs * (2 if dim == 2 else 2 * np.pi * np.sin(angles))
    if dim == 1:
        cosines, sphere = np.ones(1), np.full(1, 2)
    losses = 2 * np.sin(wave * np.outer(r, cosines) / 2) ** 2 @ sphere
    return float((shells * (1 - r) ** power * r ** (dim - 1)) @ losses)


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [2, 2, 2, 2, 1, 3])
    ring, size, rate = Ring.drawn(draw, dim), parts.size(draw), parts.magnitude(draw, "rate", 6)
    share = draw.scale("horizon", 0.4 if dim == 3 else 0.05, 3, 0.4)
    power, core = draw.choice("power", [0, 0, 1, 2]), draw.choice("core", [0, 0, 0, 0.5])
    waves, phase = draw.uniforms("waves", dim, 0.5, 8 / dim), draw.uniform("phase", 0, 3)
    horizon = share * ring.radius
    eigenvalue = symbol(dim, power, core, share * float(np.linalg.norm(waves)))
    reaction = rounded(eigenvalue * draw.scale("reaction", 0.01, 100)) * draw.chance("any", 0.3)
    angle = " + ".join(f"{wave}*{ring.coordinate(axis)}" for axis, wave in enumerate(waves))
    kernel = f"(1 - r/{horizon})^{power}*({core * horizon} <= r < {horizon})"
    problem = ring.problem | {
        "operator": {"kernel": kernel, "weight": rate / horizon**dim},
        "exterior": f"{size}*cos({angle} + {phase})",
        "reaction": reaction * rate,
        "source": f"{size * rate * (eigenvalue + reaction)}*cos({angle} + {phase})",
    }
    answer = SteadyOnRing(lambda x: size * np.cos(ring.coordinates(x) @ waves + phase), ring=ring)
    return Case(problem, parts.settings(draw, [3e-3] if dim == 3 else [1e-3, None, 1e-4]), answer)
