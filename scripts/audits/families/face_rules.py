"""A product of waves under a Laplacian, with a drawn rule on each plane, and the rules' fluxes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from audits import parts
from audits.answers import CLOSED_FORM, Answer, Case, Evolution, Problem, Reading, Solution, Steady
from audits.draws import Draw, rounded


@dataclass
class WithFluxes:
    """The fluxes should be within the tolerance of `scale`, which is about the largest one."""

    answer: Answer
    fluxes: list[float]
    scale: float

    def readings(self, u: Solution, problem: Problem) -> Iterator[Reading]:
        yield from self.answer.readings(u, problem)
        allowed = max(u.metrics["tolerance"], u.metrics["error_estimate"])
        for k, flux in enumerate(self.fluxes, 1):
            if f"flux_{k}" in u.metrics:  # A deadline may leave them out, and then warns.
                yield Reading(f"flux {k}", abs(u.flux(k) - flux) / self.scale, allowed, CLOSED_FORM)


def case(draw: Draw) -> Case:
    dim = draw.choice("dim", [1, 2, 2, 2, 3, 5])
    box, size = parts.box(draw, dim), parts.size(draw)
    nu, sides = parts.magnitude(draw, "nu", 6), parts.sides(box)
    shape = draw.choice("shape", ["box", "box", "L"]) if dim == 2 else "box"
    waves, phases = draw.uniforms("waves", dim, 0.3, 3), draw.uniforms("phases", dim, -1, 1)
    rate = nu * float(np.sum((waves / sides) ** 2))
    span = rounded(draw.scale("e-foldings", 0.1, 3) / rate) if draw.chance("time", 0.3) else 0
    angles = [f"{waves[i]}*{parts.coordinate(box, i)} + {phases[i]}" for i in range(dim)]

    def formula(across: int | None = None) -> str:
        """u, or its derivative across an axis."""
        factors = [f"cos({angle})" for angle in angles]
        if across is not None:
            factors[across] = f"({-waves[across] / sides[across]})*sin({angles[across]})"
        return "*".join([f"{size}", *factors, *[f"exp(-{rate}*t)"] * bool(span)])

    def function(points: np.ndarray, t: float = 0) -> np.ndarray:
        cosines = np.cos(waves * parts.coordinates(box, points) + phases)
        return size * math.exp(-rate * t) * cosines.prod(1)

    rules, fluxes = [], []
    for number, (axis, side, face) in enumerate(_faces(dim, shape)):
        low, high = (waves * ends + phases for ends in face.T)
        integrals = (np.sin(high) - np.sin(low)) * sides / waves
        integrals[axis] = side * nu * waves[axis] / sides[axis] * math.sin(low[axis])
        fluxes.append(size * math.exp(-rate * span) * integrals.prod())
        where = {"where": f"x{axis + 1} = {parts.place(box, axis, face[axis, 0])}"}
        inflow = f"{side * nu}*{formula(axis)}"
        kinds = ["dirichlet", "robin", "neumann"][: 3 if number else 2]
        if (kind := draw.choice(f"rule {number}", kinds)) == "robin":
            beta = rounded(draw.scale(f"Biot {number}", 0.1, 1e5) * nu / sides[axis])
            rules.append(where | {"robin": beta, "ambient": f"{formula()} + ({inflow})/{beta}"})
        else:
            rules.append(where | {kind: formula() if kind == "dirichlet" else inflow})
    problem = {"domain": parts.union(box, shape), "operator": {"laplacian": nu}, "boundary": rules}
    if span:
        problem |= {"initial": formula().rpartition("*exp")[0], "time": span}
    else:
        problem |= {"source": f"{rate}*{formula()}"}
    scale = size * math.exp(-rate * span) * nu * sides.prod() * np.sum((1 + waves) / sides**2)
    answer = WithFluxes(Evolution(function) if span else Steady(function), fluxes, scale)
    settings = parts.settings(draw, (None, 1e-3, 1e-4, 1e-6))
    return Case(parts.with_probes(draw, problem), settings, answer)


def _faces(dim: int, shape: str) -> Iterator[tuple[int, int, np.ndarray]]:
    """Each face's axis and side, and its (d, 2) bounds in multiples of the box."""
    planes = [(-1, 0, [0, 1]), (1, 1, [0, 1])]
    if shape == "L":
        planes = [(-1, 0, [0, 2]), (1, 1, [1, 2]), (1, 2, [0, 1])]
    for axis in range(dim):
        for side, position, across in planes:
            face = np.array([across] * dim, dtype=float)
            face[axis] = position
            yield axis, side, face
