"""Runs whose time does not start at 0."""

import csv
import math
import pickle

import numpy as np
import pytest
from support import solve_and_listen, train

import ndtnn
from ndtnn import InputError
from ndtnn.problem.description import read_case

ROD = {"dim": 1, "operator": {"laplacian": 0.1}, "exterior": 0, "initial": 0}
RAMP = ROD | {"source": "t*sin(pi*x)"}
RATE = 0.1 * math.pi**2


def ramp(t):
    """Solves a′ + RATE · a = t, with a(0) = 0."""
    return t / RATE + math.expm1(-RATE * t) / RATE**2


@pytest.fixture(scope="module")
def first():
    return ndtnn.solve(RAMP, time=1)


def test_a_restart_goes_on_with_the_clock(first, tmp_path):
    solved, heard = solve_and_listen(RAMP | {"initial": first}, time=[1, 2])
    assert not heard
    assert solved([0.5]) == pytest.approx(1.142431, abs=2e-5)
    for u in (solved, ndtnn.load(solved.save(tmp_path)), pickle.loads(pickle.dumps(solved))):
        assert (u.times[0], u.times[-1], u.metrics["t"]) == (1, 2, 2)
        for t in (1, 1.3, 2):
            assert u([0.5], t=t) == pytest.approx(ramp(t), rel=3e-5)
        assert abs(u.residual([0.5], t=1.6)) < 1e-3
        with pytest.raises(InputError, match=r"0\.5 is outside the span, which is 1 to 2"):
            u([0.5], t=0.5)


@pytest.mark.parametrize(
    ("changes", "warns"),
    [({"time": 2}, True), ({"time": [0, 2]}, False), ({"time": 2, "source": 0}, False)],
)
def test_a_clock_that_silently_returns_to_zero_draws_a_warning(first, changes, warns):
    heard = solve_and_listen(RAMP | {"initial": first} | changes, tolerance=1e-3)[1]
    assert ("t starts again at 0" in heard and "time: [1, 3]" in heard) if warns else not heard


@pytest.mark.parametrize("start", [-0.7, 1.7e6])
def test_a_jump_keeps_its_place_on_any_clock(start):
    problem = ROD | {"source": f"sin(pi*x) * (t > {start + 0.3})", "time": (start, start + 0.9)}
    u, heard = solve_and_listen(problem)
    assert not heard
    assert u.times[-1] == start + 0.9
    assert u([0.5], t=start + 0.29) == pytest.approx(0, abs=1e-9)
    assert u([0.5]) == pytest.approx(-math.expm1(-0.6 * RATE) / RATE, rel=3e-5)


def test_the_command_line_the_history_and_exact_share_the_clock(tmp_path, no_wandb, no_pictures):
    file, run = tmp_path / "p.yaml", tmp_path / "run"
    file.write_text(
        "dim: 1\noperator: {laplacian: 1}\nexterior: t^2\nsource: 2*t\nexact: t^2\ntime: 9"
    )
    assert train(f"problem_file={file}", "time=[2,3]", f"hydra.run.dir={run}") == 0
    u, rows = ndtnn.load(run), list(csv.DictReader((run / "history.csv").read_text().splitlines()))
    assert [float(row["t"]) for row in rows] == list(u.times[1:])
    assert [u([0.4], t=t) for t in (2, 2.5, 3)] == pytest.approx([4, 6.25, 9], rel=1e-5)
    assert u.metrics["l2_relative"] < 1e-5


@pytest.mark.parametrize(
    ("time", "message"),
    [
        ([2, 1], r"time is \[2, 1\]; give the final time, .* after the first"),
        (np.linspace(0, 1, 11), "the first and the final .* the steps are chosen for you"),
        ([0, "soon"], "time: in the formula 'soon'"),
        ([1e12, 1e12 + 1], "count the time from a nearer moment"),
    ],
)
def test_refusal(time, message):
    with pytest.raises(InputError, match=message):
        read_case(ROD | {"time": time})


@pytest.mark.parametrize(("dim", "axes"), [(1, 1), (2, 2), (None, 3), (40, 40)])
def test_one_interval_serves_every_axis(dim, axes):
    case = read_case({"domain": [-4, "2*2"], "boundary": "dirichlet"}, dim)
    assert case.domain.boxes == (((-4, 4),) * axes,)


def test_a_sweep_over_dimensions_does_not_skip_such_a_domain(tmp_path, no_wandb, no_pictures):
    file = tmp_path / "p.yaml"
    file.write_text("domain: [-4, 4]\noperator: {laplacian: 1}\nexterior: 0\nsource: 1")
    settings = ["dim=1", "skip_other_dims=true", f"hydra.sweep.dir={tmp_path / 'sweep'}"]
    assert train("-m", f"problem_file={file}", *settings) == 0
    (solution,) = tmp_path.glob("sweep/*/solution.pt")
    assert ndtnn.load(solution)([0.0]) == pytest.approx(8, rel=1e-5)


def test_a_solution_that_only_follows_its_exterior_knows_the_error_of_its_steps():
    rising = {"exterior": "exp(t)", "source": "exp(t)", "initial": 1, "time": 1}
    u = ndtnn.solve({"dim": 1, "operator": {"gaussian": 0.1}} | rising, tolerance=1e-4)
    error = max(abs(u(0.3, t) / np.exp(t) - 1) for t in np.linspace(0.02, 1, 50))
    assert error < 2 * u.metrics["error_estimate"] < 2e-4
