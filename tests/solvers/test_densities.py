"""Densities in time and at rest, against closed forms."""

import numpy as np
import pytest

import ndtnn
from ndtnn.adaptivity.budget import STORAGE

NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def error_of(found, known):
    return np.linalg.norm(found - known) / np.linalg.norm(known)


def double_well(dim, nu, tilt):
    operator = [{"laplacian": nu}, {"transport": f"x[i] - x[i]^3 + {tilt}"}]
    return {"dim": dim, "domain": [-2, 2], "operator": operator, "boundary": "neumann"}


@pytest.mark.parametrize(("dim", "nu", "tolerance"), [(10, 0.4, 1e-3), (1, 0.02, 1e-5)])
def test_a_double_well_has_the_gibbs_density(dim, nu, tolerance):
    def factor(x):
        return np.exp((x**2 / 2 - x**4 / 4 + 0.01 * x) / nu)

    u = ndtnn.solve(double_well(dim, nu, 0.01), tolerance=tolerance)
    points = np.random.default_rng(0).uniform(-1.3, 1.3, (500, dim))
    known = factor(points).prod(1) / (2 * WEIGHTS @ factor(2 * NODES)) ** dim
    assert error_of(u(points), known) < 3 * u.metrics["error_estimate"] < 3 * tolerance
    assert u.integral() == pytest.approx(1, rel=1e-12)


def test_wells_too_deep_for_float64_warn():
    with pytest.warns(ndtnn.AccuracyWarning) as heard:
        u = ndtnn.solve(double_well(1, 0.005, 0.001), tolerance=1e-3)
    assert any("between the wells" in str(warning.message) for warning in heard)
    assert u.metrics["error_estimate"] > 0.1


def test_a_flow_around_a_well_leaves_its_density_as_it_is(tmp_path):
    velocity = ["-sin(x) - 2 * sin(y)", "-sin(y) + 2 * sin(x)"]
    operator = [{"laplacian": 1}, {"transport": velocity}]
    problem = {"dim": 2, "domain": [0, 2 * np.pi], "periodic": "all", "operator": operator}
    ndtnn.solve(problem, tolerance=1e-4).save(tmp_path / "u.pt")
    u, points = ndtnn.load(tmp_path / "u.pt"), np.random.default_rng(0).uniform(0, 6, (200, 2))
    assert error_of(u(points), np.exp(np.cos(points).sum(1)) / (2 * np.pi * np.i0(1)) ** 2) < 1e-4
    assert np.abs(u.residual(points)).max() < 0.02


def test_pieces_that_exchange_no_mass_are_refused():
    problem = double_well(1, 1, 0) | {"domain": [[[0, 1]], [[2, 3]]]}
    with pytest.raises(ndtnn.InputError, match="2 pieces"):
        ndtnn.solve(problem)


def test_a_density_that_concentrates_keeps_its_mass():
    operator = [{"laplacian": 0.2}, {"transport": "-x[i]"}]
    problem = {"dim": 3, "domain": [-6, 6], "operator": operator, "boundary": "neumann"}
    u = ndtnn.solve(problem | {"initial": "prod(exp(-x[i]^2 / 2))", "time": 2}, tolerance=3e-3)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (300, 3))
    for t in (0.3, 2):
        variance = 0.2 + 0.8 * np.exp(-2 * t)
        known = np.exp(-(points**2).sum(1) / (2 * variance)) / variance**1.5
        assert error_of(u(points, t), known) < 3 * u.metrics["error_estimate"] < 9e-3
    assert u.integral() == pytest.approx((2 * np.pi) ** 1.5, rel=STORAGE * 3e-3)


def test_the_backward_equation_gives_an_expected_value():
    operator = [{"laplacian": 0.5}, {"advection": "x"}]
    problem = {"domain": [[[-8, 8]]], "operator": operator, "boundary": "neumann"}
    u = ndtnn.solve(problem | {"initial": "cos(x)", "time": 1}, tolerance=1e-5)
    x = np.linspace(-4, 4, 50)
    assert error_of(u(x), np.cos(x / np.e) * np.exp(-(1 - np.exp(-2)) / 4)) < 1e-5


def test_a_long_run_lets_mass_cross_deep_barriers():
    operator = [{"laplacian": 0.05}, {"transport": "x[i] - x[i]^3 + 0.02 * (1 + x[i+1])"}]
    start = {"operator": operator, "initial": "prod(exp(-4 * (x[i] + 0.8)^2))", "time": 1e6}
    u = ndtnn.solve(double_well(2, 0.05, 0) | start, tolerance=1e-3)
    points = np.stack(np.meshgrid(2 * NODES, 2 * NODES), -1).reshape(-1, 2)
    wells = (points**2 / 2 - points**4 / 4 + 0.02 * points).sum(1)
    known = np.exp((wells + 0.02 * points.prod(1)) / 0.05)
    known *= u.integral(0) / (4 * np.outer(WEIGHTS, WEIGHTS).ravel() @ known)
    assert error_of(u(points), known) < 1e-3
