"""Pair integrals against plain nested quadrature in NumPy."""

from itertools import pairwise

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.pair_integrals import Kernels, at_points, between
from ndtnn.tensors.quadrature import Panels

NODES, WEIGHTS = np.polynomial.legendre.leggauss(20)
WIDTHS = np.array([0.04, 0.3, 20.0])
LONGEST = 0.125  # Of the plain rule's intervals.

# Dyadic edges stay exact when they are shrunk and moved next to x = 1.
edge_lists = st.sets(st.integers(1, 255), max_size=3).map(
    lambda cuts: np.array([0, *sorted(cuts), 256]) / 256
)
orders, seeds = st.integers(2, 7), st.integers(0, 1000)
shrinkings = st.sampled_from([1.0, 2.0**-20, 2.0**-40])


def profiles(z, library=np):
    """Gaussians of three widths, and exponentials, which have a kink at zero."""
    scaled = z / library.asarray(WIDTHS)
    return library.concatenate([library.exp(-(scaled**2) / 2), library.exp(-scaled)], -1)


def shrunk(edges, order, length):
    """The panels and kernels, with [0, 1] mapped to [1 − length, 1]."""
    panels = Panels(torch.tensor(1 - length + length * edges), order)
    return panels, Kernels(lambda z: profiles(z / length, torch), 6, 0.04 * length, 2 * length)


def plain_rule(*breaks):
    ends = np.unique(np.concatenate([*breaks, np.arange(0, 1, LONGEST)]))
    halves = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + halves * (NODES + 1)).ravel(), (halves * WEIGHTS).ravel()


class Polynomials:
    """Random functions that jump at the edges, with a degree of their own on each panel."""

    def __init__(self, edges, order, count, seed):
        random = np.random.default_rng(seed)
        self.edges, self.order = edges, order
        self.series = random.normal(size=(len(edges) - 1, order, count))
        for panel in self.series:
            panel[random.integers(1, order + 1) :] = 0

    def __call__(self, x):
        panel = np.searchsorted(self.edges[1:-1], x)
        t = 2 * (x - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return np.einsum("np,npm->nm", np.vander(t, self.order, True), self.series[panel])

    def at_nodes(self):
        t = (np.polynomial.legendre.leggauss(self.order)[0] + 1) / 2
        return torch.tensor(
            self(np.concatenate([a + (b - a) * t for a, b in pairwise(self.edges)]))
        )

    def convolved(self, x, odd=False):
        y, weights = plain_rule(self.edges, [x])
        weights = weights * np.sign(x - y) if odd else weights
        return (profiles(np.abs(x - y)[:, None]).T * weights) @ self(y)


@given(edge_lists, orders, seeds, shrinkings)
def test_between_unequal_functions(edges, order, seed, length):
    tests, trials = Polynomials(edges, order, 2, seed), Polynomials(edges, order, 3, seed + 1)
    x, weights = plain_rule(edges)
    expected = np.einsum("n,na,nkb->kab", weights, tests(x), list(map(trials.convolved, x)))
    panels, kernels = shrunk(edges, order, length)
    found = between(panels, tests.at_nodes(), trials.at_nodes(), kernels)
    np.testing.assert_allclose(found / length**2, expected, rtol=0, atol=1e-11)


def test_a_tiny_panel_beside_one_against_a_long_one():
    tiny = 2.0**-40
    edges = np.array([0, 1 - tiny, 1])
    panels, kernels = shrunk(edges, 4, 1.0)
    trials = Polynomials(np.array([0.0, 1.0]), 4, 3, seed=0)
    on_long = torch.cat([trials.at_nodes(), torch.zeros(4, 3)])
    square = torch.cat([torch.zeros(4), panels.rule.nodes**2])[:, None]  # Its mean is 1/3.
    for found in (
        between(panels, square, on_long, kernels)[:, 0],
        between(panels, on_long, square, kernels)[..., 0],
    ):
        np.testing.assert_allclose(3 * found / tiny, trials.convolved(1.0), rtol=0, atol=1e-10)


@given(edge_lists, orders, seeds, shrinkings, st.booleans())
def test_at_points(edges, order, seed, length, odd):
    functions, x = Polynomials(edges, order, 3, seed), np.array([*edges, 5 / 512, 301 / 512])
    panels, kernels = shrunk(edges, order, length)
    points = torch.tensor(1 - length + length * x)
    found = at_points(AxisFunctions(panels, functions.at_nodes()), points, kernels, odd=odd)
    expected = np.stack([functions.convolved(point, odd) for point in x], 1)
    np.testing.assert_allclose(found / length, expected, rtol=0, atol=1e-11)
