"""A capacity in both equations, against closed forms and dense solves."""

import numpy as np
import pytest
from dense_materials import Material, Rule, constant
from scipy.optimize import brentq

import ndtnn

HELD = {"operator": {"laplacian": 1}, "exterior": 0}
X = np.linspace(0.003, 0.997, 200)[:, None]


def two_materials(heavy):
    """The first eigenpair of −v″ = λ c v, with c = 1 below ½ and `heavy` above it."""
    root = np.sqrt(heavy)
    k = brentq(
        lambda k: np.tan(k * root / 2) + root * np.tan(k / 2), *np.r_[1.001, 2] * np.pi / root
    )
    light, dense = np.sin(k * X[:, 0]), np.sin(k * root * (1 - X[:, 0]))
    return k**2, np.where(X[:, 0] < 0.5, light / np.sin(k / 2), dense / np.sin(k * root / 2))


def distance(found, known):
    return np.linalg.norm(found - known) / np.linalg.norm(known)


@pytest.mark.parametrize(
    "entries",
    [
        {"dim": 1, "capacity": "3.9e6 * (1 + 999 * step(x - 0.5))"},
        {"dim": 1, "capacity": lambda x: np.where(x[:, 0] < 0.5, 3.9e6, 3.9e9)},
        {"dim": 1, "capacity": {"cells": [3.9e6, 3.9e9]}},
        {"dim": 1, "capacity": {"samples": np.c_[[0, 0.5, 0.5, 1], [3.9e6, 3.9e6, 3.9e9, 3.9e9]]}},
        {"domain": [[[0, 0.7]], [[0.7, 1]]], "capacity": "3.9e6 * (1 + 999 * step(x - 0.5))"},
    ],
    ids=["formula", "function", "cells", "table", "union"],
)
def test_the_first_mode_of_two_materials(entries):
    u, (value, mode) = ndtnn.solve(HELD | entries, modes=1, tolerance=1e-5), two_materials(1000)
    assert 3.9e6 * u.eigenvalues[0] == pytest.approx(value, rel=1e-6)
    assert distance(u(X) / u([0.5]), mode) < 1e-5


def test_a_forced_solution_in_a_plane_with_a_heavy_corner(tmp_path):
    shape, capacity = "sin(pi * x) * sin(pi * y)", "1 + 500 * step(x - 0.4) * step(y - 0.6)"
    problem = HELD | {"dim": 2, "capacity": capacity, "time": 1, "exact": f"exp(-t) * {shape}"}
    problem["source"] = f"exp(-t) * {shape} * (2 * pi^2 - ({capacity}))"
    u = ndtnn.solve(problem, tolerance=1e-3)
    assert u.metrics["l2_relative"] < 3 * u.metrics["error_estimate"] < 3e-3
    points = [[0.2, 0.3], [0.7, 0.8]]
    assert np.all(np.abs(ndtnn.load(u.save(tmp_path)).residual(points, t=0.5)) < [0.05, 1])


def test_the_papers_model_follows_a_dense_solve(tmp_path):
    def capacity(x):
        return 2e6 * (1 + x[:, 0] + 50 * (x[:, 0] > 0.4))

    rules = [Rule("dirichlet", [[[0, 0]]], constant(1)), Rule("neumann", [[[1, 1]]], constant(0))]
    dense = Material([[[0, 0.4]], [[0.4, 1]]], 0.1, rules, density=80)
    diagonal, links, load, mass = dense.rows(dense.nodes)
    inertia = mass * capacity(dense.nodes)
    rates, modes = np.linalg.eig((np.diag(diagonal) - links) / inertia[:, None])
    problem = {"dim": 1, "delta": 0.1, "capacity": "2e6 * (1 + x + 50 * step(x - 0.4))"}
    walls = [{"where": "x = 0", "dirichlet": 1}, {"neumann": 0}]
    u = ndtnn.solve(problem | {"boundary": walls, "initial": 0}, time=1e7, tolerance=1e-5)
    u = ndtnn.load(u.save(tmp_path))
    for t in (2e5, 1e7):
        known = 1 - (modes * np.exp(-rates * t) @ np.linalg.solve(modes, 1 + 0 * mass)).real
        assert distance(u(dense.nodes, t), known) < 3 * u.metrics["error_estimate"] < 3e-5
    assert u.flux(1) == pytest.approx(dense.weights @ (load * (known - 1)), rel=1e-3)
    assert np.abs(u.residual(X[50:])).max() < 1e-2
    walls[0]["dirichlet"] = 0
    found = ndtnn.solve(problem | {"boundary": walls}, modes=2).eigenvalues
    assert found == pytest.approx(np.sort(rates.real)[:2], rel=1e-5)


def test_an_insulated_body_tends_to_its_mean_under_the_capacity():
    problem = {"dim": 1, "operator": {"laplacian": 1}, "exterior": "insulated", "initial": "x"}
    u = ndtnn.solve(problem | {"capacity": "1 + 9 * step(x - 0.5)"}, time=1e9, tolerance=1e-5)
    assert u(X) == pytest.approx((0.5 + 9 * 0.375) / 5.5, rel=1e-5)


def test_a_derived_source_has_the_capacity():
    problem = {
        "dim": 1,
        "delta": 0.01,
        "boundary": "neumann",
        "exact": "exp(-t) * (2 + cos(pi * x))",
    }
    for capacity in (5, "5 + 3 * x"):
        u = ndtnn.solve(problem | {"capacity": capacity}, time=1, tolerance=1e-3)
        assert u.metrics["l2_relative"] < 0.01


def test_a_steady_problem_ignores_its_capacity():
    u = ndtnn.solve(HELD | {"dim": 1, "source": 2, "capacity": "1e6 + x"})
    assert distance(u(X), X[:, 0] * (1 - X[:, 0])) < 1e-6


def test_the_spectrum_turns_continuous_at_the_rate_over_the_largest_capacity():
    problem = {"dim": 1, "operator": {"gaussian": 0.3}, "exterior": 0, "capacity": 4}
    with pytest.raises(ndtnn.InputError, match=r"below 0\.25,"):
        ndtnn.solve(problem, modes=20, tolerance=1e-3)
