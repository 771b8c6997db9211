"""Derivatives in time and on the grid, by replays, against closed forms."""

import math

import numpy as np
import pytest
import torch

from ndtnn import InputError
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.results.rows import values_at
from ndtnn.runs import nearby
from ndtnn.runs.nearby import solve_at

ROD = {"domain": [[[0, 1]]], "delta": 0, "boundary": [{"dirichlet": 0}]}
DISC = {"domain": [[[-1.1, 1.1], [-1.1, 1.1]]], "inside": "x^2 + y^2 < 1"}
X = torch.linspace(0.05, 0.6, 12, dtype=torch.float64)
T = torch.linspace(0.95, 0.05, 12, dtype=torch.float64)
PLANE = torch.stack([X, X.flip(0) - 0.4], 1)


def solved(problem, **settings):
    with torch.no_grad():
        return solve_at(plan_for(read_case(problem), read_settings(settings, Settings)), {})


def assert_derivatives(base, read, exact, accuracy, monkeypatch):
    """`exact` takes the parameters as tensors. No adaptive solve may stand in for a replay."""
    monkeypatch.setattr(nearby, "solve_at", None)
    values = torch.tensor([*base.values.values()], dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(lambda p: exact(*p), values)
    with torch.no_grad():
        found = base.derivatives(read, [*base.values], accuracy=accuracy)
    errors = (found.values - expected).norm(dim=0)
    assert (errors < accuracy * expected.norm(dim=0)).all()
    assert (errors < 3 * found.errors).all()


def test_the_steps_follow_a_switch_and_the_final_time(monkeypatch):
    problem = ROD | {
        "parameters": {"k": 0.3, "a": 0.4, "span": 1},
        "conductivity": "k",
        "source": "sin(pi * x) * (t > a)",
        "initial": "sin(pi * x)",
        "time": "span",
    }

    def exact(k, a, span):
        rate, t = k * math.pi**2, torch.cat([T[:-1], span[None]])
        forced = -(-rate * (t - a).clamp_min(0)).expm1() / rate
        return (math.pi * X).sin() * ((-rate * t).exp() + forced)

    def read(u):
        return values_at(u, X[:, None], torch.cat([T[:-1], T.new_tensor(u.times[-1:])]))

    assert_derivatives(solved(problem, tolerance=1e-5), read, exact, 1e-4, monkeypatch)


def test_a_fisher_front_gives_the_derivative_in_its_rate(monkeypatch):
    """Ablowitz and Zeppetella's front."""
    problem = {
        "parameters": {"g": 1.5},
        "domain": [[[-40, 40]]],
        "delta": 0,
        "boundary": [{"neumann": 0}],
        "source": "g * u * (1 - u)",
        "initial": "(1 + exp(sqrt(g / 6) * x))^(-2)",
        "time": 1,
    }

    def exact(g):
        return (1 + ((g / 6).sqrt() * 5 * X - 5 * g * T / 6).exp()) ** -2

    base = solved(problem, tolerance=1e-5)
    assert_derivatives(base, lambda u: values_at(u, 5 * X[:, None], T), exact, 1e-4, monkeypatch)


def test_one_long_step_is_not_replayed_for_a_wave_that_it_has_never_seen():
    waves = {"initial": "sin(pi * x) + a * sin(5 * pi * x)", "time": 0.1, "parameters": {"a": 0}}
    base = solved(ROD | waves, tolerance=1e-3)
    found = base.derivatives(lambda u: values_at(u, X[:, None], T / 10), ["a"], accuracy=1e-2)
    exact = (5 * math.pi * X).sin() * (-2.5 * math.pi**2 * T).exp()
    assert (found.values[:, 0] - exact).norm() < 1e-2 * exact.norm()


def test_only_a_jump_that_moves_makes_the_lattices_error_noise():
    layers = {"inside": "x < 0.9", "conductivity": "1 + k * (x > a)", "source": 1}
    base = solved(ROD | layers | {"parameters": {"k": 2, "a": 0.3}}, tolerance=1e-2)
    moved = (base.solution, base.moved({"k": 2.01}), base.moved({"a": 0.301}))
    error, smooth, rough = (u.metrics["error_estimate"] for u in moved)
    assert 2 * smooth < error <= rough


def test_a_conductivity_and_a_radius_on_the_grid(monkeypatch):
    problem = ROD | DISC | {"inside": "x^2 + y^2 < a^2", "conductivity": "k", "source": 4}
    base = solved(problem | {"parameters": {"k": 2, "a": 0.93}}, tolerance=1e-3)

    def exact(k, a):
        return (a**2 - PLANE.square().sum(1)) / k

    assert_derivatives(base, lambda u: u(PLANE), exact, 5e-3, monkeypatch)


def test_a_fractional_order_on_the_disc(monkeypatch):
    problem = DISC | {"operator": {"fractional": "a"}, "exterior": 0, "source": 1}
    base = solved(problem | {"parameters": {"a": 0.6}}, tolerance=3e-3)

    def exact(a):
        return (1 - PLANE.square().sum(1)) ** a / (4**a * (2 * (1 + a).lgamma()).exp())

    assert_derivatives(base, lambda u: u(PLANE), exact, 1e-2, monkeypatch)


def test_modes_on_the_grid_keep_their_signs(monkeypatch):
    problem = ROD | {"inside": "x < a", "modes": 2, "parameters": {"a": 0.8}}

    def exact(a):
        waves = X.new_tensor([1, 2]) * math.pi / a
        return torch.cat([waves**2 / 100, sign * (2 / a).sqrt() * (waves[1] * X).sin()])

    def read(u):
        return torch.cat([X.new_tensor(u.eigenvalues / 100), u.mode(2)(X)])

    base = solved(problem, tolerance=1e-4)
    sign = float(base.solution.mode(2)(X[0]).sign())
    assert_derivatives(base, read, exact, 1e-2, monkeypatch)


def test_a_rate_on_a_torus(monkeypatch):
    problem = {
        "parameters": {"g": 0.7},
        "domain": [[[0, 1], [0, 1]]],
        "periodic": ["x", "y"],
        "operator": {"laplacian": 1},
        "source": "g * u * (1 - u)",
        "initial": 0.2,
        "time": 1,
    }

    def exact(g):
        return 1 / (1 + 4 * (-g * T).exp())

    base = solved(problem, tolerance=1e-5)
    assert base.run.plan.is_on_grid
    assert_derivatives(base, lambda u: values_at(u, PLANE, T), exact, 1e-4, monkeypatch)


def test_a_solve_is_accurate_from_the_first_observation():
    x, t = torch.linspace(0, 0.02, 200, dtype=torch.float64), 1e-5
    observations = np.array([[0.5, 0, 1], [0.01, t, 0.9], [0.5, 1, 0]])
    problem = ROD | {"conductivity": "k", "initial": 1, "time": 1, "observations": observations}
    u = solved(problem | {"parameters": {"k": {"start": 1}}}, tolerance=1e-5).solution
    errors = u(x, t) - (x / math.sqrt(4 * t)).erf()
    assert math.sqrt(2 * 0.02 * errors.square().mean()) < 1e-5


@pytest.mark.parametrize("inside", [{}, {"inside": "x < 0.9"}])
def test_rows_have_the_values_of_their_own_times(inside):
    rising = {"boundary": [{"dirichlet": "x + t^2"}], "initial": 3, "time": [1, 2]}
    u = solved(
        ROD | rising | inside | {"parameters": {"k": 1}, "conductivity": "k"}, tolerance=1e-2
    )
    u = u.solution
    times = torch.cat([1 + T, T.new_tensor(u.times)])
    x = X.repeat(len(times))[: len(times), None]
    expected = torch.stack([u(point, float(t)) for point, t in zip(x, times, strict=True)])
    torch.testing.assert_close(values_at(u, x, times), expected, rtol=0, atol=1e-12)
    with pytest.raises(InputError, match="outside the span"):
        values_at(u, x, times + 0.1)
