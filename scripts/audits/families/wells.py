"""Modes in separable wells, single and double, from a dense solve on each axis."""

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw, rounded
from audits.references.products import AxisModes, lowest_products

DEGREES, LEVELS = 140, 30
REACH = 12  # In widths of its lowest mode, past which a harmonic well's modes are below 1e-16.


def axis_modes(centre: float, unit: float, half: float, depth: float, is_double: bool) -> AxisModes:
    """−v″ + V v = λ v for |y| < half, with y = (x − centre)/unit, by Legendre–Galerkin."""
    half = half if is_double else min(half, REACH / depth**0.25)

    def basis(z: np.ndarray) -> np.ndarray:
        """Zero at ±1, with orthonormal derivatives."""
        legendre = legvander(z.clip(-1, 1), DEGREES + 1)
        return (legendre[:, 2:] - legendre[:, :-2]) / np.sqrt(4 * np.arange(DEGREES) + 6)

    nodes, weights = leggauss(DEGREES + 4)
    y, values = half * nodes, basis(nodes)
    potential = depth * ((y**2 - 1) ** 2 if is_double else y**2)
    stiffness = np.eye(DEGREES) / half**2 + values.T * (weights * potential) @ values
    whitening = np.linalg.inv(np.linalg.cholesky(stiffness)).T
    inverses, vectors = np.linalg.eigh(whitening.T @ (values.T * weights @ values) @ whitening)
    lowest = slice(-1, -LEVELS - 1, -1)
    vectors = whitening @ vectors[:, lowest] / np.sqrt(inverses[lowest])
    return AxisModes(1 / inverses[lowest], lambda x: basis((x - centre) / (unit * half)) @ vectors)


def case(draw: Draw) -> Case:
    dim, is_double = draw.choice("dim", [1, 1, 2, 2, 3, 5]), draw.chance("double", 0.5)
    unit, diffusivity = parts.magnitude(draw, "length", 4), parts.magnitude(draw, "diffusivity", 4)
    depth = draw.scale("depth", 1, 150)
    spread = draw.choice("depths' spread", [1, 1.05, 2])
    depths = [rounded(depth * spread**power) for power in draw.uniforms("depths", dim, -0.5, 0.5)]
    half = 2 if is_double else draw.scale("half width", 2, 3000 if dim == 1 else 10)
    rate = diffusivity / unit**2
    shapes = [f"(x{axis + 1}/{unit})^2" for axis in range(dim)]
    shapes = [f"({shape} - 1)^2" for shape in shapes] if is_double else shapes
    wells = " + ".join(f"{own}*{shape}" for own, shape in zip(depths, shapes, strict=True))
    count = draw.choice("modes", [1, 2, 4, 6, 9] if dim < 5 else [1, 2, 4])
    problem = {
        "domain": [[[-half * unit, half * unit]] * dim],
        "operator": {"laplacian": diffusivity},
        "exterior": 0,
        "reaction": f"{rate}*({wells})",
        "modes": count,
    }
    axes = [axis_modes(0, unit, half, own, is_double) for own in depths]
    known = lowest_products(axes, count, lambda level: rate * level)
    features = dict.fromkeys(range(dim), (0.0,))
    answer = Spectrum(*known, features, uncertainty=1e-11, mode_uncertainty=1e-9)
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4]), answer)
