"""The equation with coefficients, Robin faces and periodic axes, on a full grid in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from dense import gauss


def constant(value):
    return lambda p: np.full(len(p), float(value))


class Rule(NamedTuple):
    """`faces` are flat boxes. For a Robin rule, `data` is the ambient value."""

    kind: str
    faces: list
    data: Callable
    transfer: Callable | None = None


@dataclass
class Material:
    """The coefficients are smooth in each box. `periods` maps an axis to its length."""

    boxes: list
    delta: float
    rules: Sequence[Rule] = ()
    source: Callable = field(default_factory=lambda: constant(0))
    conductivity: Callable = field(default_factory=lambda: constant(1))
    reaction: Callable = field(default_factory=lambda: constant(0))
    periods: dict = field(default_factory=dict)
    is_floating: bool = False
    density: int = 30

    def __post_init__(self):
        self.nodes, self.weights = self.quadrature(self.boxes)

    def quadrature(self, boxes):
        parts = [gauss(box, self.density) for box in boxes]
        return [np.concatenate(it) for it in zip(*parts, strict=True)]

    def kernel(self, x, y):
        total, variance = 1, self.delta**2 / 2
        for axis in range(x.shape[1]):
            shifts = self.periods[axis] * np.arange(-4, 5) if axis in self.periods else [0]
            gaps = x[:, None, axis] - y[:, axis]
            bells = sum(np.exp(-((gaps + it) ** 2) / (2 * variance)) for it in shifts)
            total = total * bells / np.sqrt(2 * np.pi * variance)
        return total

    def pull_and_push(self, rule, x):
        """The rule's terms are pull · u(x) − push."""
        y, weights = self.quadrature(rule.faces)
        kernel = 2 * self.kernel(x, y) * weights
        if rule.kind == "neumann":
            return 0, kernel @ rule.data(y)
        spring = rule.transfer(y) if rule.kind == "robin" else self.conductivity(y) / self.delta
        return kernel @ spring, kernel @ (spring * rule.data(y))

    def rows(self, x):
        """The equation at x: diagonal · u(x) − links @ u(nodes) = load − λ mass."""
        y, kernel = self.nodes, self.kernel(x, self.nodes) * self.weights
        conducting = kernel * (self.conductivity(x)[:, None] + self.conductivity(y)) / 2
        conducting *= 4 / self.delta**2
        reacting = kernel * (self.reaction(x)[:, None] + self.reaction(y)) / 2
        faces = [self.pull_and_push(rule, x) for rule in self.rules]
        diagonal = conducting.sum(1) + sum(pull for pull, _ in faces)
        load = kernel @ self.source(y) + sum(push for _, push in faces)
        return diagonal, conducting - reacting, load, kernel.sum(1)

    @cached_property
    def imbalance(self):
        *_, load, mass = self.rows(self.nodes)
        return self.is_floating * (self.weights @ load) / (self.weights @ mass)

    def residual(self, u, x):
        diagonal, links, load, mass = self.rows(x)
        return diagonal * u(x) - links @ u(self.nodes) - load + self.imbalance * mass

    @cached_property
    def values(self):
        diagonal, links, load, mass = self.rows(self.nodes)
        # With a solvable load, adding ∫u to each row asks for ∫u = 0.
        matrix = np.diag(diagonal) - links + self.is_floating * self.weights
        return np.linalg.solve(matrix, load - self.imbalance * mass)

    def solution(self, x):
        diagonal, links, load, mass = self.rows(x)
        return (load - self.imbalance * mass + links @ self.values) / diagonal

    def fluxes(self):
        faces = (self.pull_and_push(rule, self.nodes) for rule in self.rules)
        return [self.weights @ (pull * self.values - push) for pull, push in faces]

    def net_source(self, u):
        """∫ w f − ∫∫ K κ̄ u − λ ∫ w, which the fluxes carry away."""
        x, w = self.nodes, self.weights
        kernel = w[:, None] * self.kernel(x, x) * w
        mean = (self.reaction(x)[:, None] + self.reaction(x)) / 2
        return (kernel @ (self.source(x) - self.imbalance) - kernel * mean @ u(x)).sum()
