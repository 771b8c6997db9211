"""Whole solves, against dense solves and against what must not change their answer."""

import numpy as np
import pytest
import torch
from dense import LSHAPE, SHAPES, Dense, mixed_case, points_in, relative

import ndtnn

ADAM = {"name": "adam_lbfgs", "adam_steps": 300, "lbfgs_steps": 3}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, 5e-5),
        ({"model": {"features": "polynomial"}}, 5e-5),
        ({"model": {"depth": 2}}, 5e-5),
        ({"surrogate": {"name": "tnn", "samples": 1000}}, 5e-5),
        ({"quadrature": {"subintervals": 30, "points": 4}}, 5e-5),
        ({"model": "tensor_train"}, 2e-6),
        ({"model": {"name": "tensor_train", "features": "sine"}, "tolerance": 1e-5}, 2e-5),
        ({"optimizer": ADAM}, 3e-3),
        ({"optimizer": ADAM, "model": "tensor_train"}, 3e-3),
    ],
    ids=str,
)
def test_solution_agrees_with_a_dense_solve(shape, settings, limit):
    problem, dense = mixed_case(shape)
    u, x = ndtnn.solve(problem, dense.delta, **settings), points_in(dense.boxes, 500)
    assert relative(u(x), dense.solve()(x)) < limit
    assert u.metrics["energy"] == pytest.approx(dense.energy(u), rel=1e-5)


def test_three_dimensions_against_a_dense_solve():
    cube = [[0, 1]] * 3
    faces = [
        [[end] * 2 if i == axis else [0, 1] for i in range(3)]
        for axis in range(3)
        for end in (0, 1)
    ]

    def exact(p):
        return np.exp((p * np.roll(p, 1, 1)).mean(1))

    def source(p):
        return -exact(p) * (((p.sum(1, keepdims=True) - p) / 3) ** 2).sum(1)

    dense = Dense([cube], 0.3, 0, source, [(face, exact) for face in faces], [], density=13)
    x = points_in([cube])
    assert (
        relative(ndtnn.solve("dirichlet_nontensor", 0.3, model="tensor_train")(x), dense.solve()(x))
        < 3e-6
    )


def test_the_gap_to_the_local_solution_is_first_order_in_delta():
    deltas = [0.1, 0.05, 0.025]
    gaps = [ndtnn.solve("dirichlet_tensor", delta, dim=2).metrics["l2_error"] for delta in deltas]
    assert np.polyfit(np.log(deltas), np.log(gaps), 1)[0] == pytest.approx(1, abs=0.1)


def test_how_the_domain_is_cut_into_boxes_does_not_matter():
    problem, _ = mixed_case("lshape")
    upright = [[[0, 0.5], [0, 1]], [[0.5, 1], [0, 0.2]], [[0.5, 1], [0.2, 0.5]]]
    first, second = (
        ndtnn.solve(problem | {"domain": it}, model="tensor_train") for it in (LSHAPE, upright)
    )
    x = points_in(LSHAPE)
    assert relative(first(x), second(x)) < 3e-6


@pytest.mark.parametrize(
    ("length", "origin", "size"), [(100, 0, 1), (1e-6, 1e-3, 1000), (1, -50, 1e-180)]
)
def test_units_and_position_do_not_matter(length, origin, size):
    def posed(length, origin, size):
        x, y = (f"(({name} - {origin}) / {length})" for name in "xy")
        return {
            "domain": np.array(LSHAPE) * length + origin,
            "reaction": 3 / length**2,
            "source": f"{size / length**2} * exp({x} * {y})",
            "boundary": [
                {"where": f"x = {origin}", "dirichlet": f"{size} * (1 + {y})"},
                {"neumann": f"{size / length} * {x}"},
            ],
            "delta": 0.1 * length,
        }

    u, v, x = (
        ndtnn.solve(posed(1, 0, 1)),
        ndtnn.solve(posed(length, origin, size)),
        points_in(LSHAPE),
    )
    assert relative(v(x * length + origin) / size, u(x)) < 4e-5
    assert relative(v.gradient(x * length + origin) * length / size, u.gradient(x)) < 1e-2


def test_python_functions_give_what_formulas_give():
    problem, dense = mixed_case("lshape")
    rules = [
        {"where": "x = 0", "dirichlet": dense.dirichlet[0][1]},
        {"neumann": dense.neumann[0][1]},
    ]
    posed = ndtnn.Problem(domain=LSHAPE, reaction=3, source=dense.source, boundary=rules)
    x = points_in(LSHAPE)
    assert relative(ndtnn.solve(posed, 0.15)(x), ndtnn.solve(problem, 0.15)(x)) < 4e-5


def test_no_data_give_zero():
    u = ndtnn.solve({"dim": 2, "boundary": "dirichlet"})
    assert (u([0.3, 0.4]), u.metrics["error_estimate"]) == (0, 0)


def test_two_hundred_dimensions_stay_in_range():
    # Constants solve the Neumann problem exactly, and the extents multiply to 1e-400.
    problem = {"domain": [[[0, 0.01]] * 200], "exact": 7, "reaction": 1e4, "boundary": "neumann"}
    u = ndtnn.solve(problem, 0.003, model={"name": "tensor_train", "rank": 2}, tolerance=1e-3)
    assert u(points_in(problem["domain"], 5)) == pytest.approx(7, rel=1e-6)
    assert u.metrics["l2_relative"] < 1e-6


def test_a_seed_fixes_the_solution_and_nothing_global_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state, x = torch.get_rng_state(), points_in([[[0, 1]] * 3])
    first, again, other = (
        ndtnn.solve("neumann_nontensor", 0.2, seed=seed)(x) for seed in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.get_default_dtype() == torch.float32
    assert not list(tmp_path.iterdir())


def test_a_diverging_optimizer_returns_its_best_finite_iterate():
    wild = {"name": "adam_lbfgs", "adam_steps": 20, "learning_rate": 1e100}
    with pytest.warns(ndtnn.AccuracyWarning, match="held back by divergence"):
        u = ndtnn.solve("neumann_tensor", 0.2, optimizer=wild, model={"width": 8})
    assert u.metrics["stop_reason"] == "diverged"
    assert np.isfinite([u([0.5] * 3), u.metrics["energy"]]).all()
