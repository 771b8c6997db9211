"""Sources that depend on u in trains and their sums, against solutions that are not radial."""

import copy

import numpy as np
import pytest
from dense import relative
from support import prepared

import ndtnn

HEAT = {"operator": {"laplacian": 1}}
PLANE = "(1 + x1 + 2*x2 + x3/2 + x4)"
SLOPES = np.array([1, 2, 0.5, 1])


def points(dim, is_l=False):
    x = np.random.default_rng(0).random((1000, dim))
    return x[(x[:, :2] < 0.5).any(1)] if is_l else x


def l_prism(dim):
    return [box + [[0, 1]] * (dim - 2) for box in ([[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]])]


def assert_is_right(u, found, exact, tolerance):
    assert relative(found, exact) < min(tolerance, 3 * u.metrics["error_estimate"])


def test_a_lift_and_faces_whose_fluxes_depend_on_u_and_x():
    rules = [
        {"where": "x2 = 1", "neumann": "-2 * u^2"},
        {"where": "x4 = 1", "neumann": f"-u / {PLANE}"},
        {"dirichlet": f"1 / {PLANE}"},
    ]
    problem = HEAT | {"dim": 4, "source": f"-12.5 * u^2 / {PLANE}", "boundary": rules}
    u, x = ndtnn.solve(problem, tolerance=1e-3), points(4)
    assert_is_right(u, u(x), 1 / (1 + x @ SLOPES), 1e-3)


def test_nonlocal_forms_tie_the_first_axis_to_the_last():
    wave, damping = "cos(2*pi*(x1 + x5))", np.exp(-4 * np.pi**2 * 0.1**2)
    given = f"8*pi^2*{wave} + 10 * (2 + {wave}) * (2 + {damping}*{wave}) + 3 * 4.5"
    source = f"{given} - 10 * u * smooth(u, 0.1) - 3 * integral(u^2)"
    problem = HEAT | {"dim": 5, "periodic": "all", "source": source, "initial": 2}
    u, x = ndtnn.solve(problem, tolerance=1e-4), points(5)
    assert_is_right(u, u(x), 2 + np.cos(2 * np.pi * (x[:, 0] + x[:, 4])), 1e-4)


def test_a_prism_in_the_papers_model_has_the_solution_of_its_section():
    rules = [
        {"where": "x2 = 1", "dirichlet": 1},
        {"where": "x1 = 1", "neumann": "0.5^4 - u^4"},
        {"neumann": 0},
    ]
    problem, x = {"delta": 0.15, "source": "20 / (1 + u^2)", "boundary": rules}, points(4, True)
    u = ndtnn.solve(problem | {"domain": l_prism(4)}, tolerance=1e-3)
    section = ndtnn.solve(problem | {"domain": l_prism(2)}, tolerance=1e-5)  # By full tensors.
    assert_is_right(u, u(x), section(x[:, :2]), 1e-3)


def test_a_sum_of_trains():
    mode, x = "sin(2*pi*x1) * sin(2*pi*x2) * sin(pi*x3) * sin(pi*x4)", points(4, True)
    source = f"10*pi^2 * {mode} + 100 * ({mode})^3 - 100 * u^3"
    u = ndtnn.solve(HEAT | {"domain": l_prism(4), "exterior": 0, "source": source}, tolerance=1e-2)
    assert_is_right(u, u(x), np.sin(np.pi * x * [2, 2, 1, 1]).prod(1), 1e-3)


def test_a_wave_along_a_diagonal_of_sixteen_axes_is_that_on_a_line():
    def solved(dim, diffusivity, phase, tolerance):
        problem = {"dim": dim, "periodic": "all", "operator": {"laplacian": diffusivity}}
        problem |= {"source": "4 * u * (1 - u)", "initial": f"0.4 + 0.3 * cos(2*pi*({phase}))"}
        return ndtnn.solve(problem | {"time": 0.2}, tolerance=tolerance)

    u, line, x = solved(16, 0.01, "x1 + x7 + x16", 3e-3), solved(1, 0.03, "x1", 1e-6), points(16)
    exact = line(x[:, [0, 6, 15]].sum(1, keepdims=True) % 1, t=0.2)
    assert_is_right(u, u(x, t=0.2), exact, 3e-3)


def test_a_restored_train_keeps_its_pivots():
    problem = HEAT | {"dim": 4, "exterior": 0, "source": "100 - 30 * x1 * u^3"}
    plan, b = prepared(problem, tolerance=1e-2)
    first, second = (plan.refiner(b, 1e-2) for _ in range(2))
    first.step()
    second.restore(copy.deepcopy(first.state()))
    first.step()
    second.step()
    assert first.function().distance(second.function()) < 1e-11 * first.function().norm()


def test_a_source_with_no_value_at_the_guess_is_reported():
    with pytest.raises(ndtnn.InputError, match="no finite value at u = 0"):
        ndtnn.solve(HEAT | {"dim": 4, "exterior": 0, "source": "log(u - 1)"}, tolerance=1e-2)
