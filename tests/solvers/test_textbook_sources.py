"""Textbook sources in u whose solutions are known, each of which holds a trap."""

import numpy as np
import pytest
from support import solve_and_listen

ROD = {"dim": 1, "operator": {"laplacian": 1}}
X = np.linspace(0, 1, 201)[:, None]


@pytest.mark.parametrize(
    "changes",
    [
        {"source": "-200 * u / (0.05 + u)"},
        {"source": lambda u: -200 * u / (0.05 + u)},
        {"source": "-200 * u / (0.05 + u)", "initial": 1, "time": 0.1},
    ],
)
def test_michaelis_menten_uptake_stays_above_its_pole(changes):
    """The first integral gives the depth at which each value is reached."""
    values = np.geomspace(1, 1e-3, 2001)
    paces = (400 * (values - 0.05 * np.log1p(values / 0.05))) ** -0.5
    depths = np.append(0, np.cumsum(-np.diff(values) * (paces[1:] + paces[:-1]) / 2))
    u, _ = solve_and_listen(ROD | {"exterior": 1} | changes, tolerance=1e-3)
    assert u(depths[:, None]) == pytest.approx(values, abs=2e-3)


@pytest.mark.parametrize(("rest", "guess"), [(-200, 0), (2, -3)])
def test_a_state_close_to_a_pole_or_beyond_it_is_kept(rest, guess):
    problem = ROD | {"boundary": "neumann", "source": f"{rest} - u / (1 + u)", "initial": guess}
    u, _ = solve_and_listen(problem)
    assert u(X) == pytest.approx(rest / (1 - rest), rel=1e-5)


def test_a_drift_alone_carries_a_reaction_round_a_torus():
    problem = {"dim": 1, "periodic": "all", "operator": {"advection": [1]}, "source": "-u^2"}
    u, _ = solve_and_listen(problem | {"initial": "2 + sin(2*pi*x)", "time": 0.2}, tolerance=1e-3)
    exact = 1 / (0.2 + 1 / (2 + np.sin(2 * np.pi * (X[:, 0] - 0.2))))
    assert u(X) == pytest.approx(exact, rel=1e-3)


def test_a_dead_core_hides_no_error_outside_it():
    """With so small a K the uptake is 50 wherever anything is left, and u is a parabola there."""
    u, _ = solve_and_listen(ROD | {"exterior": 1, "source": "-50 * u / (1e-6 + u)"}, tolerance=1e-3)
    assert u(X) == pytest.approx(np.maximum(5 * abs(X[:, 0] - 0.5) - 1.5, 0) ** 2, abs=1e-3)


def test_an_element_that_is_held_at_zero_past_the_edge_of_a_dead_core_is_noticed():
    """The first elements end at 0.04, just short of the edge."""
    u, _ = solve_and_listen(
        ROD | {"exterior": 1, "source": "-1e3 * u / (1e-4 + u)"}, tolerance=3e-3
    )
    exact = np.maximum(1 - 500**0.5 * (0.5 - abs(X[:, 0] - 0.5)), 0) ** 2
    assert np.linalg.norm(u(X) - exact) < 3e-3 * np.linalg.norm(exact)


def test_a_front_in_a_drift_slides_to_its_place():
    problem = {
        "domain": [[[-20, 20]]],
        "operator": [{"laplacian": 1}, {"advection": [-5 / 6**0.5]}],
        "exterior": "(1 + exp(x / sqrt(6)))^(-2)",
        "initial": "(1 + exp(x / 2))^(-2)",
        "source": "u * (1 - u)",
    }
    u, _ = solve_and_listen(problem, tolerance=1e-4)
    x = 40 * X - 20
    assert u(x) == pytest.approx((1 + np.exp(x[:, 0] / 6**0.5)) ** -2, abs=1e-3)


def test_a_population_that_a_river_washes_out_is_not_declared_unstable():
    """Its least stable mode decays at the rate 1 / (4 · 0.005) − 20."""
    river = {"operator": [{"laplacian": 0.005}, {"advection": [1]}], "exterior": 0}
    _, warning = solve_and_listen(ROD | river | {"source": "20 * u * (1 - u)"})
    assert "trivial" in warning
    assert "is unstable" not in warning


def test_a_soliton_is_found_or_its_loss_is_told():
    problem = {"domain": [[[-6, 7]]], "exterior": "sqrt(2) / cosh(x)", "source": "u^3 - u"}
    u, warning = solve_and_listen(ROD | problem | {"initial": "1.5 * exp(-x^2 / 2)"})
    assert u([0]) == pytest.approx(2**0.5, rel=1e-3) or "'initial' led to no" in warning
