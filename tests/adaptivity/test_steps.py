"""The step controller and the accumulation of errors, on errors that are known."""

import math
from itertools import count

import pytest

from ndtnn.adaptivity.accumulation import AccumulatedError
from ndtnn.adaptivity.steps import SAFETY, SHORTEST, StepController, longest_within


@pytest.mark.parametrize("ideal", [3e-4, 0.004, 0.03])
def test_steps_settle_just_below_the_length_that_the_error_allows(ideal):
    controller, time, lengths = StepController(order=6), 0.0, []
    while time < 1:
        for tries in count(1):
            stop = controller.propose(time)
            ratio = ((stop - time) / ideal) ** 6 / controller.damping(time, stop)
            if ratio <= 1:
                break
            controller.reject(time, stop, ratio, tries)
        controller.accept(time, stop, ratio, is_settled=False)
        lengths.append(stop - time)
        time = stop
    assert time == 1
    assert lengths[len(lengths) // 2] == pytest.approx(SAFETY * ideal, rel=1e-3)
    assert min(lengths[-2:]) > ideal / 3
    assert not controller.has_stalled


@pytest.mark.parametrize("ratio", [1.0001, math.inf, math.nan])
@pytest.mark.parametrize("start", [0.0, 0.5, 1 - 1e-9])
def test_rejections_reach_the_shortest_step(start, ratio):
    """The loop in time relies on this to end."""
    controller = StepController(order=4, length=1.0)
    for tries in range(1, 100):
        controller.reject(start, controller.propose(start), ratio, tries)
    assert 0 < controller.propose(start) - start < 2 * SHORTEST


def test_a_step_ends_at_a_jump():
    assert longest_within(0.1, 0.9, lambda stop: stop <= 0.123, [0.0, 0.123, 0.5, 1.0]) == 0.123


def test_an_error_grows_against_a_solution_that_decays_faster():
    errors = AccumulatedError({"rank": 3e-6})
    errors.propagate(1.0, math.exp(-5), e_foldings=2)
    errors.end_step({"steps": 4e-6}, in_layer=False)
    worst = math.hypot(3e-6 * math.exp(3), 4e-6)
    errors.propagate(1.0, 1.0, e_foldings=3)
    errors.end_step({"steps": 4e-6}, in_layer=False)
    assert (errors.latest, errors.worst) == pytest.approx((5e-6, worst))
    assert errors.cause == "rank"
