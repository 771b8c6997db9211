"""Solves whose data are constant on cells, against series and dense solves."""

from itertools import pairwise, product

import numpy as np
import pytest
from dense_materials import Material, Rule, constant
from support import prepared, solve_and_listen

import ndtnn
from ndtnn.equations import materials

HELD = {"operator": {"laplacian": 1}, "exterior": 0}
ACROSS = [{"where": "x = 0", "dirichlet": 1}, {"where": "x = 1", "dirichlet": 0}, {"neumann": 0}]


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def centres(*shape):
    return np.array(list(product(*((np.arange(n) + 0.5) / n for n in shape))))


def table(array):
    return {"samples": np.c_[centres(*array.shape), array.ravel()]}


def lookup(array):
    return lambda p: array[tuple((p * array.shape).astype(int).T)]


def relative(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def sine_series(array, response):
    """Random points of the unit square, and there Σ response(|ξ|²) · the array's sine modes."""
    waves, axes = np.pi * np.arange(1, 1000), np.random.default_rng(1).random((2, 150))
    first, second = (
        -2 * np.diff(np.cos(np.outer(waves, np.arange(n + 1) / n))) / waves[:, None]
        for n in array.shape
    )
    modes = first @ array @ second.T * response(waves[:, None] ** 2 + waves**2)
    values = np.sin(np.outer(axes[0], waves)) @ modes @ np.sin(np.outer(waves, axes[1]))
    return np.array(list(product(*axes))), values.ravel()


def test_white_noise_has_a_truthful_estimate():
    f = noise(90, 70)
    u = ndtnn.solve(HELD | {"dim": 2, "source": {"cells": f}}, tolerance=1e-3)
    x, true = sine_series(f, lambda s: 1 / s)
    assert relative(u(x), true) < 1.5 * u.metrics["error_estimate"] < 1.5e-3


def test_cells_decay_as_an_initial_value():
    problem = HELD | {"dim": 2, "initial": {"cells": (f := noise(3, 2))}, "time": 0.02}
    x, true = sine_series(f, lambda s: np.exp(-0.02 * s))
    assert relative(ndtnn.solve(problem, tolerance=1e-3)(x), true) < 1e-3


def test_under_bounded_jumps_the_solution_keeps_every_step():
    """Against the midpoint rule, on twenty points a cell."""
    f, x = noise(100), centres(2000)
    problem = {"dim": 1, "operator": {"gaussian": 0.1}, "exterior": 0, "source": {"cells": f}}
    u = ndtnn.solve(problem, tolerance=1e-4)
    jumps = np.exp(-((x - x.T) ** 2) / 0.02) / np.sqrt(0.02 * np.pi) / len(x)
    assert relative(u(x), np.linalg.solve(np.eye(len(x)) - jumps, lookup(f)(x))) < 1e-4
    assert u.metrics["width"] < 4 * len(f)


def test_every_datum_on_a_union():
    """The L's missing cell holds NaN, and its inner faces lie on edges between cells."""
    f, a, kappa, g, h, beta, ambient = (
        np.where([[1, 1], [1, 0]], 1 + np.abs(values), np.nan) for values in noise(7, 2, 2)
    )
    problem = {
        "domain": [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]],
        "source": {"cells": f},
        "conductivity": {"cells": a},
        "reaction": {"cells": kappa},
        "boundary": [
            {"where": "x = 0", "dirichlet": {"cells": g}},
            {"where": "y = 0.5", "neumann": {"cells": h}},
            {"robin": {"cells": beta}, "ambient": {"cells": ambient}},
        ],
    }
    u = ndtnn.solve(problem, 0.15, model="tensor_train", tolerance=1e-5)
    low, high = pairwise([0, 0.5, 1])
    others = [[low, [0, 0]], [high, [0, 0]], [[1, 1], low], [[0.5, 0.5], high], [low, [1, 1]]]

    def inner(array):
        return lambda p: lookup(array)((p - 1e-9).clip(0))

    rules = [
        Rule("dirichlet", [[[0, 0], low], [[0, 0], high]], inner(g)),
        Rule("neumann", [[high, [0.5, 0.5]]], inner(h)),
        Rule("robin", others, inner(ambient), inner(beta)),
    ]
    boxes = [[low, low], [high, low], [low, high]]
    dense = Material(boxes, 0.15, rules, inner(f), inner(a), inner(kappa))
    assert relative(u(dense.nodes), dense.values) < 2e-5


def test_a_box_may_end_inside_a_cell_in_any_dimension():
    f, boxes = noise(3, 1, 4, 2), [[[0, 0.4], *[[0, 1]] * 3], [[0.4, 1], [0, 1], [0, 0.6], [0, 1]]]
    plan, _ = prepared({"domain": boxes, "source": {"cells": f}, "boundary": "dirichlet"})
    for load in plan.loads[:2]:
        sites = load.fit.surrogate.region.sample(200, plan.random)
        assert load.fit.surrogate(sites).numpy() == pytest.approx(lookup(f)(sites.points.numpy()))


def test_a_mask_of_conductivities():
    """Finite volumes give the local flux 0.5934."""
    k = np.ones((12, 12))
    k[2:5, 1:6] = k[7:10, 5:11] = 0.1
    problem = {"dim": 2, "delta": 0.001, "boundary": ACROSS, "conductivity": table(k)}
    u, heard = solve_and_listen(problem, model="tensor_train", tolerance=1e-3)
    assert u.metrics["flux_2"] == pytest.approx(0.5934, rel=3e-3)
    assert u.metrics["error_estimate"] < 1e-3
    assert "fits no smooth function" in heard
    assert "12 × 12 cells" in heard


def test_a_noisy_table_of_centres_is_read_as_cells():
    """A cosine series gives the local solution, which is a few percent from this one."""
    f = noise(16, 16)
    problem = {"dim": 2, "delta": 0.002, "boundary": "neumann", "source": table(f - f.mean())}
    with pytest.warns(ndtnn.AccuracyWarning, match="source.*16 × 16 cells"):
        values = ndtnn.solve(problem, model="tensor_train", tolerance=1e-3)(centres(16, 16))
    assert (values[0], values.std()) == pytest.approx((1.964e-2, 1.369e-2), rel=0.03)


def test_only_rough_rows_at_the_centres_are_cells():
    def method(x, values):
        rows = {"samples": np.c_[x.round(4), values][::-1]}
        problem = {"dim": 1, "source": rows, "boundary": "dirichlet"}
        return prepared(problem, tolerance=1e-3)[0].loads[0].fit.method

    x = centres(30)[:, 0]
    assert method(x, 300 + (x > 0.4)) == "cells"
    assert method(x, np.sin(3 * x) + 0.002 * noise(30)) == "table"
    assert method(np.linspace(0, 1, 30), x > 0.4) == "table"


def test_a_rough_table_on_a_face():
    rows = np.c_[np.ones(8), centres(8), noise(8)]
    rules = [{"where": "x = 1", "dirichlet": {"samples": rows}}, {"neumann": 0}]
    plan, _ = prepared({"dim": 2, "boundary": rules})
    surrogate = plan.loads[1].fit.surrogate
    sites = surrogate.region.sample(50, plan.random)
    assert surrogate(sites).numpy() == pytest.approx(lookup(noise(8))(sites.points[:, 1:].numpy()))


def test_steps_that_get_no_elements_count_in_the_estimate(monkeypatch):
    monkeypatch.setattr(materials, "MOST", 2)
    monkeypatch.setattr(materials, "FEW_STEPS", 2)
    k, cuts = 1 + 9.0 * (noise(8, 8) > 0.5), [*pairwise(np.linspace(0, 1, 9))]
    problem = {"dim": 2, "boundary": ACROSS, "conductivity": {"cells": k}}
    u, heard = solve_and_listen(problem, delta=0.25, model="tensor_train", tolerance=1e-2)
    rules = [Rule("dirichlet", [[[x, x], cut] for cut in cuts], constant(1 - x)) for x in (0, 1)]
    a = lookup(k)
    dense = Material(
        [*product(cuts, cuts)], 0.25, rules, conductivity=lambda p: a(p.clip(0, 0.99)), density=24
    )
    assert 0.3 < relative(u(dense.nodes), dense.values) / u.metrics["error_estimate"] < 1
    assert "smooth the coefficients" in heard
