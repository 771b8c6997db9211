"""Runs in time whose data, or whose solutions, span many orders of magnitude."""

import math
from statistics import NormalDist

import numpy as np
import pytest
from support import solve_and_listen

import ndtnn

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0, "time": 1}
RATE = np.pi**2


def check(problem, middle, times):
    """The solution is middle(t) · sin πx."""
    u, heard = solve_and_listen(problem)
    assert not heard
    for t in times:
        assert u([0.5], t=t) == pytest.approx(middle(t), rel=5 * u.metrics["error_estimate"], abs=0)


@pytest.mark.parametrize("growth", [50, 300])
def test_a_source_that_grows_is_followed_from_the_start(growth):
    problem = ROD | {"initial": 0, "source": f"sin(pi*x)*exp({growth}*t)"}

    def middle(t):
        return (np.exp(growth * t) - np.exp(-RATE * t)) / (growth + RATE)

    check(problem, middle, [0.02, 0.1, 0.33, 0.5, 1])


def after_pulses(starts, length):
    """For pulses that each bring in one unit."""

    def middle(t):
        gain = np.expm1(RATE * length) / (RATE * length)
        return np.exp(-RATE * t) + sum(gain * np.exp(-RATE * (t - a)) for a in starts if a < t)

    return middle


@pytest.mark.parametrize("count", [3, 17])
def test_no_pulse_of_a_train_is_lost(count):
    source = f"sin(pi*x)*({count}*t - floor({count}*t) < 0.01)*{100 * count}"
    middle = after_pulses(np.arange(count) / count, 0.01 / count)
    check(ROD | {"initial": "sin(pi*x)", "source": source}, middle, [0.2, 0.337, 0.5, 0.7, 1])


@pytest.mark.parametrize("length", [1e-8, 1e-12])
def test_a_very_short_pulse_is_found(length):
    source = f"sin(pi*x)*(0.3 < t < 0.3 + {length})/{length}"
    check(ROD | {"initial": "sin(pi*x)", "source": source}, after_pulses([0.3], length), [0.5, 1])


def test_the_estimate_of_a_quench_holds_between_the_steps():
    u = ndtnn.solve(ROD | {"exterior": 1, "initial": 0, "time": 1e-3})
    x = (np.arange(20_000) + 0.5) / 20_000
    for t in np.geomspace(1.01e-5, 1e-3, 12):
        layer = np.vectorize(math.erfc)(x / (2 * t**0.5))
        known = layer + layer[::-1]
        error = np.linalg.norm(u(x[:, None], t=t) - known) / np.linalg.norm(known)
        assert error < 2 * u.metrics["error_estimate"] <= 2e-5


@pytest.mark.parametrize(
    "problem",
    [
        {"dim": 1, "boundary": "neumann", "time": 1e6},
        {"dim": 1, "operator": {"gaussian": 0.2}, "exterior": "insulated", "time": 1e10},
        {"dim": 2, "operator": {"laplacian": 1}, "exterior": "insulated", "time": 1e9},
    ],
    ids=["paper", "jumps", "laplacian"],
)
def test_an_insulated_body_keeps_its_mean_over_any_span(problem):
    u = ndtnn.solve(problem | {"initial": "x"})
    assert len(u.times) < 100
    assert u([0.3] * u.dim) == pytest.approx(0.5, rel=1e-9)


def test_a_restart_costs_about_what_the_first_leg_did(ticking_clock):
    problem = ROD | {"operator": {"fractional": 0.2}, "source": "x", "time": 0.05}
    first = ndtnn.solve(problem | {"initial": "x < 0.3"}, tolerance=1e-4)
    second = ndtnn.solve(problem | {"initial": first}, tolerance=1e-4)
    whole = ndtnn.solve(problem | {"initial": "x < 0.3", "time": 0.1}, tolerance=1e-4)
    x = np.linspace(0.01, 0.99, 50)[:, None]
    assert second.metrics["seconds"] < 2 * first.metrics["seconds"]
    assert second(x) == pytest.approx(whole(x), abs=3e-4)


def merton_put(spot, spread, interest, jump, mean):
    """Merton's series for a strike of 100, one year and one jump a year.

    Given the number of jumps, which is Poisson, the log of the price is normal.
    """
    normal, price = NormalDist().cdf, 0.0
    for jumps in range(30):
        variance = spread**2 + jumps * jump**2
        drift = interest - spread**2 / 2 - math.expm1(mean + jump**2 / 2) + jumps * mean
        centre = math.log(spot / 100) + drift
        below = -centre / variance**0.5
        payoff = normal(below) - math.exp(centre + variance / 2) * normal(below - variance**0.5)
        price += 100 * math.exp(-interest - 1) / math.factorial(jumps) * payoff
    return price


def test_a_probe_far_below_the_peak_knows_its_error():
    """A Merton put, tilted by exp(−θx) into a symmetric problem."""
    spread, interest, jump, mean = 0.2, 0.05, 0.15, -0.1
    tilt = -mean / jump**2
    rate = np.exp(tilt * mean + (tilt * jump) ** 2 / 2)
    drift = interest - spread**2 / 2 - np.expm1(mean + jump**2 / 2)
    x = np.log([1, 1.2])
    problem = {
        "domain": [[[-3, 3]]],
        "operator": [{"laplacian": spread**2 / 2}, {"gaussian": jump, "weight": rate}],
        "exterior": 0,
        "initial": f"exp(-{tilt}*x)*100*max(1 - exp(x), 0)",
        "time": 1,
        "probes": (x + drift + spread**2 * tilt)[:, None].tolist(),
    }
    u, heard = solve_and_listen(problem)
    factors = np.exp(tilt * (x + drift) + (spread * tilt) ** 2 / 2 + rate - 1 - interest)
    assert "probe" in heard
    prices = [merton_put(spot, spread, interest, jump, mean) for spot in 100 * np.exp(x)]
    for k, (value, price) in enumerate(zip(factors * u.probes, prices, strict=True), 1):
        assert abs(value - price) < u.metrics[f"probe_{k}_error"] * abs(value)
