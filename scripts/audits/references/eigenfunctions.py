"""Problems with eigenfunctions in closed form, on which an evolution is one ODE a mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from audits import parts
from audits.answers import Problem
from audits.draws import Draw, rounded
from audits.quadrature import Function


class Mode(NamedTuple):
    """The source f(t) · mode gives u = a(t) · mode, with a′ + rate · a = gain · f."""

    formula: str
    function: Function
    rate: float
    gain: float


@dataclass
class Medium:
    """A Laplacian with "dirichlet" or "insulated" ends, or the paper's model on "periodic" ones."""

    box: np.ndarray
    ends: str
    diffusivity: float
    reaction: float
    delta: float

    @property
    def problem(self) -> Problem:
        problem: Problem = {"domain": [self.box.tolist()]}
        if self.ends == "periodic":
            problem |= {"periodic": "all", "conductivity": self.diffusivity, "delta": self.delta}
        else:
            problem["operator"] = {"laplacian": self.diffusivity}
            problem["exterior"] = 0 if self.ends == "dirichlet" else "insulated"
        return problem | ({"reaction": self.reaction} if self.reaction else {})

    def mode(self, orders: dict[int, int]) -> Mode:
        """`orders` says how far above its lowest mode an axis is, and is 0 for the others."""
        steps = np.array([orders.get(axis, 0) for axis in range(len(self.box))])
        halves = {"dirichlet": steps + 1, "insulated": steps, "periodic": 2 * steps}[self.ends]
        wave = np.sin if self.ends == "dirichlet" else np.cos
        formula = "*".join(
            f"{wave.__name__}({count}*pi*{parts.coordinate(self.box, axis)})"
            for axis, count in enumerate(halves)
            if count
        )
        square = float(((np.pi * halves / parts.sides(self.box)) ** 2).sum())
        gain = 1.0
        if self.ends == "periodic":
            # The kernel multiplies a wave by exp(−δ²|ξ|²/4), and c is 4/δ².
            lost = float(-np.expm1(-(self.delta**2) * square / 4))
            gain, square = float(np.exp(-(self.delta**2) * square / 4)), 4 / self.delta**2 * lost
        return Mode(
            formula or "1",
            lambda x: wave(np.pi * halves * parts.coordinates(self.box, x)).prod(1),
            self.diffusivity * square + self.reaction * gain,
            gain,
        )


def medium(
    draw: Draw, dims: list[int], ends: tuple[str, ...] = ("dirichlet", "insulated", "periodic")
) -> Medium:
    box = parts.box(draw, draw.choice("dim", dims))
    shortest, diffusivity = float(parts.sides(box).min()), parts.magnitude(draw, "diffusivity", 6)
    reaction = draw.chance("reaction?", 0.4) and draw.scale("reaction", 1e-2, 1e2)
    return Medium(
        box,
        draw.choice("ends", ends),
        diffusivity,
        rounded(reaction * diffusivity / shortest**2),
        rounded(shortest * draw.scale("delta", 0.005, 0.1, 0.05)),
    )
