"""A normal density under a linear drift, and the backward equation of the same process."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution
from audits.draws import Draw

DEVIATIONS = 8  # The walls are so far from the solution that it does not feel them.


def expm(matrix: np.ndarray) -> np.ndarray:
    """By Taylor's series of a small multiple, and squaring."""
    powers = (np.linalg.matrix_power(matrix / 256, n) / math.factorial(n) for n in range(12))
    return np.linalg.matrix_power(sum(powers), 256)


def case(draw: Draw) -> Case:
    dim, is_backward = draw.choice("dim", [1, 2, 2, 3]), draw.chance("backward", 0.35)
    length, rate = parts.magnitude(draw, "length", 5), parts.magnitude(draw, "rate", 6)
    pulls = draw.uniforms("pulls", dim, 0.4, 1.6)
    coupling = draw.uniforms("coupling", dim * dim, -0.6, 0.6).reshape(dim, dim)
    matrix = (coupling - np.diag(coupling.diagonal()) - np.diag(pulls)) if dim > 1 else -pulls[None]
    nu, width = draw.scale("diffusion", 0.1, 1), draw.scale("width", 0.2, 1.5)
    centre, size = draw.uniforms("centre", dim, -1.5, 1.5), parts.size(draw)
    span = draw.scale("span", 0.05, 0.8 if is_backward else 5)
    # The backward equation is the forward one of the opposite drift, but for a growth.
    carrying, growth = (-matrix, -matrix.trace()) if is_backward else (matrix, 0.0)

    def moments(t: float) -> tuple[np.ndarray, np.ndarray]:
        flow = expm(t * np.block([[carrying, 2 * nu * np.eye(dim)], [0 * matrix, -carrying.T]]))
        moved = flow[:dim, :dim]
        return moved @ centre, (width**2 * moved + flow[:dim, dim:]) @ moved.T

    def solution(x: np.ndarray, t: float) -> np.ndarray:
        mean, covariance = moments(rate * t)
        z = x / length - mean
        exponent = growth * rate * t - np.sum(z * np.linalg.solve(covariance, z.T).T, 1) / 2
        return size * width**dim * np.exp(exponent) / np.sqrt(np.linalg.det(covariance))

    course = map(moments, np.linspace(0, span, 20))
    reach = np.max([abs(m) + DEVIATIONS * np.sqrt(c.diagonal()) for m, c in course], 0).round(1)
    velocity = [" + ".join(f"{rate * a} * x{j + 1}" for j, a in enumerate(row)) for row in carrying]
    square = " + ".join(f"(x{j + 1} / {length} - {c})^2" for j, c in enumerate(centre))
    problem = {
        "domain": [(length * np.stack([-reach, reach], 1)).tolist()],
        "operator": [
            {"laplacian": nu * rate * length**2},
            {"advection" if is_backward else "transport": velocity},
        ],
        "boundary": draw.choice("boundary", ["neumann", "dirichlet"]),
        "initial": f"{size} * exp(-({square}) / {2 * width**2})",
        "time": span / rate,
    }
    tolerances = (None, 1e-3, 1e-4, 1e-6) if dim < 3 else (1e-3,)
    return Case(problem, parts.settings(draw, tolerances), Evolution(solution))
