"""Modes of the paper's model on boxes with Neumann and periodic axes.

There A v = λ w v is K v = μ w v with λ = a c (1 − μ) + κ μ, and μ is a product over the axes.
"""

import numpy as np

from audits import parts
from audits.answers import Case, Spectrum
from audits.draws import Draw, rounded
from audits.references.nystrom import FINE, Line
from audits.references.products import AxisModes, lowest_products, waves

LEVELS = 16  # On an axis: more than are asked for in all.


def neumann_axis(low: float, high: float, delta: float) -> AxisModes:
    """The levels are −ln μ."""
    line = Line([low, high], delta, FINE)
    values, vectors = line.modes(np.diag(line.mass) - line.convolution)
    levels = -np.log1p(-np.r_[0, values[1:LEVELS]])
    return AxisModes(
        levels, lambda x: line.interpolate(vectors[:, :LEVELS], x) * (high - low) ** 0.5
    )


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 3, 3, 4, 6, 10, 20])
    box = parts.box(draw, dim, aspect=2)
    delta = rounded(parts.sides(box).max() * draw.scale("delta", 0.03 if dim < 5 else 0.05, 0.08))
    periodic = draw.order("axes", dim)[: round(dim * draw.choice("periodic", [0, 0, 0.5, 1]))]
    conductivity, count = (
        parts.magnitude(draw, "conductivity", 5),
        draw.choice("modes", [2, 3, 4, 7]),
    )
    edge = 4 * conductivity / delta**2
    reaction = rounded(edge * (draw.chance("reaction?", 0.3) and draw.scale("reaction", 1e-4, 0.1)))
    problem = {"domain": [box.tolist()], "delta": delta, "conductivity": conductivity}
    problem |= {"reaction": reaction, "modes": count}
    if periodic:
        problem["periodic"] = [f"x{axis + 1}" for axis in sorted(periodic)]
    if len(periodic) < dim:
        problem["boundary"] = "neumann"
    axes = []
    for axis, (low, high) in enumerate(box):
        if axis in periodic:
            squares, functions = waves(low, high, "periodic", LEVELS)
            axes.append(AxisModes(delta**2 * squares / 4, functions))
        else:
            axes.append(neumann_axis(low, high, delta))
    known = lowest_products(
        axes, count, lambda sum_: reaction - (edge - reaction) * np.expm1(-sum_)
    )
    answer = Spectrum(*known, uncertainty=1e-11, mode_uncertainty=1e-10)
    return Case(problem, parts.settings(draw, [None, 1e-3, 1e-4, 1e-6]), answer)
