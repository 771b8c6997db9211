"""Problems that a drift dominates, against closed forms."""

import math

import numpy as np
import pytest

import ndtnn
from ndtnn.jobs.objective import check_objective
from ndtnn.problem.description import read_case

ELL = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]


def solved(problem, exact, tolerance=1e-4, **settings):
    """The solution, once its error has been checked on a rule that crowds towards the faces."""
    u = ndtnn.solve(problem, tolerance=tolerance, **settings)
    x, w = np.polynomial.legendre.leggauss(5)
    half = np.concatenate([[0], np.geomspace(1e-9, 0.1, 12), np.linspace(0.2, 0.5, 4)])
    edges = np.concatenate([half, 1 - half[-2::-1]])
    shares = (edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel()
    sizes = (np.diff(edges)[:, None] * w).ravel()
    squares = np.zeros(2)
    for box in problem["domain"]:
        axes = np.meshgrid(*(low + (high - low) * shares for low, high in box), indexing="ij")
        weights = np.prod(np.meshgrid(*((b - a) * sizes for a, b in box), indexing="ij"), 0).ravel()
        points = np.stack(axes, -1).reshape(-1, len(box))
        expected = exact(*points.T)
        squares += np.square([u(points) - expected, expected]) @ weights
    error = math.sqrt(squares[0] / squares[1])
    assert error < 3 * u.metrics["error_estimate"] < 3 * tolerance
    return u


def test_layers_a_millionth_wide_are_resolved_from_the_start():
    x, y = "(x - exp((x - 1) / 1e-6))", "(1 - y - exp(-y / 2e-6))"
    problem = {
        "domain": [[[0, 1], [0, 1]]],
        "operator": [{"laplacian": 1e-6}, {"advection": [1, -0.5]}],
        "exterior": 0,
        "source": f"{y} + 0.5 * {x}",
    }
    u = solved(problem, lambda x, y: (x - np.exp((x - 1) / 1e-6)) * (1 - y - np.exp(-y / 2e-6)))
    assert u.metrics["steps"] <= 5
    assert math.isnan(u.metrics["energy"])


@pytest.mark.parametrize("domain", [[[[0, 1], [0, 1]]], ELL])
def test_a_rotation_at_a_high_peclet_number(domain):
    problem = {
        "domain": domain,
        "operator": [{"laplacian": 1e-3}, {"advection": ["0.25 - y", "x - 0.25"]}],
        "exterior": 0,
        "source": "8e-3 * pi^2 * sin(2*pi*x) * sin(2*pi*y) + 2 * pi * ((0.25 - y) * cos(2*pi*x) * "
        "sin(2*pi*y) + (x - 0.25) * sin(2*pi*x) * cos(2*pi*y))",
    }
    solved(problem, lambda x, y: np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y), 1e-3)


def test_an_exit_time_over_a_high_barrier():
    """The walk is reflected along the other axes, so the time is that on a line."""
    problem = {
        "domain": [[[-1, 1]] * 4],
        "operator": [{"laplacian": 1 / 24}, {"advection": "x[i]"}],
        "boundary": [{"where": f"x = {end}", "dirichlet": 0} for end in (-1, 1)] + [{"neumann": 0}],
        "source": 1,
        "probes": [[0, 0.3, -1, 0]],
    }
    y, weights = np.polynomial.legendre.leggauss(40)
    y, erf = (y + 1) / 2, np.vectorize(math.erf)
    time = math.sqrt(3 * math.pi) * weights @ (np.exp(12 * y**2) * erf(math.sqrt(12) * y))
    metrics = ndtnn.solve(problem, tolerance=1e-4).metrics
    assert abs(metrics["probe_1"] / time - 1) < 3 * metrics["probe_1_error"] < 3e-4


def test_cauchy_flights_in_a_wind_hardly_feel_the_wall_downstream():
    operator, power = [{"fractional": 0.5}, {"advection": 5}], 0.5 - math.atan(5) / math.pi
    problem = {"domain": [[[-1, 1]]], "operator": operator, "exterior": 0, "source": 1}
    solved(problem, lambda x: (1 - x) ** power * (1 + x) ** (1 - power) / math.sqrt(26))


def test_transport_alone_leaves_freely_and_is_stored(tmp_path):
    problem = {
        "domain": [[[0, 1]]],
        "operator": {"transport": "-1 - x"},
        "exterior": 2,
        "source": 1,
    }
    solved(problem, lambda x: (5 - x) / (1 + x), 1e-7).save(tmp_path / "u.pt")
    u = ndtnn.load(tmp_path / "u.pt")
    assert u([[0], [1]]) == pytest.approx([5, 2], rel=1e-5)
    assert np.abs(u.residual([[0.2], [0.9]])).max() < 1e-4


def test_data_count_only_where_the_drift_enters():
    """Each face is entered on one half. The exterior is wrong on the other."""
    wrong = "max(-x * y * (x^2 - y^2), 0)^3"
    problem = {
        "domain": [[[-1, 1], [-1, 1]]],
        "operator": {"advection": ["-y", "x"]},
        "reaction": 2,
        "exterior": f"cos(x + y) + {wrong}",
        "source": "2 * cos(x + y) - (x - y) * sin(x + y)",
    }
    solved(problem, lambda x, y: np.cos(x + y), 1e-3)


def test_a_wave_enters_and_leaves_beside_jumps():
    damping = 2 * (1 - math.exp(-((6 * 0.1) ** 2) / 2))
    wave = f"exp(-{damping} * t) * sin(6 * (x - t))"
    operator = [{"advection": 1}, {"gaussian": 0.1, "weight": 2}]
    problem = {"dim": 1, "operator": operator, "exterior": wave, "initial": "sin(6 * x)", "time": 1}
    x, u = np.linspace(0, 1, 11), ndtnn.solve(problem, tolerance=1e-4)
    assert u(x[:, None], t=1) == pytest.approx(np.exp(-damping) * np.sin(6 * (x - 1)), abs=3e-4)


def test_a_time_step_takes_a_rotation():
    operator = {"advection": ["-y", "x"]}
    problem = {"dim": 2, "domain": [-1, 1], "operator": operator, "initial": "x", "time": 3}
    u = ndtnn.solve(problem | {"exterior": "x * cos(t) + y * sin(t)"}, tolerance=1e-3)
    assert u([[0.5, 0], [1, -1]], t=3) == pytest.approx([-0.495, -1.131], abs=3e-3)


WIND = {"dim": 1, "operator": [{"laplacian": 1}, {"advection": 1}], "exterior": 0}
SHIFT = {"dim": 1, "operator": {"gaussian": 0.1, "shift": 0.2}, "exterior": 0}


@pytest.mark.parametrize(
    ("problem", "settings", "message"),
    [
        ({"dim": 2, "operator": {"advection": [0, -1]}}, {}, "x2 = 1.*inflow data.*'exterior: 0'"),
        ({"dim": 1, "operator": {"transport": 1}, "exterior": "insulated"}, {}, "inflow data"),
        ({"dim": 1, "operator": {"advection": "x - 0.5"}, "exterior": 0}, {}, "no steady solution"),
        (WIND, {"model": "tnn"}, "model=tnn is not served with a drift"),
        (WIND, {"model": {"rank": 3}}, r"model\.rank is not served with a drift"),
        (SHIFT, {"optimizer": "adam_lbfgs"}, "adam_lbfgs is not served.*not symmetric"),
        (SHIFT | {"modes": 2}, {}, "'modes' is not served.*not symmetric"),
    ],
)
def test_what_has_no_answer_or_needs_an_energy_is_refused(problem, settings, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve(problem, **settings)


def test_there_is_no_energy_to_sweep_for():
    with pytest.raises(ndtnn.InputError, match="has no energy"):
        check_objective("energy", "solve", read_case(SHIFT))
