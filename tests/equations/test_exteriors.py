"""Exteriors that grow or oscillate. An operator multiplies exp(kx) by its symbol at −k²."""

import numpy as np
import pytest
from support import solve_and_listen

import ndtnn

X = np.linspace(0.005, 0.995, 100)


def error_of(u, known):
    return np.linalg.norm(u(X[:, None]) - known) / np.linalg.norm(known)


def exponential(slope, width):
    source = f"exp({slope}*x)*(1 - exp({(slope * width) ** 2 / 2}))"
    problem = {"dim": 1, "operator": {"gaussian": width}, "exterior": f"exp({slope}*x)"}
    u, heard = solve_and_listen(problem | {"source": source})
    return error_of(u, np.exp(slope * X)), u.metrics["error_estimate"], heard


@pytest.mark.parametrize(("slope", "width"), [(3, 1), (1, 2), (-8, 0.5)])
def test_an_exterior_that_grows_is_felt_from_far_away(slope, width):
    error, estimate, heard = exponential(slope, width)
    assert not heard
    assert error < 5 * estimate < 5e-5


def test_an_exterior_that_drowns_the_solution_is_warned_of():
    _, estimate, heard = exponential(5, 2)
    assert estimate > 0.2
    assert "smaller than its data" in heard


def test_an_exterior_that_outgrows_the_kernel_is_refused():
    problem = {"dim": 1, "operator": {"gaussian": 1}, "exterior": "exp(x^2)", "source": 1}
    with pytest.raises(ndtnn.InputError, match="exterior grows too fast"):
        ndtnn.solve(problem)


@pytest.mark.parametrize(("profile", "square"), [("cos(7*x)", 49), ("exp(2*x)", -4)])
def test_a_fitted_kernel_reaches_only_as_far_as_the_true_one(profile, square):
    symbol = 0.2 - 0.2 / (1 + 0.01 * square)
    problem = {"dim": 1, "operator": {"kernel": "exp(-r/0.1)"}, "exterior": profile}
    u, heard = solve_and_listen(problem | {"source": f"{symbol}*{profile}"})
    assert not heard
    known = np.cos(7 * X) if square > 0 else np.exp(2 * X)
    assert error_of(u, known) < 5 * u.metrics["error_estimate"] < 5e-5


def test_a_steep_exterior_is_named_as_the_cause_of_a_smooth_kernels_error():
    problem = {"dim": 1, "operator": {"kernel": "exp(-r/0.1)"}, "exterior": "exp(5*x)"}
    _, heard = solve_and_listen(problem | {"source": "-exp(5*x) / 15"})
    assert "the exterior grows so steeply" in heard
    assert "sharp cut-off" not in heard
