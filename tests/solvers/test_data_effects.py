"""Data whose errors the solution feels far more than their own size suggests."""

import numpy as np
import pytest
from support import solve_and_listen

POINTS = np.random.default_rng(0).random((2000, 4))
HELD = {"dim": 2, "operator": {"laplacian": 1}, "exterior": 0}
BUMP = "sin(pi*x)*sin(pi*y)"


def error_of(u, exact, dim):
    known = exact(*POINTS[:, :dim].T)
    return np.linalg.norm(u(POINTS[:, :dim]) - known) / np.linalg.norm(known)


def bump(x, y):
    return np.sin(np.pi * x) * np.sin(np.pi * y)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (HELD | {"reaction": "exp(25*x*y)", "source": f"(2*pi^2 + exp(25*x*y))*{BUMP}"}, bump),
        (
            {"dim": 2, "operator": {"gaussian": 0.2}, "exterior": "insulated"}
            | {"reaction": "exp(20*x*y)", "source": "7*exp(20*x*y)"},
            lambda x, y: 7 + 0 * x,
        ),
        (
            {"dim": 2, "operator": {"laplacian": 1}, "exterior": "insulated", "reaction": 1e-6}
            | {"source": "1e-6 + (2*pi^2 + 1e-6)*cos(pi*x)*cos(pi*y)"},
            lambda x, y: 1 + np.cos(np.pi * x) * np.cos(np.pi * y),
        ),
        (
            HELD | {"source": f"2*pi^2*({BUMP} + 30*sin(100*pi*x)*sin(100*pi*y))"},
            lambda x, y: bump(x, y) + 3e-3 * bump(100 * x, 100 * y),
        ),
    ],
    ids=["wide reaction", "wide reaction, jumps", "slight level", "fine detail"],
)
def test_data_are_taken_as_closely_as_the_solution_needs(problem, exact):
    u, heard = solve_and_listen(problem, tolerance=1e-3)
    assert not heard
    assert error_of(u, exact, 2) < 5 * u.metrics["error_estimate"] <= 5e-3


@pytest.mark.parametrize(("waves", "is_lost"), [(20, False), (30, True), (35, True)])
def test_a_source_that_the_kernel_smooths_away(waves, is_lost):
    """On a ring, the kernel multiplies a wave by g, and the operator by g + c (1 − g)."""
    problem = {"dim": 1, "periodic": "all", "reaction": 1, "source": f"cos({2 * waves}*pi*x)"}
    u, heard = solve_and_listen(problem, model="tensor_train", tolerance=1e-5)
    g = np.exp(-((0.05 * np.pi * waves) ** 2))
    error = error_of(u, lambda x: g / (g + 1600 * (1 - g)) * np.cos(2 * np.pi * waves * x), 1)
    assert error < 5 * u.metrics["error_estimate"]
    assert ("smaller than its data" in heard) == is_lost == bool(heard)


def test_a_small_patch_of_reaction_holds_the_level():
    """With f = 7κ, u is 7 (1 + (m − κ)/(2c)) to first order in κ/c, and not 7.

    The model takes κ at both ends of a jump, and f at one. The constant m is the mean of κ under
    the weight κ + K∗κ, which for a Gaussian of variance v is (2^(−d/2) + (2 + σ²/v)^(−d/2))/2.
    """
    patch = "exp(-sum((x[i] - 0.3)^2)/0.003)"
    problem = {"dim": 4, "reaction": patch, "source": f"7*{patch}", "boundary": "neumann"}
    u, heard = solve_and_listen(problem, model="tensor_train")
    mean = (2**-2 + (2 + 0.00125 / 0.0015) ** -2) / 2

    def exact(*x):
        return 7 * (1 + (mean - np.exp(-((np.array(x) - 0.3) ** 2).sum(0) / 0.003)) / 3200)

    assert not heard
    assert error_of(u, exact, 4) < 5 * u.metrics["error_estimate"] <= 5e-6
