"""Balls and rings in any units and place, and errors that are measured on them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from audits import parts
from audits.answers import Problem, Reading, Steady
from audits.draws import Draw, rounded
from audits.quadrature import SAMPLES, Function, Rule


class Ring(NamedTuple):
    """Between the radii `hole` · `radius` and `radius`. Without a hole it is a ball."""

    centre: np.ndarray
    radius: float
    hole: float

    @classmethod
    def drawn(cls, draw: Draw, dim: int) -> "Ring":
        radius = parts.magnitude(draw, "length", 5)
        centre = np.full(dim, rounded(radius * draw.choice("offset", [0, 0, 1, 7])))
        return cls(centre, radius, draw.uniform("hole", 0.15, 0.7) * draw.chance("hole?", 0.6))

    def coordinate(self, axis: int) -> str:
        """The formula of a coordinate from the centre, in radii."""
        return f"((x{axis + 1} - {self.centre[axis]})/{self.radius})"

    @property
    def square(self) -> str:
        """The formula of the squared distance from the centre, in radii."""
        return "(" + " + ".join(f"{self.coordinate(i)}^2" for i in range(len(self.centre))) + ")"

    @property
    def problem(self) -> Problem:
        box = self.centre[:, None] + self.radius * np.array([-1, 1])
        inner = f"{self.hole}^2 < " if self.hole else ""
        return {"domain": [box.tolist()], "inside": f"{inner}{self.square} < 1"}

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.radius

    def rule(self) -> Rule:
        """Evenly spaced radii, each in a random direction."""
        directions = np.random.default_rng(0).normal(size=(SAMPLES, len(self.centre)))
        r = self.hole + (1 - self.hole) * (np.arange(SAMPLES) + 0.5) / SAMPLES
        steps = directions * (r / np.linalg.norm(directions, axis=1))[:, None]
        weights = r ** (len(self.centre) - 1)
        return Rule(self.centre + self.radius * steps, weights / weights.sum())


@dataclass(kw_only=True)
class SteadyOnRing(Steady):
    ring: Ring

    def in_norm(
        self, what: str, found: Function, estimate: float, problem: Problem, floor: float = 0
    ) -> Reading:
        rule = self.ring.rule()
        known = self.function(rule.points)
        error = rule.norm(found(rule.points) - known) / max(rule.norm(known), floor)
        return Reading(what, error, estimate, self.uncertainty)
