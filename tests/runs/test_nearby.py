"""Derivatives in the parameters, from solves on the same elements, against closed forms."""

import math

import numpy as np
import pytest
import torch

from ndtnn.clock import Deadline, OutOfTimeError
from ndtnn.errors import InputError
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.data import Samples
from ndtnn.problem.description import read_case
from ndtnn.problem.sameness import is_same
from ndtnn.runs.differences import STEP, Sample, slope
from ndtnn.runs.nearby import solve_at

X = torch.linspace(0.05, 0.9, 12, dtype=torch.float64)
ROD = {"domain": [[[0, 1]]], "delta": 0, "boundary": [{"dirichlet": 0}]}


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def solved(problem, parameters, **settings):
    checked = read_settings({"parameters": parameters, **settings}, Settings)
    return solve_at(plan_for(read_case(problem, None, **checked.entries), checked), {})


def at_points(u):
    return u(X[:, None])


def assert_derivatives(found, exact, accuracy=1e-4):
    exact = torch.stack(exact, 1)
    errors, sizes = (found.values - exact).norm(dim=0), exact.norm(dim=0)
    assert (errors <= accuracy * sizes).all()
    assert (errors <= 3 * found.errors + 1e-9 * sizes).all()
    assert (found.errors <= 2 * accuracy * sizes).all()


@pytest.mark.parametrize(
    ("function", "derivative"),
    [
        (lambda p: 1 / (1 + p), -1),
        (lambda p: 1 + 1e-9 * p, 1e-9),
        (lambda p: 1 + math.tanh(1e7 * p), 1e7),
        (lambda p: 1e3 + math.tanh(1e4 * p), 1e4),
        (lambda p: math.sin(p), 1),
        (lambda p: 1 + math.sqrt(p) ** 2 + p**2, 1),
    ],
)
def test_a_step_is_found_from_the_effect(function, derivative):
    noise = np.random.default_rng(0)

    def sample(offset):
        try:
            value = function(offset) * (1 + 1e-10 * noise.normal())
        except ValueError:
            raise InputError("refused") from None
        return Sample(torch.tensor([value], dtype=torch.float64), 1e-10)

    found = slope(sample, sample(0.0), STEP, 1e-4)
    assert float(found.values) == pytest.approx(derivative, rel=1e-4, abs=0)
    assert found.relative_error <= 1e-4


def test_a_kink_has_a_large_error():
    def sample(offset):
        return Sample(torch.tensor([1 + max(offset, 0)], dtype=torch.float64), 1e-10)

    assert slope(sample, sample(0.0), STEP, 1e-4).error > 1e-2


def test_a_coefficient_an_end_a_jump_and_an_absent_term():
    problem = ROD | {"domain": [[[0, "l"]]], "conductivity": "k", "source": "(x < a) + c*cos(40*x)"}
    base = solved(problem, {"k": {"start": 2, "range": [2, 3]}, "l": 1, "a": 0.4, "c": 0})
    a, beyond = 0.4, (X - 0.4).clamp_min(0)
    u = ((a - a**2 / 2) * X - X**2 / 2 + beyond**2 / 2) / 2
    wave = ((40 * X).cos() - 1 + X * (1 - math.cos(40))) / 3200
    exact = [-u / 2, a**2 * X / 4, ((1 - a) * X - beyond) / 2]
    assert_derivatives(base.derivatives(at_points, ["k", "l", "a"]), exact)
    assert not base._solves  # The elements have followed.
    assert_derivatives(base.derivatives(at_points, ["c"], accuracy=1e-2), [wave], 1e-2)
    assert base.plan_at({"k": 2.1}).loads[0].fit is base.run.loads[0].fit
    assert base.plan_at({"a": 0.41}).loads[0].fit is not base.run.loads[0].fit
    moved = base.moved({"a": 0.402})
    assert moved.flux(1) == pytest.approx(0.402)
    assert moved.parameters["a"] == 0.402
    with pytest.raises(OutOfTimeError):
        base.moved({"k": 2.2}, Deadline.after(0))


def test_a_known_step_needs_one_replay():
    first = solved(ROD | {"conductivity": "k", "source": 1}, {"k": 2})
    first.derivatives(at_points, ["k"], accuracy=1e-2)
    second = solve_at(first.run.plan, {"k": 2.2}, start=first)
    found = second.derivatives(at_points, ["k"], accuracy=1e-2)
    assert_derivatives(found, [-X * (1 - X) / 2 / 2.2**2], 1e-2)
    assert len(second._replays) == 1


def test_the_upper_branch_of_bratu_s_problem():
    def exact(theta):
        u = -2 * (((X - 0.5) * theta / 2).cosh() / math.cosh(theta / 4)).log()
        return theta**2 / 2 / math.cosh(theta / 4) ** 2, u

    problem = ROD | {"source": "k * exp(u)", "initial": "8 * x * (1 - x)"}
    (low, below), (high, above) = exact(7 - 1e-5), exact(7 + 1e-5)
    found = solved(problem, {"k": exact(7)[0]}).derivatives(at_points, ["k"])
    assert_derivatives(found, [(above - below) / (high - low)])


def test_a_fractional_order():
    def exact(s):
        return (1 - X**2) ** s / math.gamma(1 + 2 * s)

    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": "s"}, "exterior": 0, "source": 1}
    found = solved(problem, {"s": 0.8}).derivatives(at_points, ["s"])
    assert_derivatives(found, [(exact(0.8 + 1e-6) - exact(0.8 - 1e-6)) / 2e-6])


def test_a_train_with_a_cross_approximation():
    """The solution is sin(πx) sin(πy) / exp(c)."""
    points = torch.stack([X, X.flip(0) ** 2], 1)
    source = (
        "exp(x*y) * pi * (2*pi*sin(pi*x)*sin(pi*y) - y*cos(pi*x)*sin(pi*y) - x*sin(pi*x)*cos(pi*y))"
    )
    problem = ROD | {"domain": [[[0, 1], [0, 1]]], "conductivity": "exp(c + x*y)", "source": source}
    found = solved(problem, {"c": 0.5}).derivatives(lambda u: u(points), ["c"])
    assert_derivatives(found, [-(math.pi * points).sin().prod(1) / math.exp(0.5)])


def test_modes_keep_their_signs_and_clusters():
    """On a square the second and third modes tie, and a longer side splits them."""
    points = torch.stack([X, X.flip(0) ** 2], 1)
    base = solved(ROD | {"domain": [[[0, 1], [0, "l"]]], "modes": 3}, {"l": 1})

    def sums(u):
        first, *pair = u.eigenvalues
        return X.new_tensor([first, sum(pair)])

    assert_derivatives(base.derivatives(sums, ["l"]), [-(math.pi**2) * X.new_tensor([2, 10])])
    moved = base.moved({"l": 1.001})
    for k in (1, 2, 3):
        assert torch.allclose(moved.mode(k)(points), base.solution.mode(k)(points), atol=0.03)


def test_tables_are_compared_by_value():
    table = Samples("t", np.zeros((3, 1)), np.arange(3.0))
    assert is_same(table, Samples("t", np.zeros((3, 1)), np.arange(3.0)))
    assert not is_same(table, Samples("t", np.zeros((3, 1)), np.ones(3)))
