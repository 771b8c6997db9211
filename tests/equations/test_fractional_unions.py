"""The fractional Laplacian on unions of boxes, against walks on spheres."""

import math

import numpy as np
import pytest
from dense import LSHAPE

import ndtnn

WALKS = 200_000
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
        assert error < 2e-3 * mean


def test_the_solution_vanishes_at_a_re_entrant_corner():
    u = ndtnn.solve("fractional_lshape")
    assert u([[0.5, 0.5], [0.5001, 0.5], [0.5, 0.6]]) == pytest.approx(0, abs=1e-5)
