"""Runs in time, against closed forms and the dense equation's exponential."""

import math

import numpy as np
import pytest
import torch
from dense import gauss, points_in, relative
from dense_materials import Material, Rule, constant
from hypothesis import given, settings
from hypothesis import strategies as st

import ndtnn
from ndtnn.runs import transient

pytestmark = pytest.mark.filterwarnings("error::ndtnn.AccuracyWarning")

HELD = {"operator": {"laplacian": 1}, "exterior": 0}
WAVE = "prod(sin(pi*x[i]))"
SQUARE = [[[0, 1], [0, 1]]]
L_SHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
X = points_in(SQUARE, 200)


def wave(x):
    return np.sin(np.pi * x).prod(1)


def distance(found, known, weights=1):
    unit = np.abs(known).max()
    gaps, sizes = (((f / unit) ** 2 * weights).sum() for f in (found - known, known))
    return math.sqrt(gaps / sizes)


def worst_distance(u, known, times, x=X, weights=1):
    """Unlike Python's `max`, NumPy's does not pass over a NaN."""
    return np.max([distance(u(x, t=t), known(t), weights) for t in times])


def dense_solution(dense, initial):
    """t -> the nodes' values, for data that do not change."""
    diagonal, links, load, mass = dense.rows(dense.nodes)
    roots = np.sqrt(dense.weights * mass)
    matrix = roots[:, None] * (np.diag(diagonal) - links) / mass[:, None] / roots
    rates, modes = np.linalg.eigh(matrix)
    start, forcing = (modes.T @ (roots * f) for f in (initial(dense.nodes), load / mass))
    return lambda t: (
        modes @ (np.exp(-rates * t) * start - np.expm1(-rates * t) / rates * forcing) / roots
    )


CASES = {
    "a quench": (
        {"dim": 2, "boundary": "dirichlet"},
        {
            "boxes": SQUARE,
            "rules": [
                Rule("dirichlet", [[[i, i], [0, 1]], [[0, 1], [i, i]]], constant(0)) for i in (0, 1)
            ],
        },
    ),
    "a heated union": (
        {
            "domain": L_SHAPE,
            "source": "5*x",
            "reaction": "1 + y",
            "boundary": [{"where": "x = 1", "robin": 3, "ambient": 2}, {"neumann": 0}],
        },
        {
            "boxes": L_SHAPE,
            "source": lambda p: 5 * p[:, 0],
            "reaction": lambda p: 1 + p[:, 1],
            "rules": [Rule("robin", [[[1, 1], [0, 0.5]]], constant(2), constant(3))],
        },
    ),
    "periodic layers": (
        {
            "dim": 2,
            "conductivity": "1 + 9 * step(x - 0.5)",
            "periodic": ["y"],
            "boundary": [{"where": "x = 0", "dirichlet": 1}, {"neumann": 0}],
        },
        {
            "boxes": [[[0, 0.5], [0, 1]], [[0.5, 1], [0, 1]]],
            "conductivity": lambda p: 1 + 9 * (p[:, 0] > 0.5),
            "periods": {1: 1},
            "rules": [Rule("dirichlet", [[[0, 0], [0, 1]]], constant(1))],
        },
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_tolerance_holds_between_the_steps(name):
    problem, stated = CASES[name]
    u = ndtnn.solve(problem | {"initial": "1 + x * cos(2*pi*y)", "time": 0.2}, delta=0.25)
    dense = Material(delta=0.25, **stated)
    known = dense_solution(dense, lambda p: 1 + p[:, 0] * np.cos(2 * np.pi * p[:, 1]))
    times = np.geomspace(0.002, 0.2, 23)
    worst = worst_distance(u, known, times, dense.nodes, dense.weights)
    assert worst / 3 < u.metrics["error_estimate"] < 1e-5
    assert np.array_equal(u(dense.nodes), u(dense.nodes, t=0.2))
    assert (u.times[0], u.times[-1]) == (0, 0.2)


def test_the_papers_model_conserves_its_weighted_mass():
    problem = {"domain": L_SHAPE, "boundary": "neumann", "initial": "exp(3*x - y)", "time": 0.5}
    u, dense = ndtnn.solve(problem, delta=0.25), Material(L_SHAPE, 0.25)
    weights = dense.weights * dense.rows(dense.nodes)[3]
    masses = [weights @ u(dense.nodes, t=t) for t in (0, 0.003, 0.07, 0.5)]
    assert masses == pytest.approx([masses[0]] * 4, rel=2e-6)
    assert u.integral() != pytest.approx(u.integral(t=0), rel=1e-3)


def test_an_insulated_operator_conserves_its_mass():
    problem = {"dim": 4, "operator": {"gaussian": 0.2, "weight": 9}, "exterior": "insulated"}
    u = ndtnn.solve(problem | {"initial": "prod(2*x[i])", "time": 2})
    assert [u.integral(t=t) for t in (0, 0.1, 1.3, 2)] == pytest.approx([1] * 4, rel=2e-6)
    assert u([0.9] * 4) < u([0.9] * 4, t=0) / 3


@pytest.mark.parametrize(
    "problem",
    [{"boundary": "dirichlet"}, {"operator": {"fractional": 0.4}, "exterior": 3, "reaction": 1}],
)
def test_a_long_run_ends_at_the_steady_solution_in_few_steps(problem):
    problem = problem | {"dim": 2, "source": "1 + x"}
    u = ndtnn.solve(problem | {"initial": "y", "time": 1e6}, tolerance=1e-4)
    assert distance(u(X), ndtnn.solve(problem, model="tensor_train", tolerance=1e-5)(X)) < 1e-4
    assert len(u.times) < 20


def test_a_mode_decays_at_its_eigenvalue():
    problem = {"dim": 1, "operator": {"fractional": 0.3}, "exterior": 0}
    modes, x = ndtnn.solve(problem, modes=2), X[:, :1]
    u = ndtnn.solve(problem | {"initial": {"solution": modes, "mode": 2}, "time": 1})
    for t in (0.05, 0.4, 1):
        assert distance(u(x, t=t), modes.mode(2)(x) * np.exp(-modes.eigenvalues[1] * t)) < 1e-5


def test_digits_hold_as_the_solution_decays_by_a_hundred_orders():
    u = ndtnn.solve(HELD | {"dim": 2, "initial": "prod(sin(pi*x[i]))", "time": 12})
    assert distance(u(X), wave(X) * np.exp(-24 * np.pi**2)) < 1e-5
    slope = np.pi * np.cos(np.pi * X[:, 0]) * np.sin(np.pi * X[:, 1]) * np.exp(-2 * np.pi**2)
    assert distance(u.gradient(X, t=1)[:, 0], slope) < 1e-4
    assert u.integral(t=1) == pytest.approx(4 / np.pi**2 * np.exp(-2 * np.pi**2), rel=1e-5, abs=0)


def test_a_solution_that_underflows_is_zero():
    assert not ndtnn.solve(HELD | {"dim": 1, "initial": 1, "time": 1000})([0.3, 0.5]).any()


@settings(max_examples=4)
@given(st.floats(0.5, 9.5), st.floats(1e-4, 1e-2), st.booleans())
def test_no_pulse_is_stepped_over(when, width, is_sharp):
    pulse = f"exp(-((t - {when}) / {width})^2) / sqrt(pi)"
    if is_sharp:
        pulse = f"(t > {when}) * (t < {when} + {width})"
    problem = {"dim": 1, "boundary": "neumann", "source": f"{pulse} / {width}", "initial": 1}
    u = ndtnn.solve(problem | {"time": 10})
    assert [u(0.3, t=when - 0.1), u(0.3)] == pytest.approx([1, 2], rel=2e-5)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        (
            HELD | {"initial": wave, "source": lambda x, t: wave(x) * (2 * np.pi**2 * (1 + t) + 1)},
            lambda t: wave(X) * (1 + t),
        ),
        (
            {"operator": {"gaussian": 0.1}, "exterior": "x + t", "initial": "x", "source": 1},
            lambda t: X[:, 0] + t,
        ),
        (
            {"operator": {"fractional": 0.7}, "exterior": "1 + t^2", "initial": 1, "source": "2*t"},
            lambda t: 0 * X[:, 0] + 1 + t**2,
        ),
        (
            {"boundary": [{"dirichlet": "exp(t)"}], "initial": 1, "source": "exp(t)"},
            lambda t: 0 * X[:, 0] + np.exp(t),
        ),
    ],
    ids=["python", "exterior", "offset", "boundary"],
)
def test_data_that_depend_on_time(problem, exact):
    u = ndtnn.solve(problem | {"dim": 2, "time": 1})
    assert worst_distance(u, exact, (0.01, 0.37, 1)) < 1e-5


def test_an_exact_solution_gives_the_initial_value_and_the_error():
    source = f"{WAVE} * (2*pi^2 * (2 + cos(5*t)) - 5*sin(5*t))"
    u = ndtnn.solve(
        HELD | {"dim": 2, "exact": f"{WAVE} * (2 + cos(5*t))", "source": source}, time=1
    )
    assert worst_distance(u, lambda t: wave(X) * (2 + np.cos(5 * t)), (0.01, 0.37, 1)) < 1e-5
    assert 0 < u.metrics["l2_relative"] < 1e-5


def test_a_table_as_the_initial_value():
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), -1).reshape(-1, 2)
    u = ndtnn.solve(HELD | {"dim": 2, "initial": {"samples": np.c_[grid, wave(grid)]}, "time": 0.1})
    assert distance(u(X), wave(X) * np.exp(-0.2 * np.pi**2)) < 1e-5


def test_a_stored_solution_goes_on_from_any_of_its_times(tmp_path):
    problem = {"dim": 2, "boundary": "dirichlet", "delta": 0.2}
    whole = ndtnn.solve(problem | {"initial": "x", "time": 0.05})
    whole.save(tmp_path)
    stored = ndtnn.load(tmp_path)
    assert np.array_equal(stored(X, t=0.013), whole(X, t=0.013))
    assert np.array_equal(stored.times, whole.times)
    assert np.abs(stored.residual(X, t=0.03)).max() < 1e-2
    rest = ndtnn.solve(problem | {"initial": {"solution": str(tmp_path), "time": 0.02}}, time=0.03)
    assert distance(rest(X), whole(X)) < 1e-5


def test_the_replicator_benchmark():
    """A Gaussian stays one. Its variance s solves s′ = m² − s², with m² twice the weight."""
    problem = {
        "domain": [[[-1.75, 1.75]] * 10],
        "operator": {"laplacian": 0.005},
        "exterior": 0,
        "reaction": "sum(x[i]^2) / 2",
        "initial": "exp(-sum(x[i]^2) / 0.1)",
    }
    u, variance = ndtnn.solve(problem, time=1), 0.1 * math.tanh(0.1 + math.atanh(0.5))
    assert u([0] * 10) / u.integral() == pytest.approx((2 * math.pi * variance) ** -5, rel=1e-5)


def test_a_long_run_is_stored_in_a_few_numbers_a_step(tmp_path):
    source = "sin(pi*x) * (pi^2 * (2 + sin(20*t)) + 20*cos(20*t))"
    problem = HELD | {"dim": 1, "initial": "2 * sin(pi*x)", "source": source}
    short, long = (ndtnn.solve(problem, time=span, tolerance=1e-3) for span in (1, 8))
    sizes = [u.save(tmp_path / "u.pt").stat().st_size for u in (short, long)]
    assert len(long.times) > 5 * len(short.times)
    assert sizes[1] - sizes[0] < 1000 * (len(long.times) - len(short.times))
    x, weights = gauss([[0, 1]], 30)
    for t in np.linspace(0.3, 8, 17):
        assert distance(long(x, t=t), wave(x) * (2 + np.sin(20 * t)), weights) < 1e-3


def test_a_run_that_ends_early_says_how_far_it_came(monkeypatch):
    monkeypatch.setattr(transient, "MAX_STEPS", 12)
    with pytest.warns(ndtnn.AccuracyWarning, match="reaches only t ="):
        u = ndtnn.solve(HELD | {"dim": 1, "initial": 1, "source": "sin(50*t)", "time": 1})
    assert not u.metrics["tolerance_met"]
    with pytest.raises(ndtnn.InputError, match="outside the span"):
        u(0.5, t=1)


def test_too_little_rank_is_not_silent():
    problem = {"dim": 4, "boundary": "dirichlet", "initial": 0, "source": 1, "time": 0.1}
    with pytest.warns(ndtnn.AccuracyWarning, match="held back by rank"):
        ndtnn.solve(problem, delta=0.2, model={"max_rank": 2}, tolerance=1e-5)


def test_autograd_reaches_through_a_time():
    u = ndtnn.solve(HELD | {"dim": 2, "initial": "prod(sin(pi*x[i]))", "time": 0.1})
    x = torch.tensor(X, requires_grad=True)
    (gradient,) = torch.autograd.grad(u(x, t=0.04).sum(), x)
    assert gradient.numpy() == pytest.approx(u.gradient(X, t=0.04), abs=1e-10)


def test_a_run_that_is_starved_of_rank_keeps_its_steps_long_and_knows_its_error():
    problem = {"dim": 3, "operator": {"laplacian": 1}, "exterior": 0, "initial": 1, "time": 0.1}
    problem |= {"reaction": "100*(x - y*z)^2"}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        u = ndtnn.solve(problem, model={"name": "tensor_train", "max_rank": 3})
    assert "held back by rank" in str(caught[0].message)
    assert u.metrics["steps"] < 20
    known, x = ndtnn.solve(problem, tolerance=1e-2), points_in(u.boxes)
    error = np.max([relative(u(x, t=t), known(x, t=t)) for t in (0.001, 0.01, 0.1)])
    assert error / 3 < u.metrics["error_estimate"] < 10 * error
