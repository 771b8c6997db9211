"""Harmonic functions and waves of heat, which a Laplacian is given only on its walls."""

import math

import numpy as np

from audits import parts
from audits.answers import Case, Evolution, Steady
from audits.draws import Draw, rounded


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [2, 2, 2, 3, 6])
    box, size, nu = parts.box(draw, dim, 2), parts.size(draw), parts.magnitude(draw, "nu", 6)
    kind = draw.choice("kind", ["wave", "angle", "heat"][: 3 if dim == 2 else 1])
    shape = draw.choice("shape", ["box", "L"] if dim < 4 and kind == "wave" else ["box"])
    # Both coordinates are in units of the first side.
    aspect = float(parts.sides(box)[1] / parts.sides(box)[0])
    x, y = parts.coordinate(box, 0), f"({aspect}*{parts.coordinate(box, 1)})"
    k, place = (
        rounded(draw.uniform("wave number", 0.5, 5)),
        rounded(draw.uniform("place", 0.1, 0.9)),
    )
    problem = {"domain": parts.union(box, shape), "operator": {"laplacian": nu}}

    def plane(points: np.ndarray) -> np.ndarray:
        return (parts.coordinates(box, points)[:, :2] * [1, aspect]) @ [1, 1j]

    def given(formula: str) -> dict:
        as_rule = draw.chance("rule", 0.5)
        return problem | (
            {"boundary": {"dirichlet": formula}} if as_rule else {"exterior": formula}
        )

    if kind == "heat":
        rate = 2 * nu * (k / float(parts.sides(box)[0])) ** 2
        span, start = rounded(draw.scale("span", 0.1, 3) / rate), f"{size}*cos({k}*({x} + {y}))"
        timed = given(f"{start}*exp(-{rate}*t)") | {"initial": start, "time": span}

        def heat(points: np.ndarray, t: float) -> np.ndarray:
            z = plane(points)
            return size * np.cos(k * (z.real + z.imag)) * math.exp(-rate * t)

        return Case(timed, parts.settings(draw, [None, 1e-3, 1e-5]), Evolution(heat))
    settings = parts.steady_settings(draw, [None, 1e-3, 1e-4, 1e-6])
    if kind == "angle":  # It jumps by π on one face.
        rules = [
            {"where": f"x2 = {box[1, 0]}", "dirichlet": f"{size}*pi*({x} < {place})"},
            {"dirichlet": f"{size}*(pi/2 - atan(({x} - {place})/({y} + 1e-100)))"},
        ]
        angle = Steady(lambda points: size * np.angle(plane(points) - place))
        return Case(problem | {"boundary": rules}, settings, angle)
    wave = Steady(lambda points: size * np.exp(k * plane(points)).real)
    return Case(parts.with_probes(draw, given(f"{size}*exp({k}*{x})*cos({k}*{y})")), settings, wave)
