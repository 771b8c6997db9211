"""The estimate from differences between lattices, on errors that follow a known law."""

import math

import pytest

from ndtnn.adaptivity import lattices
from ndtnn.runs.grid.progress import Progress

SPACINGS = [1, 0.6, 0.3, 0.13]
DIFFERENCES = {
    "parallel": lambda coarse, fine: coarse - fine,
    "nested": lambda coarse, fine: math.sqrt(coarse**2 - fine**2),
    "unrelated": math.hypot,
}


@pytest.mark.parametrize("kind", DIFFERENCES)
@pytest.mark.parametrize("order", [0.5, 1, 1.5, 2, 4])
def test_the_estimate_is_near_the_error_at_any_order(order, kind):
    errors = [spacing**order for spacing in SPACINGS]
    differences = [*map(DIFFERENCES[kind], errors, errors[1:])]
    measured = lattices.order_of(SPACINGS, differences)
    estimate = differences[-1] * lattices.error_per_difference(SPACINGS, measured)
    assert 1 / 2.5 < estimate / errors[-1] < 2.5


def test_a_higher_order_is_hoped_for_only_while_another_lattice_could_follow():
    cubic = Progress(4 / 9, spacings=[1, 2 / 3, 4 / 9], differences=[1, 1.5**-3])
    assert (cubic.order, cubic.latest_order) == pytest.approx((2, 3), rel=1e-4)
    assert cubic.wanted_ratio(6, 0, 2, room=10) == pytest.approx(2, rel=1e-4)
    assert cubic.wanted_ratio(6, 0, 2, room=2.5) > 2.5
    unmeasured = Progress(2 / 3, spacings=[1, 2 / 3], differences=[1])
    assert unmeasured.wanted_ratio(25, 0, 2, room=2.5) == 1.5
