"""The stationary density exp(−V/ν) of wells of any depth, with or without a flow around them."""

import numpy as np

from audits import parts
from audits.answers import Case, Steady
from audits.draws import Draw

NODES = 160


def case(draw: Draw) -> Case:
    dim, is_periodic = draw.choice("dim", [1, 2, 2, 3]), draw.chance("periodic", 0.4)
    box, rate = parts.box(draw, dim, 2), parts.magnitude(draw, "rate", 6)
    depth = draw.scale("depth", 0.3, (12, 6, 2)[dim - 1])
    phases, tilts = draw.uniforms("phases", dim, 0, 3), draw.uniforms("tilts", dim, -1, 1)
    tie = draw.uniform("tie", 0, 1.5) * (dim > 1)
    sides, turn = parts.sides(box), 2 * np.pi

    def density(unit: np.ndarray) -> np.ndarray:
        angles = turn * unit
        wells = depth / 2 * np.cos(2 * angles + phases) + tilts * np.sin(angles)
        return np.exp(wells.sum(1) + tie * np.cos(angles[:, 0] - angles[:, min(1, dim - 1)]))

    # The gradient of its logarithm.
    angles = [f"{turn} * {parts.coordinate(box, axis)}" for axis in range(dim)]
    slopes = [
        f"{-depth} * sin(2 * {angle} + {phase}) + {tilt} * cos({angle})"
        for angle, phase, tilt in zip(angles, phases, tilts, strict=True)
    ]
    for axis, sign in enumerate([-1, 1] if tie else []):
        slopes[axis] += f" + {sign * tie} * sin({angles[0]} - {angles[1]})"
    velocity = slopes = [f"{turn / side} * ({s})" for side, s in zip(sides, slopes, strict=True)]
    if is_periodic and dim > 1 and (swirl := draw.uniform("swirl", 0, 2)):
        velocity = [f"{slopes[0]} + {swirl} * {slopes[1]}", f"{slopes[1]} - {swirl} * {slopes[0]}"]
        velocity += slopes[2:]

    nodes, weights = np.polynomial.legendre.leggauss(NODES // dim * 2)
    grid = np.stack(np.meshgrid(*[(nodes + 1) / 2] * dim), -1).reshape(-1, dim)
    mass = np.prod(np.meshgrid(*[weights / 2] * dim), 0).ravel() @ density(grid) * sides.prod()
    nu = rate * float(sides[0]) ** 2
    problem = {
        "domain": [box.tolist()],
        "operator": [{"laplacian": nu}, {"transport": velocity, "weight": nu}],
        **({"periodic": "all"} if is_periodic else {"boundary": "neumann"}),
    }
    answer = Steady(lambda x: density(parts.coordinates(box, x)) / mass)
    settings = parts.settings(draw, (None, 1e-3, 1e-4, 1e-7) if dim < 3 else (1e-3, 1e-4))
    return Case(parts.with_probes(draw, problem), settings, answer)
