"""The paper's model on an interval, by Nyström's method on Gauss panels.

With Neumann or periodic faces on further axes, and data that do not vary along them, the same
function solves the problem in any dimension: the kernel's other factors cancel.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

from audits.quadrature import gauss

Profile = Callable[[np.ndarray], np.ndarray]
FINE, COARSE = 14, 11  # Nodes on a panel, which is at most δ wide.


class End(NamedTuple):
    """The end at `place` adds 2 K (transfer · (u − value) − flux) to Au − b."""

    place: float
    transfer: float = 0
    value: float = 0
    flux: float = 0


class Line:
    """Panels that end on all of the `breaks`, which include the interval's ends."""

    def __init__(self, breaks: Sequence[float], delta: float, order: int) -> None:
        pieces = [np.linspace(a, b, int((b - a) / delta) + 2)[:-1] for a, b in pairwise(breaks)]
        self.edges, self.delta, self.order = np.r_[*pieces, breaks[-1]], delta, order
        self.nodes, self.weights = gauss(self.edges, order)
        self.convolution = self.kernel(self.nodes[:, None] - self.nodes) * self.weights
        self.mass = self.convolution.sum(1)  # w

    def kernel(self, distance: np.ndarray) -> np.ndarray:
        # The cap keeps the far entries from being subnormal numbers, which are slow.
        exponent = np.minimum((distance / self.delta) ** 2, 100)
        return np.exp(-exponent) / (np.sqrt(np.pi) * self.delta)

    def matrix(self, conductivity: Profile, reaction: Profile, ends: Sequence[End]) -> np.ndarray:
        a, kappa = conductivity(self.nodes), reaction(self.nodes)
        links = 4 / self.delta**2 * self.convolution * (a[:, None] + a) / 2
        walls = sum(2 * end.transfer * self.kernel(self.nodes - end.place) for end in ends)
        reacting = self.convolution * (kappa[:, None] + kappa) / 2
        return np.diag(links.sum(1) + walls) - links + reacting

    def load(self, source: Profile, ends: Sequence[End]) -> np.ndarray:
        return self.convolution @ source(self.nodes) + sum(
            2 * (end.transfer * end.value + end.flux) * self.kernel(self.nodes - end.place)
            for end in ends
        )

    def modes(
        self, matrix: np.ndarray, capacity: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """A v = λ c w v: the rising λ, and the v at the nodes as columns with ∫ c w v² = 1."""
        roots = np.sqrt(self.weights * self.mass * capacity)
        values, vectors = np.linalg.eigh((self.weights / roots)[:, None] * matrix / roots)
        return values, vectors / roots[:, None]

    def interpolate(self, values: np.ndarray, x: np.ndarray) -> np.ndarray:
        """(n, …) values at the nodes -> (N, …) values at x."""
        panel = np.searchsorted(self.edges[1:-1], x, side="right")
        local = 2 * (x - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        at_nodes = legvander(leggauss(self.order)[0], self.order - 1)
        rows = legvander(local, self.order - 1) @ np.linalg.inv(at_nodes)
        by_panel = values.reshape(-1, self.order, *values.shape[1:])
        return np.einsum("nk,nk...->n...", rows, by_panel[panel])
