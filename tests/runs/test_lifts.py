"""Values that are not zero on walls, against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import betainc, ndtr

import ndtnn
from ndtnn import InputError

LAPLACIAN = {"laplacian": 1}
RING = [[[-2, 2], [-2, -1]], [[-2, 2], [1, 2]], [[-2, -1], [-1, 1]], [[1, 2], [-1, 1]]]


def points(u, count=500):
    random = np.random.default_rng(0)
    return np.concatenate([random.uniform(*np.array(box).T, (count, u.dim)) for box in u.boxes])


def solved(problem, exact, tolerance=1e-5, **settings):
    """The solution, once its error and its estimate have been checked."""
    u = ndtnn.solve(problem, tolerance=tolerance, **settings)
    x = points(u)
    error = np.linalg.norm(u(x) - exact(*x.T)) / np.linalg.norm(exact(*x.T))
    assert (u.metrics["tolerance_met"], u.metrics["warnings"]) == (True, "")
    assert error < min(tolerance, 3 * u.metrics["error_estimate"])
    return u


def test_a_formula_is_read_only_on_its_faces():
    problem = {"domain": RING, "operator": LAPLACIAN, "boundary": {"dirichlet": "log(x^2 + y^2)"}}
    solved(problem, lambda x, y: np.log(x**2 + y**2), 1e-4)


def test_faces_that_disagree_at_their_edges():
    def series(x, y):
        k = np.pi * np.arange(1, 4001, 2)[:, None]
        return (
            4 / k * np.sin(k * y) * np.exp(-k * x) * np.expm1(2 * k * (x - 1)) / np.expm1(-2 * k)
        ).sum(0)

    rules = [{"where": "x = 0", "dirichlet": 1}, {"dirichlet": 0}]
    u = solved({"dim": 2, "operator": LAPLACIAN, "boundary": rules}, series, 1e-4)
    assert u([[0, 0.3], [0.3, 0], [0.5, 0.5]]) == pytest.approx([1, 0, 0.25], abs=1e-4)


def test_a_lift_crosses_two_materials_and_is_stored(tmp_path):
    rules = [{"where": "x = 0", "dirichlet": 2}, {"where": "x = 1", "dirichlet": 3}, {"neumann": 0}]
    problem = {
        "dim": 2,
        "operator": LAPLACIAN,
        "conductivity": "1 + 9*(x > 0.3)",
        "boundary": rules,
    }
    u = solved(problem, lambda x, y: 2 + np.minimum(x, 0.27 + x / 10) / 0.37)
    assert [u.flux(1), u.flux(2)] == pytest.approx([1 / 0.37, -1 / 0.37], rel=1e-5)
    loaded, x = ndtnn.load(u.save(tmp_path)), points(u, 20)
    assert loaded(x) == pytest.approx(u(x), rel=1e-14)
    assert np.abs(loaded.residual(x)).max() < 1e-3


def test_many_faces_with_values_of_their_own():
    problem = {"dim": 8, "operator": LAPLACIAN, "source": -16, "exterior": "sum(x[i]^2)"}
    solved(problem, lambda *x: np.square(x).sum(0))


def test_a_steady_rule_beside_one_in_time(tmp_path):
    def exact(x, y, t=0.5):
        return 1 + x + np.exp(-t) * np.sin(x) * np.ones_like(y)

    rules = [{"where": "x = 0", "dirichlet": 1}, {"dirichlet": "1 + x + exp(-t) * sin(x)"}]
    problem = {"dim": 2, "operator": LAPLACIAN, "boundary": rules, "initial": "1 + x + sin(x)"}
    u = ndtnn.load(solved(problem | {"time": 0.5}, exact, 1e-4).save(tmp_path))
    x = points(u, 20)
    for t in (0, 0.123):
        assert u(x, t) == pytest.approx(exact(*x.T, t), rel=1e-4)
    assert u.flux(1, 0.3) == pytest.approx(1 + math.exp(-0.3), rel=1e-3)
    assert np.abs(u.residual(x, 0.3)).mean() < 1e-2


def test_a_uniform_exterior_under_transport_is_no_offset():
    operator = [LAPLACIAN, {"transport": ["x"]}]
    solved({"dim": 1, "operator": operator, "exterior": 2, "source": 2}, lambda x: 2 + 0 * x)


def test_the_chance_that_a_stable_process_leaves_to_the_right():
    problem = {"dim": 1, "operator": {"fractional": 0.3}, "exterior": "x > 1"}
    solved(problem, lambda x: betainc(0.3, 0.3, x), 1e-4)


@pytest.mark.parametrize(
    ("part", "exterior", "source", "exact"),
    [
        ({"fractional": 0.5}, "1 / (1 + x^2)", "(1 - x^2) / (1 + x^2)^2", lambda x: 1 / (1 + x**2)),
        ({"fractional": 0.6, "tempering": 2}, "exp(x)", "(3^0.6 - 4^0.6) * exp(x)", np.exp),
        ({"fractional": 0.9}, "cos(x) / (abs(x) >= 1)", "cos(x)", np.cos),
    ],
    ids=["far", "growing", "infinite inside"],
)
def test_a_fractional_part_feels_all_of_the_exterior(part, exterior, source, exact):
    problem = {"dim": 1, "domain": [-1, 1], "operator": part, "exterior": exterior}
    u = solved(problem | {"source": source}, exact)
    assert np.abs(u.residual([-0.4, 0.1])).max() < 1e-2


@pytest.mark.parametrize(
    ("part", "exterior", "limit"),
    [
        ({"fractional": 0.4}, "x", r"\|x\|\^0.8"),
        ({"fractional": 0.9}, "exp(x)", r"\|x\|\^1.8"),
        ({"fractional": 0.5, "tempering": 1}, "exp(1.5 * x)", r"exp\(1 \|x\|\)"),
    ],
)
def test_an_exterior_that_outgrows_a_fractional_part_is_refused(part, exterior, limit):
    with pytest.raises(InputError, match=f"exterior grows too fast.*more slowly than {limit}"):
        ndtnn.solve({"dim": 1, "operator": part, "exterior": exterior})


def test_the_built_in_put_has_mertons_price():
    """Given n jumps the price is lognormal, and Black and Scholes's formula holds."""
    n = np.arange(30)
    chances = np.exp(-0.5) * 0.5**n / np.cumprod(np.maximum(n, 1.0))
    means = 0.03 - 0.25**2 / 2 - 0.5 * math.expm1(-0.2 + 0.3**2 / 2) - 0.2 * n
    spreads = np.sqrt(0.25**2 + 0.3**2 * n)
    puts = ndtr(-means / spreads) - np.exp(means + spreads**2 / 2) * ndtr(
        -means / spreads - spreads
    )
    u = ndtnn.solve("merton", tolerance=1e-4)
    assert u.probes[0] == pytest.approx(50 * math.exp(-0.03) * chances @ puts, rel=1e-4)
    assert u.metrics["warnings"] == ""


def test_a_narrow_peak_far_outside_acts_like_the_source_that_its_jumps_make():
    plain = {"dim": 2, "operator": {"fractional": 0.5}}
    u = ndtnn.solve(plain | {"exterior": "exp(-((x-30)^2 + (y-23)^2) / 0.5^2)"}, tolerance=1e-3)
    source = "0.5^2 / 2 / ((x-30)^2 + (y-23)^2)^1.5"  # Its mass, times the kernel 1 / (2π r³).
    known = ndtnn.solve(plain | {"exterior": 0, "source": source}, tolerance=1e-3)
    assert u([0.5, 0.5]) == pytest.approx(known([0.5, 0.5]), rel=1e-3)
