"""c u_t − u″ + κ u = f on [0, 1], with zero ends, by continuous elements of a high degree."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import legvander

from audits.quadrature import gauss
from audits.references.nystrom import Profile

FINE, COARSE = 14, 11  # The elements' degree.
SHARES = np.array([0, 0.002, 0.01, 0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95, 0.99, 0.998])


class Rod:
    """Its elements are graded towards the `breaks`. The columns of `modes` have ∫ c v² = 1."""

    def __init__(
        self, breaks: Sequence[float], capacity: Profile, reaction: Profile, degree: int
    ) -> None:
        self.edges = np.r_[*(a + (b - a) * SHARES for a, b in pairwise(breaks)), 1]
        self.degree, (self.nodes, self.weights) = degree, gauss(self.edges, degree + 10)
        values, c, kappa = self.basis(self.nodes), capacity(self.nodes), reaction(self.nodes)
        inverse, hats = 1 / np.diff(self.edges), len(self.edges) - 2
        stiffness = np.diag(np.r_[inverse[:-1] + inverse[1:], np.repeat(2 * inverse, degree - 1)])
        stiffness[:hats, :hats] -= np.diag(inverse[1:-1], 1) + np.diag(inverse[1:-1], -1)
        mass, shift = values.T * (self.weights * c) @ values, max(0, (-kappa / c).max())
        stiffness += values.T * (self.weights * kappa) @ values + shift * mass
        # The inverse problem keeps the lowest modes accurate.
        whitening = np.linalg.inv(np.linalg.cholesky(stiffness)).T
        inverses, vectors = np.linalg.eigh(whitening.T @ mass @ whitening)
        kept = np.flatnonzero(inverses > 1e-15 * inverses[-1])[::-1]
        self.rates = 1 / inverses[kept] - shift
        self.modes = whitening @ vectors[:, kept] / np.sqrt(inverses[kept])

    def basis(self, x: np.ndarray) -> np.ndarray:
        """(N, n): the hats, and then each element's integrated Legendre polynomials."""
        element = np.searchsorted(self.edges[1:-1], x, side="right")
        z = 2 * (x - self.edges[element]) / np.diff(self.edges)[element] - 1
        legendre, rows = legvander(z, self.degree), np.arange(len(x))
        hats = np.zeros((len(x), len(self.edges)))
        hats[rows, element], hats[rows, element + 1] = (1 - z) / 2, (1 + z) / 2
        bubbles = np.zeros((len(x), len(self.edges) - 1, self.degree - 1))
        norms = np.sqrt(4 * np.arange(self.degree - 1) + 6)
        bubbles[rows, element] = (legendre[:, 2:] - legendre[:, :-2]) / norms
        return np.c_[hats[:, 1:-1], bubbles.reshape(len(x), -1)]

    def against_modes(self, function: Profile) -> np.ndarray:
        return self.weights * function(self.nodes) @ self.basis(self.nodes) @ self.modes

    def at(self, x: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The sum of the modes with these amplitudes, (m,) or (m, k)."""
        distinct, inverse = np.unique(x, return_inverse=True)
        return (self.basis(distinct) @ (self.modes @ amplitudes))[inverse]
