"""Time, modes and singular steady problems on a grid, and what goes there by itself."""

import math
import pickle

import numpy as np
import pytest
from scipy.special import jn_zeros, jnp_zeros, jv

import ndtnn
from ndtnn import InputError
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.choice import run_for
from ndtnn.training.solver_module import SolverModule

DISC = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1"}
HELD = DISC | {"delta": 0, "boundary": "dirichlet"}
CLOSED = DISC | {"delta": 0, "boundary": {"neumann": 0}}
ROD = {"dim": 1, "domain": [-1, 2], "inside": "0 < x < 1.1", "delta": 0}
RADII = np.sqrt((np.arange(500) + 0.5) / 500)
POINTS = RADII[:, None] * np.c_[np.cos(2.4 * np.arange(500)), np.sin(2.4 * np.arange(500))]
LINE = np.linspace(0.001, 1.099, 50)


def relative(found, known):
    return np.linalg.norm(found - known) / np.linalg.norm(known)


def is_truthful(u, error):
    return error / 3 < u.metrics["error_estimate"] < 3 * error


def test_a_bessel_mode_decays_and_is_continued_on_boxes():
    k = jn_zeros(0, 1)[0]
    problem = HELD | {"initial": lambda x: jv(0, k * np.hypot(*x.T)), "time": [1, 1.5]}
    u = pickle.loads(pickle.dumps(ndtnn.solve(problem, tolerance=1e-2)))
    decayed = [
        relative(u(POINTS, 1 + t), jv(0, k * RADII) * math.exp(-k * k * t)) for t in (0.1, 0.5)
    ]
    assert is_truthful(u, max(decayed))
    leaving = 2 * math.pi * k * jv(1, k) * math.exp(-k * k * 0.2)
    assert u.flux(1, 1.2) == pytest.approx(leaving, rel=1e-2)

    square = {"dim": 2, "domain": [-0.3, 0.3], "delta": 0, "boundary": {"neumann": 0}}
    later = ndtnn.solve(square | {"initial": u, "time": 1}, tolerance=0.1)
    assert later([0, 0]) == pytest.approx(
        np.mean(u(np.mgrid[-0.29:0.29:30j, -0.29:0.29:30j].T)), rel=1e-2
    )


def test_a_pulse_and_a_series_heat_a_rod_from_rest(tmp_path):
    (tmp_path / "flux.csv").write_text("t,value\n0,0\n0.5,0\n1,2\n")
    rule = {"neumann": {"samples": str(tmp_path / "flux.csv")}}
    problem = ROD | {"boundary": rule, "source": "1e6 * (0.3 < t < 0.300001)", "initial": 0}
    u = ndtnn.solve(problem, time=1, tolerance=0.05)
    assert u(LINE, 0.2) == pytest.approx(0)
    assert u(LINE, 0.4) == pytest.approx(1, rel=1e-3)
    assert [u.integral(), u.flux(1, 0.75)] == pytest.approx([2.1, -2], rel=1e-3)


def test_a_python_function_jumps_in_time():
    problem = ROD | {"boundary": {"neumann": 0}, "source": lambda t: 1.0 * (t > 0.3), "initial": 1}
    u = ndtnn.solve(problem, time=1, tolerance=0.05)
    assert [u(0.5, 0.299), u(0.5, 0.31), u(0.5)] == pytest.approx([1, 1.01, 1.7], rel=1e-3)


def test_a_moving_source_and_driven_walls_resume_on_the_same_bits(monkeypatch):
    problem = ROD | {"boundary": "dirichlet", "exact": "1 + exp(-4 * (x - t)^2)", "time": 1}
    plan, states = Plan(read_case(problem), Settings(tolerance=0.04)), []
    run, step = run_for(plan), SolverModule.training_step

    def remembering(module, batch):
        step(module, batch)
        if run.best and run.question and not states:
            states.append(pickle.dumps(run.state()))

    monkeypatch.setattr(SolverModule, "training_step", remembering)
    u = run.solve()
    errors = [relative(u(LINE, t), 1 + np.exp(-4 * (LINE - t) ** 2)) for t in (0.05, 0.5, 1)]
    assert max(errors) < 2 * u.metrics["error_estimate"] < 0.04
    resumed = run_for(plan)
    resumed.restore(pickle.loads(states[0]))
    assert np.array_equal(resumed.solve()(LINE, 0.7), u(LINE, 0.7))


def test_an_insulated_disc_has_a_zero_mode_and_a_pair_that_the_count_cuts():
    u = ndtnn.solve(CLOSED | {"modes": 2}, tolerance=1e-2)
    assert u.eigenvalues[0] == 0
    root, mode = jnp_zeros(1, 1)[0], u.mode(2)(POINTS)
    pair = (jv(1, root * RADII) / RADII)[:, None] * POINTS
    nearest = pair @ np.linalg.lstsq(pair, mode)[0]
    assert is_truthful(u, max(abs(u.eigenvalues[1] / root**2 - 1), relative(mode, nearest)))
    assert u(POINTS) == pytest.approx(math.pi**-0.5, rel=1e-3)


def test_a_fractional_mode_has_its_layer_and_may_be_negative():
    problem = {"dim": 1, "domain": [-2, 2], "inside": "x^2 < 1", "operator": {"fractional": 0.25}}
    u = ndtnn.solve(problem | {"exterior": 0, "modes": 1, "reaction": -2}, tolerance=1e-3)
    on_boxes = ndtnn.solve(
        {**problem, "domain": [-1, 1], "inside": None, "exterior": 0}, modes=1, tolerance=1e-4
    )
    x, estimate = np.linspace(-0.999, 0.999, 1000), u.metrics["error_estimate"]
    assert u.eigenvalues[0] == pytest.approx(on_boxes.eigenvalues[0] - 2, rel=estimate)
    assert relative(u(x), on_boxes(x)) < 2 * estimate < 2e-3


def test_modes_past_the_continuum_are_refused():
    with pytest.raises(InputError, match=r"only \d mode\(s\) below"):
        ndtnn.solve(ROD | {"delta": 0.5, "boundary": {"neumann": 0}, "modes": 12})


def test_each_floating_piece_has_the_mean_zero():
    problem = CLOSED | {
        "domain": [[[-1, 4], [-1, 1]]],
        "inside": "x^2 + y^2 < 1 or (x - 3)^2 + y^2 < 1",
        "boundary": [{"where": "x^2 + y^2 = 1", "neumann": 2}, {"dirichlet": 0}],
    }
    u = ndtnn.solve(problem | {"source": -4}, tolerance=1e-2)
    assert relative(u(POINTS), RADII**2 - 0.5) < 5e-3
    assert relative(u(POINTS + np.array([3, 0])), RADII**2 - 1) < 5e-3
    assert abs(u.metrics["imbalance_1"]) < 1e-2
    for delta in (0, 0.1):
        with pytest.raises(InputError, match=r"do not balance.*add up to -3.1"):
            ndtnn.solve(problem | {"source": -5, "delta": delta})


def test_the_stationary_density_of_a_swirl():
    parts = [{"laplacian": 0.25}, {"transport": ["-x - y", "x - y"]}]
    u = ndtnn.solve(DISC | {"operator": parts, "boundary": {"neumann": 0}}, tolerance=1e-2)
    known = np.exp(-2 * RADII**2) / (math.pi / 2 * -math.expm1(-2))
    assert is_truthful(u, relative(u(POINTS), known))


def test_a_reaction_past_an_eigenvalue_is_solved_and_one_at_it_refused():
    held = ROD | {"boundary": "dirichlet", "source": 1}
    u = ndtnn.solve(held | {"reaction": -49}, tolerance=1e-3)
    assert is_truthful(u, relative(u(LINE), (np.cos(7 * (LINE - 0.55)) / math.cos(3.85) - 1) / 49))
    with pytest.raises(InputError, match="puts an eigenvalue at zero"):
        ndtnn.solve(held | {"reaction": -((math.pi / 1.1) ** 2)})


def test_an_l_by_formula_is_the_l_of_two_boxes():
    common = {"operator": {"laplacian": 1}, "exterior": 0, "modes": 1}
    boxes = ndtnn.solve(
        common | {"domain": [[[-1, 1], [-1, 0]], [[-1, 0], [0, 1]]]}, tolerance=1e-2
    )
    cut = ndtnn.solve(common | DISC | {"inside": "x < 0 or y < 0"}, tolerance=1e-2)
    x, room = POINTS[POINTS.min(1) < 0], sum(u.metrics["error_estimate"] for u in (boxes, cut))
    assert relative(cut(x), boxes(x)) < room
    assert cut.eigenvalues == pytest.approx(boxes.eigenvalues, rel=room)


ROUND = "((x - 0.5)^2 + (y - 0.4)^2 < 0.3^2)"
CHOICES = [
    ({"conductivity": f"1 + {ROUND}"}, {}, True),
    ({"source": lambda x: 1.0 * (x[:, 0] < x[:, 1])}, {}, True),
    ({"source": f"t * {ROUND}", "initial": 0, "time": 1}, {}, True),
    ({"initial": ROUND, "time": 1, "dim": 3, "delta": 0}, {}, True),
    ({"source": ROUND}, {"model": "tnn"}, False),
    ({"source": ROUND}, {"model": {"max_rank": 9}}, False),
    ({"source": ROUND, "delta": 1e-3}, {}, False),
    ({"source": ROUND, "dim": 4}, {}, False),
    ({"source": f"{ROUND} * (0.09 - (x - 0.5)^2 - (y - 0.4)^2)^2"}, {}, False),
    ({"source": "max(abs(x - 0.5), abs(y - 0.5)) < 0.2"}, {}, False),
    ({"source": lambda x: np.floor(8 * x).sum(1) % 2}, {}, False),
    ({"source": lambda x: np.tanh(500 * (x[:, 0] - x[:, 1]))}, {}, False),
    ({"conductivity": {"cells": np.kron(1 + np.eye(4), np.ones((50, 50)))}}, {}, False),
    (
        {"operator": {"kernel": "exp(-100 * r^2) * (r < 0.6)"}, "boundary": None, "exterior": 0},
        {},
        False,
    ),
]


@pytest.mark.parametrize(("entries", "settings", "is_on_grid"), CHOICES)
def test_only_what_boxes_fit_poorly_goes_to_the_grid(entries, settings, is_on_grid):
    case = read_case({"dim": 2, "boundary": "dirichlet"} | entries)
    assert Plan(case, read_settings(settings, Settings)).is_on_grid == is_on_grid


def test_a_uniform_source_heats_an_insulated_disc_uniformly():
    u = ndtnn.solve(CLOSED | {"source": 1, "initial": 0, "time": 1e-3}, tolerance=1e-2)
    assert u(POINTS) == pytest.approx(1e-3, rel=1e-4)
