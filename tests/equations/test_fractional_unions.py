"""Singular operators on unions of boxes, against walks on spheres and separated variables."""

import math
from itertools import combinations, product

import numpy as np
import pytest
from dense import LSHAPE, points_in, relative
from hypothesis import given
from hypothesis import strategies as st

import ndtnn
from ndtnn.problem.largest_boxes import largest_boxes

WALKS = 100_000
# The L again, as its largest boxes. Every point inside it is inside one of these.
ARMS = [[[0, 1], [0, 0.5]], [[0, 0.5], [0, 1]]]
APART = [[[0, 1], [0, 0.5]], [[0.2, 0.7], [0.6, 1]]]


def exit_time(boxes, order, start):
    """The mean time that the stable process needs to leave, and the mean's standard error.

    From a ball's centre, both the mean time and the law of the landing place are known.
    """
    (low, high), random = np.array(boxes, dtype=float).transpose(2, 0, 1), np.random.default_rng(0)
    half = len(start) / 2
    in_a_ball = math.gamma(half) / (4**order * math.gamma(1 + order) * math.gamma(half + order))
    x, walking, times = np.tile(start, (WALKS, 1)), np.arange(WALKS), np.zeros(WALKS)
    while len(x):
        radii = np.minimum(x[:, None] - low, high - x[:, None]).min(2).max(1)
        x, walking, radii = (it[radii > 1e-12] for it in (x, walking, radii))
        times[walking] += in_a_ball * radii ** (2 * order)
        directions = random.normal(size=x.shape)
        lengths = radii / np.sqrt(random.beta(order, 1 - order, len(x)))
        x = x + directions * (lengths / np.linalg.norm(directions, axis=1))[:, None]
    return times.mean(), times.std() / math.sqrt(WALKS)


def solve(domain, order, **settings):
    problem = {"domain": domain, "operator": {"fractional": order}, "exterior": 0, "source": 1}
    return ndtnn.solve(problem, **settings)


@pytest.mark.parametrize(
    ("domain", "largest", "order", "points"),
    [(LSHAPE, ARMS, 0.7, [[0.45, 0.45], [0.2, 0.8]]), (APART, APART, 0.3, [[0.5, 0.7]])],
    ids=["an L", "two rooms"],
)
def test_exit_times_in_the_plane(domain, largest, order, points):
    u = solve(domain, order)
    for point in points:
        mean, error = exit_time(largest, order, point)
        assert u(point) == pytest.approx(mean, abs=4 * error)
        assert error < 3e-3 * mean


def test_exit_times_from_an_l_in_four_dimensions():
    domain, largest = ([[*box, [0, 1], [0, 1]] for box in it] for it in (LSHAPE, ARMS))
    u = solve(domain, 0.6, tolerance=1e-3)
    for point in ([0.4, 0.4, 0.5, 0.5], [0.2, 0.8, 0.3, 0.6]):
        mean, error = exit_time(largest, 0.6, point)
        assert u(point) == pytest.approx(mean, abs=4 * error)
    assert u([0.7, 0.5, 0.5, 0.5]) == pytest.approx(0, abs=1e-4)


def test_a_laplacian_on_an_extruded_l_separates():
    """With a sine along each further axis, the rest solves the plane's problem with a reaction."""
    common = {"operator": {"laplacian": 1}, "exterior": 0}
    waves = "sin(pi*x3) * sin(pi*x4) * sin(pi*x5)"
    domain = [[*box, *[[0, 1]] * 3] for box in LSHAPE]
    u = ndtnn.solve(common | {"domain": domain, "source": f"exp(x) * {waves}"})
    plane = common | {"domain": LSHAPE, "source": "exp(x)", "reaction": 3 * math.pi**2}
    x = points_in(domain, 4000)
    expected = ndtnn.solve(plane, tolerance=1e-6)(x[:, :2]) * np.sin(math.pi * x[:, 2:]).prod(1)
    assert u.metrics["error_estimate"] / 4 < relative(u(x), expected) < 1e-4


@given(st.sets(st.tuples(*[st.integers(0, 2)] * 3), min_size=1))
def test_the_largest_boxes_are_those_of_a_search(cells):
    def held(box):
        return set(product(*(range(*it) for it in box)))

    inside = [it for it in product(combinations(range(4), 2), repeat=3) if held(it) <= cells]
    expected = {it for it in inside if not any(held(it) < held(other) for other in inside)}
    found = largest_boxes([tuple((k, k + 1) for k in cell) for cell in sorted(cells)], 100)
    assert sorted(found) == sorted(expected)


def test_the_solution_vanishes_at_a_re_entrant_corner():
    u = ndtnn.solve("fractional_lshape")
    assert u([[0.5, 0.5], [0.5001, 0.5], [0.5, 0.6]]) == pytest.approx(0, abs=1e-5)
