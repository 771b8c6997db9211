import warnings

import numpy as np
import pytest
from dense import SQUARE, SQUARE_FACES, Dense, mixed_case, points_in, relative

import ndtnn
from ndtnn import AccuracyWarning

ADAM = {"name": "adam_lbfgs", "adam_steps": 60, "lbfgs_steps": 1, "lbfgs_iterations": 10}


@pytest.fixture(scope="module")
def case():
    problem, dense = mixed_case("lshape")
    x = points_in(dense.boxes, 2000)
    return problem, dense.delta, x, dense.solve()(x)


@pytest.mark.parametrize("name", ["tnn", "tensor_train"])
@pytest.mark.parametrize(
    ("model", "settings", "limit"),
    [
        ({"rank": 2}, {}, "rank"),
        ({"max_rank": 3}, {}, "rank"),
        ({"width": 3}, {}, "width"),
        ({"max_rank": 99}, {"optimizer": {"max_steps": 1}}, "steps"),
        ({}, {"surrogate": {"tolerance": 0.05}}, "data fit"),
        ({"rank": 6, "width": 12}, {"optimizer": ADAM}, "steps"),
    ],
)
def test_a_starved_run_knows_its_error_and_its_limit(case, name, model, settings, limit):
    problem, delta, x, expected = case
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = ndtnn.solve(problem, delta, model={"name": name, **model}, tolerance=1e-7, **settings)
    assert 0.5 < u.metrics["error_estimate"] / relative(u(x), expected) < 2
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, limit)
    assert {it.category for it in caught} == {AccuracyWarning}
    assert f"held back by {limit}" in str(caught[-1].message)
    assert ("model=tensor_train" in str(caught[-1].message)) == (
        name == "tnn" and limit != "data fit"
    )


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [("tnn", 1e-3), ("tnn", 1e-6), ("tensor_train", 1e-4), ("tensor_train", 1e-8)],
)
def test_the_tolerance_is_met(case, model, tolerance):
    problem, delta, x, expected = case
    u = ndtnn.solve(problem, delta, model=model, tolerance=tolerance)
    assert u.metrics["tolerance_met"]
    assert relative(u(x), expected) < 1.5 * tolerance


def test_widths_grow_for_a_source_that_the_first_polynomials_miss():
    ends = [([[x, x]], lambda p: 0 * p[:, 0]) for x in (0, 1)]
    dense = Dense([[[0, 1]]], 0.004, 0, lambda p: np.sin(300 * p[:, 0]), ends, [], density=1500)
    u = ndtnn.solve(
        {"dim": 1, "source": "sin(300*x)", "boundary": "dirichlet"},
        0.004,
        model="tensor_train",
        tolerance=1e-4,
    )
    x = points_in(dense.boxes, 500)
    assert relative(u(x), dense.solve()(x)) < 2e-4


def test_the_data_fit_tightens_where_a_small_reaction_magnifies_its_error():
    # The source has mean zero, so any error in its fit's mean is divided by the reaction.
    problem = {"dim": 2, "source": "tanh(3 * (x - y))", "reaction": 1e-5, "boundary": "neumann"}
    walls = [(box, lambda p: 0 * p[:, 0]) for box, _ in SQUARE_FACES]
    dense = Dense(SQUARE, 0.2, 1e-5, lambda p: np.tanh(3 * (p[:, 0] - p[:, 1])), [], walls)
    u, x = ndtnn.solve(problem, 0.2, model="tensor_train", tolerance=1e-4), points_in(SQUARE)
    assert u.metrics["tolerance_met"]
    assert u.metrics["source_fit_error"] < 1e-8
    assert relative(u(x), dense.solve()(x)) < 2e-4


def test_rounding_adds_up_over_many_axes():
    rules = [{"where": "x1 = 0", "dirichlet": 0.0107}, {"neumann": 0}]
    level = {"dim": 81, "reaction": 2, "source": 0.0214, "delta": 0.02, "boundary": rules}
    u = ndtnn.solve(level, model="tensor_train", tolerance=1e-9)
    errors = u(np.random.default_rng(0).uniform(size=(50, 81))) / 0.0107 - 1
    assert np.sqrt(np.mean(errors**2)) < 3 * u.metrics["error_estimate"] < 3e-9
