"""The estimate from differences between lattices, on errors that follow a known law."""

import math

import pytest

from ndtnn.adaptivity import lattices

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
