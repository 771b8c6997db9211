"""The paper's model in a disc or ring of two materials, against a dense solve along the radius."""

import numpy as np

from audits import parts
from audits.answers import Case
from audits.draws import Draw
from audits.quadrature import Function, gauss
from audits.rings import Ring, SteadyOnRing

LARGE = 600  # I₀ overflows not far beyond, and its asymptotic series has nine digits here.


def around(r: np.ndarray, s: np.ndarray, sigma: float) -> np.ndarray:
    """The kernel from each radius r, integrated around the circle of each radius s."""
    z = np.outer(r, s) / sigma**2
    low, high = z.clip(max=LARGE), z.clip(min=LARGE)
    series = (1 + 1 / (8 * high) + 9 / (128 * high**2)) / np.sqrt(2 * np.pi * high)
    scaled = np.where(z < LARGE, np.i0(low) * np.exp(-low), series)
    return s / sigma**2 * np.exp(-(np.subtract.outer(r, s) ** 2) / (2 * sigma**2)) * scaled


def along_the_radius(
    radii: list[float], delta: float, contrast: float, reaction: float, rules: list[tuple]
) -> Function:
    """u(r) under the source 1 + r². A rule is its radius, its pull's factor and its push's."""
    sigma = delta / np.sqrt(2)
    edges = np.unique(np.r_[radii, np.arange(radii[0], 1, sigma)])
    s, weights = gauss(edges, 6)

    def rows(r: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        kernel = around(r, s, sigma) * weights
        here, there = (np.where(x < radii[1], contrast, 1) for x in (r, s))
        links = 2 / delta**2 * kernel * np.add.outer(here, there)
        places, pulls, pushes = np.array(rules).T
        walls = 2 * around(r, places, sigma)
        load = kernel @ (1 + s**2) + walls @ pushes
        return links.sum(1) + walls @ pulls, links - reaction * kernel, load

    diagonal, links, load = rows(s)
    values = np.linalg.solve(np.diag(diagonal) - links, load)

    def solution(r: np.ndarray) -> np.ndarray:
        diagonal, links, load = rows(r)
        return (load + links @ values) / diagonal

    return solution


def case(draw: Draw) -> Case:
    ring, size, base = Ring.drawn(draw, 2), parts.size(draw), parts.magnitude(draw, "base", 6)
    delta, length = draw.scale("delta", 0.03, 0.4, 0.2), ring.radius
    interface = ring.hole + (1 - ring.hole) * draw.uniform("interface", 0.2, 0.8)
    contrast = draw.scale("contrast", 1e-2, 1e2) if draw.chance("two materials", 0.5) else 1.0
    reaction = draw.scale("reaction", 1e-2, 1e2) * draw.chance("reaction?", 0.4)
    written, rules = [], []
    for radius, a in [(1, 1), (ring.hole, contrast)][: 1 + bool(ring.hole)]:
        name = "outer" if radius == 1 else "inner"
        kind = draw.choice(f"{name} rule", ["dirichlet", "robin", "neumann"][: 2 + (radius < 1)])
        value, biot = draw.uniform(f"{name} value", 0, 1), draw.scale(f"{name} Biot", 0.1, 100)
        pull = {"dirichlet": a / delta, "robin": biot, "neumann": 0}[kind]
        rules.append((radius, pull, (pull or 1) * value))
        rule = {
            "dirichlet": {"dirichlet": size * value},
            "robin": {"robin": biot * base / length, "ambient": size * value},
            "neumann": {"neumann": size * value * base / length},
        }[kind]
        written.append({"where": f"{ring.square} = {radius}^2"} | rule)
    problem = ring.problem | {
        "delta": delta * length,
        "conductivity": f"{base}*(1 + {contrast - 1}*({ring.square} < {interface}^2))",
        "reaction": reaction * base / length**2,
        "source": f"{size * base / length**2}*(1 + {ring.square})",
        "boundary": written,
    }
    u = along_the_radius([ring.hole, interface, 1], delta, contrast, reaction, rules)
    answer = SteadyOnRing(
        lambda x: size * u(np.linalg.norm(ring.coordinates(x), axis=1)), uncertainty=1e-8, ring=ring
    )
    return Case(problem, parts.settings(draw, [1e-3, None, 1e-4]), answer)
