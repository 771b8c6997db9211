"""A reaction below zero: modes, growth in time, and steady problems beside a resonance."""

import numpy as np
import pytest
from dense_materials import Material, Rule, constant
from support import solve_and_listen

import ndtnn

HELD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0}
PAPER = {"dim": 1, "delta": 0.1, "boundary": "dirichlet", "source": 1}
X = np.linspace(0.003, 0.997, 200)[:, None]


def holds(u, tolerance):
    return u.metrics["l2_relative"] < 3 * u.metrics["error_estimate"] < 3 * tolerance


def test_the_bound_states_of_a_well():
    """Pöschl and Teller's well of strength 3 · 4 has the eigenvalues −9, −4 and −1."""
    problem = HELD | {"domain": [-15, 15], "reaction": "-12 / cosh(x)^2"}
    assert ndtnn.solve(problem, modes=3).eigenvalues == pytest.approx([-9, -4, -1], rel=1e-6)


def test_an_eigenvalue_that_is_zero_by_chance():
    u = ndtnn.solve(HELD | {"dim": 2, "reaction": "-2 * pi^2"}, modes=2, tolerance=1e-5)
    assert u.eigenvalues == pytest.approx([0, 3 * np.pi**2], abs=1e-6)
    assert u.metrics["tolerance_met"]


def test_growth_over_a_hundred_e_foldings():
    exact = "exp(100 * t) * sin(pi * x) + exp((100 - 3 * pi^2) * t) * sin(2 * pi * x)"
    problem = HELD | {"reaction": "-100 - pi^2", "source": 0, "exact": exact}
    assert holds(ndtnn.solve(problem, time=1, tolerance=1e-5), 1e-5)


def test_a_long_step_does_not_damp_what_leaves_an_unstable_steady_state():
    problem = HELD | {"reaction": "-20 - pi^2", "source": "-20 * sin(pi * x)", "time": 1}
    problem["initial"] = "1.001 * sin(pi * x)"
    u = ndtnn.solve(problem, tolerance=1e-3)
    assert u([0.5]) == pytest.approx(1 + 1e-3 * np.exp(20), rel=3 * u.metrics["error_estimate"])
    assert u.metrics["tolerance_met"]


def test_a_mode_that_outgrows_the_solution_draws_a_warning():
    problem = HELD | {"reaction": -40, "initial": "sin(2 * pi * x)"}
    u, said = solve_and_listen(problem, time=1, tolerance=1e-2)
    assert "was missed" in said
    assert u.times[-1] == 1


def test_growth_beyond_float64_is_refused():
    with pytest.raises(ndtnn.InputError, match=r"grows past 1e\+270.*shorten time"):
        ndtnn.solve(HELD | {"reaction": -1000, "initial": "sin(pi * x)"}, time=1, tolerance=1e-2)


@pytest.mark.parametrize(("growth", "is_cut"), [(1, 0), (9.8696, 0), (9.8697, 1), (400, 0)])
def test_a_steady_problem_on_either_side_of_an_eigenvalue(growth, is_cut):
    domain = [[[0, 0.3]], [[0.3, 1]]] if is_cut else [[[0, 1]]]
    exact = f"(cos(sqrt({growth}) * (x - 0.5)) / cos(sqrt({growth}) / 2) - 1) / {growth}"
    problem = HELD | {"domain": domain, "reaction": -growth, "source": 1, "exact": exact}
    assert holds(ndtnn.solve(problem, tolerance=1e-5), 1e-5)


def test_the_kernel_is_fitted_more_closely_near_an_eigenvalue():
    """The half Laplacian takes √(1 − x²) to one, and its first eigenvalue is 1.15777."""
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": 0.5}, "exterior": 0}
    problem |= {"reaction": -1.15, "source": "1 - 1.15 * sqrt(1 - x^2)", "exact": "sqrt(1 - x^2)"}
    assert holds(ndtnn.solve(problem, tolerance=1e-3), 1e-3)


@pytest.mark.parametrize("growth", [10, 60], ids=["with a minimum", "without one"])
def test_the_papers_model_follows_a_dense_solve(growth):
    walls = [Rule("dirichlet", [[[0, 0]], [[1, 1]]], constant(0))]
    dense = Material(
        [[[0, 1]]], 0.1, walls, constant(1), reaction=lambda x: 2 - growth * x[:, 0], density=80
    )
    u = ndtnn.solve(PAPER | {"reaction": f"2 - {growth} * x"}, tolerance=1e-5)
    assert np.linalg.norm(u(X) - dense.solution(X)) < 2e-5 * np.linalg.norm(u(X))
    assert [u.flux(1)] == pytest.approx(dense.fluxes(), rel=1e-3)


def test_the_papers_elements_are_refined_until_they_place_a_near_eigenvalue():
    walls = [Rule("dirichlet", [[[0, 0]], [[1, 1]]], constant(0))]
    dense = Material([[[0, 1]]], 0.1, walls, constant(1), density=100)
    diagonal, links, *_ = dense.rows(dense.nodes)
    kernel = dense.kernel(dense.nodes, dense.nodes) * dense.weights
    inverses = np.linalg.eigvals(np.linalg.solve(np.diag(diagonal) - links, kernel))
    reaction = -(1 - 1e-7) / inverses.real.max()
    dense.reaction = constant(reaction)
    u = ndtnn.solve(PAPER | {"reaction": reaction}, tolerance=1e-3)
    assert np.linalg.norm(u(X) - dense.solution(X)) < 1e-3 * np.linalg.norm(u(X))


def test_growth_beside_a_kernel_with_a_horizon_and_an_exterior_that_varies():
    problem = HELD | {"operator": {"kernel": "50 * (r < 0.1)"}, "exterior": "1 + x"}
    u = ndtnn.solve(problem | {"reaction": -0.1, "source": "-0.1 * (1 + x)"}, tolerance=1e-4)
    assert u(X) == pytest.approx(1 + X[:, 0], rel=1e-4)


def test_a_steady_problem_in_the_continuous_spectrum_is_refused():
    problem = HELD | {"operator": {"gaussian": 0.1}, "reaction": "-2 * x", "source": 1}
    with pytest.raises(ndtnn.InputError, match="continuous from -1 on"):
        ndtnn.solve(problem)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"model": "tnn"}, "model=tnn"),
        ({"optimizer": "adam_lbfgs"}, "optimizer=adam_lbfgs"),
        ({"model": {"name": "tensor_train", "rank": 2}}, "fixed features or rank"),
    ],
)
def test_what_minimises_an_energy_is_refused_past_the_first_eigenvalue(settings, name):
    with pytest.raises(ndtnn.InputError, match=f"past the first eigenvalue.*no minimum.*{name}"):
        ndtnn.solve(PAPER | {"reaction": -30}, **settings)


def test_a_steady_problem_at_an_eigenvalue_is_refused():
    with pytest.raises(ndtnn.InputError, match="puts an eigenvalue at zero"):
        ndtnn.solve(HELD | {"reaction": "-pi^2", "source": 1})


def test_a_corners_error_is_seen_beside_a_resonance():
    """Just below the known lowest eigenvalue of an L, u is (∫φ) φ / gap for its mode φ."""
    domain, gap = [[[0, 2], [0, 1]], [[0, 1], [1, 2]]], 0.03
    problem = {"domain": domain, "operator": {"laplacian": 1}, "exterior": 0, "source": 1}
    u = ndtnn.solve(problem | {"reaction": gap - 9.6397238440}, tolerance=1e-2)
    line = np.arange(0.01, 2, 0.02)
    values = u([(x, y) for x in line for y in line if min(x, y) < 1])
    assert gap * np.square(values).sum() / values.sum() == pytest.approx(1, rel=1e-2)
