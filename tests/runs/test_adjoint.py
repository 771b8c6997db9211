"""Gradients from the adjoint and from the modes, against closed forms, at default tolerances."""

import math
from math import exp, pi, sin

import pytest
import torch

from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.gradients import adjoint
from ndtnn.runs.gradients.adjoint import eigenvalue_gradient, gradient
from ndtnn.runs.gradients.forms import Functional
from ndtnn.runs.nearby import Solved, solve_at

LINE, SQUARE = [[[0, 1]]], [[[0, 1]] * 2]
ROD = {"domain": LINE, "delta": 0, "boundary": [{"dirichlet": 0}]}
DISC = ROD | {"domain": [[[-1, 1]] * 2], "inside": "x^2 + y^2 < 1"}


@pytest.fixture(autouse=True)
def _no_grad():
    with torch.no_grad():
        yield


def solved(problem, values, **settings):
    checked = read_settings({"parameters": values, **settings}, Settings)
    return solve_at(plan_for(read_case(problem, checked.dim, **checked.entries), checked), {})


def at(*points, integral=0.0):
    points = torch.tensor(points, dtype=torch.float64)
    return Functional(points, torch.ones_like(points[:, 0]), integral)


def slopes(function, values, step=1e-5):
    def change(name):
        above, below = (function(**values | {name: values[name] + h}) for h in (step, -step))
        return (above - below) / (2 * step)

    return {name: change(name) for name in values}


def check(problem, values, functional, exact, declined=(), rel=1e-4, **settings):
    found = gradient(solved(problem, values, **settings), functional, list(values))
    expected = {k: v for k, v in slopes(exact, values).items() if k not in declined}
    assert found == pytest.approx(expected, rel=rel, abs=1e-8)


def test_coefficients_boundary_values_and_the_length_of_a_rod():
    rules = [{"where": "x = 0", "dirichlet": "g"}, {"neumann": "h"}]
    rod = {"domain": [[[0, "l"]]], "delta": 0, "conductivity": "k", "source": "q"}

    def exact(k, q, g, h, **length):
        end = length["l"]
        at_a_point = g + (0.3 * h + q * (0.3 * end - 0.045)) / k
        return at_a_point + 2 * (g * end + (h * end**2 / 2 + q * end**3 / 3) / k)

    values = {"k": 0.02, "q": 3.0, "g": 0.0, "h": 1e-9, "l": 1.5}
    check(rod | {"boundary": rules}, values, at([0.3], integral=2), exact)


def test_a_fractional_order(monkeypatch):
    monkeypatch.setattr(adjoint, "FEW", 0)
    problem = {"domain": LINE, "periodic": "all", "operator": {"fractional": "s"}, "reaction": "c"}
    check(
        problem | {"source": "sin(2*pi*x)"},
        {"s": 0.6, "c": 3.0},
        at([1.2]),
        lambda s, c: sin(0.4 * pi) / ((2 * pi) ** (2 * s) + c),
    )


def test_a_moving_interface_is_declined_and_a_layer_of_no_contrast_is_not():
    rules = [{"where": "x = 0", "dirichlet": 0}, {"neumann": 1}]
    check(
        ROD | {"conductivity": "1 + a*(x < m) + b*(x > 0.83)", "boundary": rules},
        {"a": 2.0, "m": 0.5, "b": 0.0},
        at([0.9]),
        lambda a, m, b: m / (1 + a) + 0.83 - m + 0.07 / (1 + b),
        declined=["m"],
    )


def test_a_drift_is_transposed():
    check(
        {"domain": LINE, "operator": [{"laplacian": "nu"}, {"advection": ["b"]}]}
        | {"source": 1, "exterior": 0},
        {"nu": 0.2, "b": 1.0},
        at([0.7]),
        lambda nu, b: (0.7 - math.expm1(0.7 * b / nu) / math.expm1(b / nu)) / b,
    )


def test_a_free_level_and_a_density():
    check(
        ROD | {"conductivity": "k", "source": "q*cos(pi*x)", "boundary": [{"neumann": 0}]},
        {"k": 0.5, "q": 2.0},
        at([0.2], integral=5),
        lambda k, q: q * math.cos(0.2 * pi) / (k * pi**2),
    )
    operator = [{"laplacian": "nu"}, {"transport": ["-b"]}]
    check(
        {"domain": LINE, "operator": operator, "exterior": "insulated"},
        {"nu": 0.5, "b": 1.0},
        at([0.2]),
        lambda nu, b: b / nu * exp(-0.2 * b / nu) / -math.expm1(-b / nu),
    )


def test_sources_in_u_on_a_face_and_through_an_integral():
    """u = c x + m (x − x²/2), whose m is a ∫x u, and whose c is h − u(1)²."""
    rules = [{"where": "x = 0", "dirichlet": 0}, {"neumann": "h - u^2"}]

    def exact(a, h):
        share = a / 3 / (1 - 5 * a / 24)
        end = 1 + share / 2
        return (math.sqrt(1 + 4 * h * end**2) - 1) / (2 * end**2) * (0.5 + 0.375 * share)

    problem = ROD | {"source": "a*integral(x*u)", "boundary": rules}
    check(problem, {"a": 1.0, "h": 2.0}, at([0.5]), exact)


def test_the_papers_model_against_differences_of_tight_solves():
    rules = [{"where": "x = 0", "dirichlet": "g"}, {"neumann": 1}]
    problem = {"domain": LINE, "delta": "w", "conductivity": "1 + a*(1 + x)", "reaction": "c*x"}
    problem |= {"source": "q*x", "boundary": rules}
    values, functional = {"w": 0.1, "a": 0.0, "c": 2.0, "q": 1.0, "g": 3.0}, at([0.4], [1.0])
    check(
        problem,
        values,
        functional,
        lambda **own: functional(solved(problem, own, tolerance=1e-11).solution),
    )


def test_a_series_is_read_once_and_may_start_at_zero(monkeypatch):
    values, plans = {f"c{j}": 0.0 for j in range(1, 13)}, []
    source = "+".join(f"c{j}*sin({j}*pi*x)*sin(pi*y)" for j in range(1, 13))
    plan_at = Solved.plan_at
    monkeypatch.setattr(Solved, "plan_at", lambda *given: plans.append(0) or plan_at(*given))

    def exact(**c):
        return sum(c[f"c{j}"] * sin(0.37 * j * pi) / (j * j + 1) / pi**2 for j in range(1, 13))

    check(ROD | {"domain": SQUARE, "source": source}, values, at([0.37, 0.5]), exact)
    assert len(plans) == 1


def test_a_point_in_many_dimensions():
    point = [0.3, 0.4, 0.5, 0.6]
    problem = ROD | {"domain": [[[0, 1]] * 4], "conductivity": "k", "reaction": "c"}
    check(
        problem | {"source": "prod(sin(pi*x[i]))"},
        {"k": 2.0, "c": 3.0},
        at(point),
        lambda k, c: math.prod(sin(pi * x) for x in point) / (4 * k * pi**2 + c),
    )


def test_on_a_grid_a_moving_boundary_is_declined():
    check(
        DISC | {"inside": "x^2 + y^2 < r^2", "conductivity": "k", "source": 1},
        {"k": 2.0, "r": 0.9},
        at([0.3, 0.1], integral=1),
        lambda k, r: (r * r - 0.1 + pi * r**4 / 2) / (4 * k),
        declined=["r"],
        rel=2e-3,
        tolerance=2e-2,
    )


def test_eigenvalues_and_their_clusters():
    problem = ROD | {"domain": [[[0, "l"], [0, 1]]], "conductivity": "k", "modes": 4}
    values = {"l": 1.0, "k": 2.0}
    found = solved(problem, values)

    def of(*weights):
        return eigenvalue_gradient(found, weights, list(values))

    assert of(1, 0, 0, 0) == pytest.approx({"l": -4 * pi**2, "k": 2 * pi**2}, rel=1e-4)
    assert of(0, 1, 1, 0) == pytest.approx({"l": -20 * pi**2, "k": 10 * pi**2}, rel=1e-4)
    assert of(0, 1, 0, 0) == pytest.approx({"k": 5 * pi**2}, rel=1e-4)  # The length splits them.
    assert of(0, 0, 0, 1) == {}
