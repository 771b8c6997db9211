"""Materials, faces and free levels, against what is known of the local problem."""

import numpy as np
import pytest
from dense import points_in, relative

import ndtnn

ENDS = [{"where": "x = 0", "dirichlet": 0}, {"where": "x = 1", "dirichlet": 1}]


def solve(problem, delta, **settings):
    return ndtnn.solve(problem, delta, **{"model": "tensor_train"} | settings)


@pytest.mark.parametrize("rule", [{"dirichlet": None}, {"neumann": None}, {"robin": 2}])
@pytest.mark.parametrize("delta", [0.02, 0.002])
def test_a_unit_slope_has_unit_fluxes(rule, delta):
    boundary = [{"where": f"x = {end}", **rule} for end in (0, 1)]
    metrics = solve({"dim": 1, "exact": "x", "boundary": boundary}, delta).metrics
    assert [metrics["flux_1"], metrics["flux_2"]] == pytest.approx([1, -1], abs=2 * delta)


@pytest.mark.parametrize("contrast", [1e-4, 10])
def test_layers_in_series_conduct_as_their_harmonic_mean(contrast):
    problem = {"dim": 1, "conductivity": f"(x < 0.3) + {contrast} * (x >= 0.3)", "boundary": ENDS}
    mean = 1 / (0.3 + 0.7 / contrast)
    coarse, fine = (solve(problem, it).metrics["flux_1"] / mean - 1 for it in (0.004, 0.001))
    assert abs(fine) < 0.02
    assert coarse / fine == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(
    "entries",
    [
        {"boundary": {"robin": "2 + x"}},
        {"boundary": [{"where": "x = 0 and y < 0.5", "dirichlet": None}, "neumann"]},
        {"boundary": {"robin": 3}, "conductivity": 5, "reaction": 2},
        {"boundary": "dirichlet", "periodic": "y", "conductivity": "2 + x * cos(2*pi*y)"},
    ],
    ids=["robin", "part", "constants", "periodic"],
)
def test_exact_derives_data_whose_solution_tends_to_it(entries):
    problem = {"dim": 2, "conductivity": "1 + x + y^2", "reaction": "1 + x*y"}
    problem |= {"exact": "exp(x) * (2 + sin(2*pi*y))"} | entries
    coarse, fine = (solve(problem, it, tolerance=1e-4).metrics for it in (0.02, 0.01))
    assert fine["l2_relative"] < 0.02
    assert coarse["l2_error"] / fine["l2_error"] > 1.7


@pytest.mark.parametrize("model", ["tnn", "tensor_train"])
def test_pieces_that_are_not_coupled_each_have_their_level(model):
    problem = {
        "domain": [[[0, 1]], [[2, 3]], [[4, 5]]],
        "source": "(x < 1.5) + 3 * (1.5 < x < 3.5)",
        "boundary": [
            {"where": "x = 1", "neumann": -1},
            {"where": "x = 3", "neumann": -3},
            {"where": "x = 5", "dirichlet": 7},
            {"neumann": 0},
        ],
    }
    u, (nodes, weights) = solve(problem, 0.02, model=model), np.polynomial.legendre.leggauss(200)
    x = (nodes + 1) / 2
    for start, strength in ((0, 1), (2, 3)):
        assert weights @ u(start + x) == pytest.approx(0, abs=1e-8)
        assert relative(u(start + x), strength * (1 / 6 - x**2 / 2)) < 0.05
    assert u(4 + x) == pytest.approx(7, rel=1e-3)
    assert u.metrics["imbalance_2"] == pytest.approx(3 * u.metrics["imbalance_1"])
    assert "imbalance_3" not in u.metrics


def test_a_wave_on_a_torus_in_ten_dimensions():
    """A wave is an eigenfunction: K multiplies it by g = exp(−|k|²δ²/4), and A by c (1 − g)."""
    problem = {"dim": 10, "periodic": "all", "source": "cos(2*pi*x1) * sin(4*pi*x7)"}
    u, x = solve(problem, 0.1), points_in([[[0, 1]] * 10])
    gain = np.exp(-20 * np.pi**2 * 0.1**2 / 4)
    source = np.cos(2 * np.pi * x[:, 0]) * np.sin(4 * np.pi * x[:, 6])
    assert relative(u(x), gain / (400 * (1 - gain)) * source) < 2e-6


def test_first_order_in_ten_dimensions_with_a_conductivity_that_is_no_product():
    problem = {
        "dim": 10,
        "conductivity": "1 + sum(x[i] * x[i+1]) / d",
        "exact": "exp(sum(x[i]) / d) * cos(x1)",
        "boundary": {"robin": 2},
    }
    coarse, fine = (solve(problem, it, tolerance=3e-4).metrics["l2_error"] for it in (0.06, 0.03))
    assert coarse / fine == pytest.approx(2, rel=0.1)
