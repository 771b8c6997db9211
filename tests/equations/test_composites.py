"""Materials that are hard on the fits and the solvers: layers, tables, discs and high contrasts."""

import re
from itertools import pairwise

import numpy as np
import pytest
from dense import SQUARE, SQUARE_FACES, comb, points_in, relative
from dense_materials import Material, Rule, constant
from support import metrics_of, prepared, train

import ndtnn
from ndtnn.linalg.pencil import Pencil
from ndtnn.surrogates.pixels import PIXELS

ACROSS = [{"where": "x = 0", "dirichlet": 1}, {"where": "x = 1", "dirichlet": 0}, "neumann"]
ENDS = [Rule("dirichlet", [[[x, x]]], constant(1 - x)) for x in (0, 1)]
SIDES = [Rule("dirichlet", [SQUARE_FACES[x][0]], constant(1 - x)) for x in (0, 1)]


def solve(dim, conductivity, delta, **settings):
    problem = {"dim": dim, "conductivity": conductivity, "boundary": ACROSS}
    return ndtnn.solve(problem, delta, **{"model": "tensor_train"} | settings)


def layers(ends, values, delta):
    def conductivity(p):
        return np.take(values, np.searchsorted(ends[1:-1], p[:, 0]))

    boxes = [[[low, high]] for low, high in pairwise(ends)]
    return Material(boxes, delta, ENDS, conductivity=conductivity, density=500)


def disc(p):
    return 1 + 9.0 * (((p - 0.5) ** 2).sum(1) < 0.09)


def test_a_python_function_with_six_layers():
    dense = layers(np.linspace(0, 1, 7) ** 1.1, [1.0, 50.0] * 3, 0.05)
    u, x = solve(1, dense.conductivity, 0.05), points_in(dense.boxes)
    assert relative(u(x), dense.solution(x)) < 2e-6


def test_more_layers_than_other_data_may_have_jumps():
    problem = {"dim": 1, "conductivity": "1 + 99 * (sin(80*pi*x) > 0)", "boundary": ACROSS}
    equation = prepared(problem, delta=0.001)[0].equation
    assert equation.layers.interfaces[0] == pytest.approx(np.arange(1, 80) / 80, abs=1e-9)
    assert equation.scales.fit_error < 1e-8


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_that_names_a_jump_twice(order):
    rows = np.array([[0, 1], [0.3, 1], [0.3, 1e4], [0.55, 1e4], [0.55, 2], [1, 2]])[::order]
    dense = layers([0, 0.3, 0.55, 1], [1, 1e4, 2], 0.05)
    u, x = solve(1, {"samples": rows}, 0.05), points_in(dense.boxes)
    assert relative(u(x), dense.solution(x)) < 2e-6


def test_in_rows_of_no_order_such_a_jump_is_in_doubt():
    rows = [[0.3, 50], [1, 50], [0, 1], [0.3, 1], [0.6, 50]]
    with pytest.warns(ndtnn.AccuracyWarning):
        assert solve(1, {"samples": rows}, 0.05).metrics["error_estimate"] > 0.01


def test_a_grid_of_values_jumps_between_its_rows():
    """The solution does not depend on y, so that on a line serves."""
    grid = np.stack(np.meshgrid(np.linspace(0, 1, 21), np.linspace(0, 1, 5)), -1).reshape(-1, 2)
    with pytest.warns(ndtnn.AccuracyWarning):
        u = solve(2, {"samples": np.c_[grid, 1 + 99 * (grid[:, 0] > 0.31)]}, 0.05)
    x = points_in(SQUARE)
    midway, at_a_row = (layers([0, it, 1], [1, 100], 0.05) for it in (0.325, 0.35))
    assert relative(u(x), midway.solution(x[:, :1])) < 1e-3
    assert 0.5 < u.metrics["error_estimate"] / relative(u(x), at_a_row.solution(x[:, :1])) < 2


@pytest.mark.parametrize("form", ["function", "scattered"])
def test_a_disc_is_solved_roughly_and_says_so(form, monkeypatch):
    monkeypatch.setitem(PIXELS, 2, 24)
    rows = np.random.default_rng(0).random((800, 2))
    given = disc if form == "function" else {"samples": np.c_[rows, disc(rows)]}
    with pytest.warns(ndtnn.AccuracyWarning, match="poorly fitted|was missed"):
        u = solve(2, given, 0.15, tolerance=1e-2, surrogate={"rank": 4})
    dense = Material(SQUARE, 0.15, SIDES, conductivity=disc, density=40)
    assert relative(u(dense.nodes), dense.values) < 0.02 < u.metrics["error_estimate"] < 0.3
    assert u.metrics["flux_2"] == pytest.approx(dense.fluxes()[1], rel=0.03)


def test_a_fit_that_turns_negative_is_refused():
    rows = np.random.default_rng(0).random((200, 4))
    table = {"samples": np.c_[rows, 1 + 999 * (rows.sum(1) > 2)]}
    with pytest.raises(ndtnn.InputError, match=r"conductivity.*too rough to fit.*smooth it"):
        solve(4, table, 0.1, surrogate={"rank": 3})


def test_the_corners_of_a_good_conductor_cost_few_iterations(monkeypatch):
    calls, precondition = [], Pencil.precondition
    monkeypatch.setattr(Pencil, "precondition", lambda *it: calls.append(1) or precondition(*it))
    u = solve(2, "1 + 9999 * (0.3 < x < 0.7) * (y > 0.6)", 0.02, model="auto", tolerance=1e-4)
    x = points_in(SQUARE)
    assert u.metrics["steps"] == 1
    assert 0 < len(calls) < 80
    assert u(x) + u(np.c_[1 - x[:, 0], x[:, 1]]) == pytest.approx(1, abs=1e-3)


def test_fluxes_balance_beside_a_high_level():
    rule = {"robin": 1e4, "ambient": 300}
    problem = {"dim": 1, "source": "x", "reaction": 1e-3, "boundary": rule}
    rules = [Rule("robin", [[[0, 0]], [[1, 1]]], constant(300), constant(1e4))]
    dense = Material(
        [[[0, 1]]], 0.05, rules, lambda p: p[:, 0], reaction=constant(1e-3), density=300
    )
    u = ndtnn.solve(problem, 0.05, model="tnn", tolerance=1e-3)
    assert u.metrics["flux_1"] == pytest.approx(dense.fluxes()[0], rel=1e-4)


def test_a_jump_in_line_with_the_end_of_another_box():
    problem = {"domain": [[[0, 1], [0, 0.3]], [[0, 0.5], [0.7, 1]]], "boundary": "dirichlet"}
    plan = prepared(problem | {"conductivity": "1 + 9 * (x > 0.5)"}, delta=0.01)[0]
    assert len(plan.equation.cells) == 3


def test_whole_faces_leave_the_elements_uncut():
    equation = prepared({"domain": comb(3), "boundary": "dirichlet"})[0].equation
    assert equation.layers.stretches(0, [(0.0, 1.0)]) == [(0.0, 1.0)]


def test_the_terminal_shows_each_rules_flux(tmp_path, capsys, no_wandb, no_pictures):
    problem = tmp_path / "rod.yaml"
    problem.write_text("dim: 1\nsource: 2\nboundary: [{where: x = 0, robin: 3}, {neumann: 0}]")
    assert train(f"problem_file='{problem}'", f"hydra.run.dir='{tmp_path / 'run'}'") == 0
    shown = dict(re.findall(r"(flux_\d) +(\S+)", capsys.readouterr().out))
    assert float(shown["flux_1"]) == pytest.approx(2, rel=0.05)
    assert float(shown["flux_2"]) == metrics_of(tmp_path / "run")["flux_2"] == 0
