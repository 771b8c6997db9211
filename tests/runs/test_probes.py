"""Values at points and their errors, against random walks and closed forms."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from walks import exit_integral

import ndtnn
from ndtnn.planning.plan import Plan

pytestmark = pytest.mark.filterwarnings("error::ndtnn.AccuracyWarning")

CUBE = {"boundary": "dirichlet", "source": 1}
WIDE = CUBE | {"dim": 30, "delta": 0.2}  # Its walks are short.
POINTS = [[0.5] * 30, [0.45, 0.55] * 15, [0.1] + [0.5] * 29, [0.3, 0.6, 0.8] * 10]


def quietly(problem, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ndtnn.AccuracyWarning)
        return ndtnn.solve(problem, **settings)


def errors_of(u):
    return np.array([u.metrics[f"probe_{k + 1}_error"] for k in range(len(u.probes))])


@pytest.fixture(scope="module")
def walked():
    """The values at `POINTS`, and three times their relative standard errors."""
    values, deviations = np.array([exit_integral(it, 0.2, 100_000) for it in POINTS]).T
    return values, 3 * deviations / values


def test_probes_are_right_where_the_ordinary_solution_is_not(walked):
    values, noise = walked
    u = ndtnn.solve(WIDE, probes=POINTS, tolerance=1e-3)
    assert (np.abs(u.probes / values - 1) < 1e-3 + noise).all()
    assert (errors_of(u) <= 1e-3).all()
    assert u.metrics["tolerance_met"]
    assert 0.05 < abs(u(POINTS[0]) / values[0] - 1) < 3 * u.metrics["centre_error_estimate"]


@pytest.mark.parametrize(
    "starved",
    [
        {"model": {"max_rank": 1}, "tolerance": 0.3},
        {"model": {"rank": 2}, "tolerance": 0.1},
        {"model": {"name": "tnn", "rank": 2}, "tolerance": 0.05},
        {"tolerance": 0.02},
    ],
    ids=str,
)
@pytest.mark.parametrize("solves_again", [True, False])
def test_no_error_is_below_a_fifth_of_the_true_one(monkeypatch, walked, starved, solves_again):
    if not solves_again:
        monkeypatch.setattr(Plan, "probe_target", 1e9)
    values, noise = walked
    u = quietly(WIDE, probes=POINTS, **starved)
    assert (np.abs(u.probes / values - 1) - noise < 5 * errors_of(u)).all()


def test_a_probe_that_misses_its_tolerance_says_so(monkeypatch, walked):
    monkeypatch.setattr("ndtnn.planning.plan.FOCUSED_MAX_RANK", 2)
    with pytest.warns(ndtnn.AccuracyWarning, match="probe 1 missed the tolerance 1.0e-03"):
        u = ndtnn.solve(WIDE, probes="centre", tolerance=1e-3)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "probes")
    assert abs(u.probes[0] / walked[0][0] - 1) < 5 * u.metrics["probe_1_error"]


def test_close_probes_share_one_solve(monkeypatch):
    centres, focused = [], Plan.focused
    monkeypatch.setattr(Plan, "focused", lambda *given: centres.append(given[3]) or focused(*given))
    near = [[0.5 + it] + [0.5] * 29 for it in (-0.1, -0.05, 0, 0.05, 0.1)]
    u = ndtnn.solve(WIDE, probes=near, tolerance=1e-2)
    assert len(centres) == 1
    assert u.probes == pytest.approx(u.probes[::-1], rel=1e-2)


def test_the_exit_time_of_a_cauchy_process_from_ten_dimensions():
    """Eight million walks by scripts/benchmarks/trials/spheres.py give 0.20690 ± 0.00004."""
    u = ndtnn.solve("fractional_poisson", dim=10, probes=["center"], tolerance=1e-3)
    assert u.probes == pytest.approx([0.2069], rel=2e-3)


@settings(max_examples=4)
@given(st.floats(-3.5, -0.3), st.sampled_from([1e-3, 1e-5]))
def test_a_probe_beside_a_singular_wall(exponent, tolerance):
    x = 10**exponent
    u = quietly("fractional_poisson", dim=1, probes=[[x]], tolerance=tolerance)
    assert abs(u.probes[0] / np.sqrt(x * (1 - x)) - 1) < 5 * u.metrics["probe_1_error"]
    assert u.metrics["probe_1_error"] < 3 * tolerance


@pytest.mark.parametrize("dim", [2, 6])
def test_a_probe_where_u_is_zero_is_judged_by_its_neighbours(dim):
    problem = CUBE | {"dim": dim, "source": "x - 0.5"}
    u = ndtnn.solve(problem, probes=["centre"], tolerance=1e-4, delta=0.2)
    assert abs(u.probes[0]) < 1e-6
    assert u.metrics["probe_1_error"] <= 1e-4


def test_a_periodic_problem_in_other_units_with_a_level():
    """It varies along one axis only, so a line has the same solution."""
    line = {"boundary": [{"dirichlet": 300}], "source": "exp(x / 50)", "delta": 10}
    known = ndtnn.solve(line | {"domain": [[[0, 100]]]}, model="tensor_train", tolerance=1e-9)(20)
    problem = line | {"domain": [[[0, 100]] * 5], "periodic": ["x2", "x3", "x4", "x5"]}
    u = ndtnn.solve(problem, probes=[[20, 1, 50, 99, 70]], tolerance=1e-6)
    assert u.probes == pytest.approx([known], rel=1e-6)


@pytest.mark.parametrize("model", ["tnn", "tensor_train"])
def test_a_doubtful_centre_is_not_silent(model):
    with pytest.warns(ndtnn.AccuracyWarning, match=r"at the centre .* probes=\[centre\]"):
        ndtnn.solve(WIDE, model=model, tolerance=1e-3)


def test_a_peak_without_volume_is_noticed_and_then_solved_for():
    peak = "1 + 1000 * prod(exp(-20 * (x[i] - 0.5)^2))"
    problem = {"dim": 30, "boundary": "neumann", "reaction": 1, "source": peak, "delta": 0.05}
    with pytest.warns(ndtnn.AccuracyWarning, match="at the centre"):
        ndtnn.solve(problem, model="tensor_train", tolerance=1e-3)
    # Far from the faces, u − 1 is a geometric series of the peak's convolutions with the kernel.
    jumps = np.arange(1, 2000)
    known = 1 + 1000 / 1600 * ((1 - 1 / 1600) ** (jumps - 1) * (1 + 0.05 * jumps) ** -15).sum()
    assert ndtnn.solve(problem, probes="centre", tolerance=1e-2).probes[0] == pytest.approx(
        known, rel=1e-2
    )


def test_probes_in_time_and_of_a_mode():
    held = {"dim": 5, "operator": {"laplacian": 1}, "exterior": 0, "probes": [[0.3] * 5]}
    shape = np.sin(0.3 * np.pi) ** 5
    timed = ndtnn.solve(held | {"initial": "prod(sin(pi*x[i]))", "time": 0.1}, tolerance=1e-4)
    modal = ndtnn.solve(held, modes=1, tolerance=1e-4)
    for u, known in ((timed, shape * np.exp(-0.5 * np.pi**2)), (modal, shape * 2**2.5)):
        assert abs(u.probes[0] / known - 1) < 5 * u.metrics["probe_1_error"] < 1e-3


def test_a_centre_in_line_with_a_corner_is_not_doubted():
    room = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
    problem = {"domain": room, "operator": {"fractional": 0.1}, "exterior": 0, "source": 1}
    assert ndtnn.solve(problem, tolerance=1e-3).metrics["centre_error_estimate"] < 3e-3
