"""A Laplacian whose coefficient vanishes on a face, against closed forms."""

import math

import numpy as np
import pytest

import ndtnn
from ndtnn import AccuracyWarning, InputError

SHARES = (np.arange(2000) + 0.5) / 2000


def error_over_estimate(u, known):
    x = SHARES * u.boxes[0][0][1]
    return np.linalg.norm(u(x) - known(x)) / np.linalg.norm(known(x)) / u.metrics["error_estimate"]


def test_a_bond_whose_rate_reaches_zero():
    """Cox, Ingersoll and Ross's, for dr = (0.02 − r/2) dt + 0.4 √r dW. Feller's condition fails."""
    parts = [{"laplacian": "0.08 * x"}, {"advection": "0.06 + x / 2"}]
    bond = {"domain": [[[0, 14]]], "operator": parts, "reaction": "x", "boundary": "neumann"}
    u = ndtnn.solve(bond | {"initial": 1, "time": 5}, tolerance=1e-3)
    h = math.sqrt(0.57)
    divisor = 2 * h + (0.5 + h) * math.expm1(5 * h)
    level = (2 * h * math.exp(2.5 * (0.5 + h)) / divisor) ** 0.25
    slope = 2 * math.expm1(5 * h) / divisor
    assert u.metrics["tolerance_met"]
    assert error_over_estimate(u, lambda x: level * np.exp(-slope * x)) < 2


def test_legendres_modes():
    problem = {"domain": [[[-1, 1]]], "operator": {"laplacian": "1 - x^2"}, "boundary": "neumann"}
    assert ndtnn.solve(problem, modes=4).eigenvalues == pytest.approx([0, 2, 6, 12], abs=1e-8)


def test_a_fit_that_dips_below_zero_is_lifted():
    parts = [{"laplacian": "0.1 * x^1.4"}, {"advection": "0.14 * x^0.4"}]
    cev = {"domain": [[[0, 4]]], "operator": parts, "exterior": "x", "initial": "x", "time": 2}
    assert error_over_estimate(ndtnn.solve(cev, tolerance=1e-3), lambda x: x) < 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modes": 1}, "spectrum continuous"),
        ({"source": 1, "reaction": -0.24}, r"fades like distance\^0.2, .*; end the domain"),
    ],
)
def test_a_remote_face_matters_in_the_long_run(changes, message):
    with pytest.raises(InputError, match=message):
        ndtnn.solve({"dim": 1, "operator": {"laplacian": "x^2"}, "exterior": 0} | changes)


def test_the_misfit_beside_a_wall_counts():
    problem = {"dim": 1, "operator": {"laplacian": "sqrt(x)"}, "exterior": "x"}
    with pytest.warns(AccuracyWarning, match="operator fit"):
        u = ndtnn.solve(problem, tolerance=1e-5)
    assert 0.1 < error_over_estimate(u, np.sqrt) < 3


@pytest.mark.parametrize("nu", ["x", "x^2"])
def test_an_absorbing_face_needs_a_value(nu):
    problem = {"dim": 1, "operator": [{"laplacian": nu}, {"advection": 1}], "reaction": 1}
    with pytest.raises(InputError, match=r"face x1 = 0, .* a 'dirichlet' rule"):
        ndtnn.solve(problem | {"boundary": "neumann", "source": 1})
