"""Remainders, Python functions by their parameters' names, and hints for unknown keys."""

import math
from functools import partial, wraps

import numpy as np
import pytest
import torch
from support import CPU, solve_and_listen

import ndtnn
from ndtnn import InputError
from ndtnn.problem.description import read_case
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.parser import parse
from ndtnn.problem.formula.places import find_places

ROD = {"dim": 1, "boundary": "neumann", "initial": 0, "time": 1}


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("x % 49", lambda x: x % 49),
        ("-x % 3 + x % -0.7", lambda x: -x % 3 + x % -0.7),
        ("1 + 2 * x % 5 * 3", lambda x: 1 + 2 * x % 5 * 3),
        ("mod(x^2, 7) % 2", lambda x: np.mod(x**2, 7) % 2),
        ("mod(100.3, 1 + x^2)", lambda x: np.mod(100.3, 1 + x**2)),
        ("floor(x) % 7 < 5", lambda x: np.floor(x) % 7 < 5),
        ("floor(x) % 3 == 1", lambda x: np.floor(x) % 3 == 1),
        ("x * (-7 % 3)", lambda x: 2 * x),
    ],
)
def test_remainders_are_numpys(formula, expected):
    x = np.arange(-100, 100, 0.25)
    values = evaluate(parse(formula, 1), torch.from_numpy(x)[:, None])
    np.testing.assert_allclose(values, expected(x), atol=1e-12)


@pytest.mark.parametrize("formula", ["x % 0.7 < 1e-6", "mod(x, -0.7) < 1e-6 - 0.7"])
def test_every_pulse_of_a_remainder_is_found(formula):
    places = find_places(parse(formula, 1), (0.1, 700.1), CPU)
    starts = 0.7 * np.arange(1, 1001)
    edges = np.concatenate([starts, starts + 1e-6])
    assert not places.caveat
    assert np.abs(places.breaks.numpy() - edges[:, None]).min(1).max() < 1e-11


def test_a_wall_under_a_square_wave():
    """By the series in cos((n + ½)πx), the local solution is 0.6176."""
    rules = [{"where": "x = 0", "neumann": 0}, {"where": "x = 1", "dirichlet": "t % 10 >= 5"}]
    problem = ROD | {"reaction": 1, "time": 25.5, "delta": 0.0005, "boundary": rules}
    assert ndtnn.solve(problem, tolerance=1e-3)([0.5]) == pytest.approx(0.6176, abs=5e-4)


def by_position_only(function):
    return wraps(function)(lambda *arguments: function(*arguments))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x[:, 0], 0.25),
        (lambda x, s: x[:, 0] + s, 3.25),
        (lambda t: t, 3),
        (lambda time: math.sqrt(3 * time), 3),
        (lambda t, rate=2: rate * t, 6),
        (lambda t, p: p[:, 0] - t, -2.75),
        (lambda x, *, time: x[:, 0] - time, -2.75),
        (lambda x, size=2, t=0: size * x[:, 0] - t, -2.5),
        (lambda x, u=np.sqrt: u(x[:, 0]), 0.5),
        (partial(lambda x, t: x[:, 0] + t, t=1), 1.25),
        (wraps(lambda x, y: 0)(lambda points: 2 * points[:, 0]), 0.5),
        (by_position_only(lambda t, x: x[:, 0] - t), -2.75),
    ],
)
def test_a_function_is_read_by_its_parameters_names(function, expected):
    source = read_case(ROD | {"source": function}).source
    points = torch.tensor([[0.25, 3]] * 20, dtype=torch.float64)[:, : 1 + source.is_timed(1)]
    assert source(points, torch.zeros(20)).tolist() == pytest.approx([expected] * 20)


def test_a_time_with_a_default_keeps_it_where_there_is_no_time():
    case = read_case(ROD | {"initial": lambda x, t=2: t * x[:, 0]})
    assert case.evolving.initial(torch.ones(1, 1).double(), torch.zeros(1)) == 2


def test_a_wall_that_follows_a_function_of_time_alone():
    """A ramp of 8 a second lags by 4 at the insulated end."""
    rules = [{"where": "x = 1", "dirichlet": lambda t: 20 + 8 * t}, {"neumann": 0}]
    problem = ROD | {"initial": 20, "time": 10, "delta": 0.0005, "boundary": rules}
    assert ndtnn.solve(problem, tolerance=1e-4)([0.0]) == pytest.approx(96, abs=0.02)


def test_a_function_of_time_alone_is_a_uniform_exterior():
    problem = {"dim": 1, "operator": {"laplacian": 1}, "initial": 1, "time": [1, 2]}
    u, heard = solve_and_listen(problem | {"exterior": lambda t: t**2, "source": lambda t: 2 * t})
    assert not heard
    assert u([0.3], t=1.5) == pytest.approx(2.25, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"conductivity": lambda u, x: u}, "conductivity.*u, the solution, which may stand only"),
        ({"source": "2 * time"}, "the time is written t"),
        ({"source": "x % 1 == 0"}, "would depend on rounding"),
        ({"dim": 2, "source": lambda x, y: x * y}, r"coordinates in one \(N, 2\) array"),
        ({"reaction": lambda t: t}, r"reaction: the function takes \(t\).*may depend on t"),
        ({"source": lambda t: t, "time": None, "initial": None}, "a problem with 'time'"),
        ({"potential": 1}, "did you mean 'reaction'"),
        ({"potental": 1}, "did you mean 'reaction'"),
        ({"Thermal Conductivity": 1}, "did you mean 'conductivity'"),
        ({"diffusion_coefficient": 1}, "did you mean 'conductivity'"),
        ({"initial_condition": 1}, "did you mean 'initial'"),
        ({"initial_time": 1}, "did you mean 'time'"),
        ({"exact_solution": 1}, "did you mean 'exact'"),
        ({"bcs": 1}, "did you mean 'boundary'"),
        ({"DirichletBC": 1}, "a rule of 'boundary'"),
        ({"dt": 1}, "steps are chosen for you"),
        ({"tolerance": 1}, "on the command line"),
        ({"convection": 1}, "drift is a part of"),
        ({"heat_capacity": 1}, "did you mean 'capacity'"),
        ({"colour": 1}, "choose from domain"),
        ({"boundary": {"convection": 1}}, "did you mean 'robin'"),
        ({"boundary": {"heat flux": 1}}, "did you mean 'neumann'"),
        ({"boundary": {"radiation": 1}}, "write u in a flux"),
        ({"operator": {"fractional": 0.5}}, "boundary.*'fractional' part"),
        ({"operator": {"velocity": 1}, "boundary": None}, "drift is a part of"),
        ({"operator": {"diffusion": 1}, "boundary": None}, "did you mean 'laplacian'"),
    ],
)
def test_refusal(changes, message):
    with pytest.raises(InputError, match=message):
        read_case(ROD | changes)


def test_a_setting_is_hinted_at_by_its_meaning():
    with pytest.raises(InputError, match="'rtol'; did you mean 'tolerance'"):
        ndtnn.solve(ROD, rtol=1e-3)
