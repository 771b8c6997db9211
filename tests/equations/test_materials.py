"""Coefficients, Robin and partial faces, periodic axes and free levels, against dense solves."""

from functools import cache

import numpy as np
import pytest
import torch
from dense import LSHAPE, LSHAPE_FACES, SQUARE, SQUARE_FACES, points_in, relative
from dense_materials import Material, Rule, constant
from hypothesis import given, settings
from hypothesis import strategies as st
from support import CPU, prepared, seeded

import ndtnn
from ndtnn.equations.paper.uniform_quadrature import uniform_grid
from ndtnn.equations.pointwise import Residual
from ndtnn.models.carrier import series_basis
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

DELTA = 0.2
LEFT, RIGHT, BOTTOM, TOP = SIDES = [box for box, _ in SQUARE_FACES]
L_SIDES = [box for box, _ in LSHAPE_FACES]
HELD = [{"where": "x = 0", "dirichlet": "1 + y"}, {"neumann": "x"}]


def held(sides):
    return [
        Rule("dirichlet", sides[:1], lambda p: 1 + p[:, 1]),
        Rule("neumann", sides[1:], lambda p: p[:, 0]),
    ]


def wave(p):
    return np.cos(2 * p[:, 0] + p[:, 1])


# For each feature, the problem's entries and those of its dense twin. The source is `wave`.
CASES = {
    "conductivity": (
        {"conductivity": "3 * exp(x*y)", "boundary": HELD},
        {"conductivity": lambda p: 3 * np.exp(p.prod(1)), "rules": held(SIDES)},
    ),
    "constant": (
        {"conductivity": 7, "reaction": 2, "boundary": HELD},
        {"conductivity": constant(7), "reaction": constant(2), "rules": held(SIDES)},
    ),
    "jump": (
        {"conductivity": "1 + 30 * (x > 0.4) * (1 + y)", "boundary": HELD},
        {
            "boxes": [[[0, 0.4], [0, 1]], [[0.4, 1], [0, 1]]],
            "conductivity": lambda p: 1 + 30 * (p[:, 0] > 0.4) * (1 + p[:, 1]),
            "rules": held(SIDES),
        },
    ),
    "reaction": (
        {"reaction": "9 * x^2 + y", "boundary": {"neumann": 1}},
        {
            "reaction": lambda p: 9 * p[:, 0] ** 2 + p[:, 1],
            "rules": [Rule("neumann", SIDES, constant(1))],
        },
    ),
    "robin": (
        {"boundary": {"robin": "2 + x*y", "ambient": "x - y"}},
        {"rules": [Rule("robin", SIDES, lambda p: p[:, 0] - p[:, 1], lambda p: 2 + p.prod(1))]},
    ),
    "parts": (
        {
            "boundary": [
                {"where": "y = 0 and 0.3 < x < 0.7", "dirichlet": "x"},
                {"where": "y = 0 and x >= 0.5", "robin": 4, "ambient": 2},
                {"neumann": -1},
            ]
        },
        {
            "rules": [
                Rule("dirichlet", [[[0.3, 0.7], [0, 0]]], lambda p: p[:, 0]),
                Rule("robin", [[[0.7, 1], [0, 0]]], constant(2), constant(4)),
                Rule("neumann", [[[0, 0.3], [0, 0]], LEFT, RIGHT, TOP], constant(-1)),
            ]
        },
    ),
    "periodic": (
        {"periodic": ["y"], "conductivity": "1 + y", "boundary": HELD},
        {"periods": {1: 1}, "conductivity": lambda p: 1 + p[:, 1], "rules": held(SIDES[:2])},
    ),
    "torus": (
        {"domain": [[[0, 1], [0, 0.5]]], "periodic": "all", "reaction": 3},
        {"boxes": [[[0, 1], [0, 0.5]]], "periods": {0: 1, 1: 0.5}, "reaction": constant(3)},
    ),
    "floating": (
        {"domain": LSHAPE, "source": 16 / 3, "conductivity": "1 + x", "boundary": {"neumann": -1}},
        {
            "boxes": LSHAPE,
            "source": constant(16 / 3),
            "conductivity": lambda p: 1 + p[:, 0],
            "rules": [Rule("neumann", L_SIDES, constant(-1))],
            "is_floating": True,
        },
    ),
    "union": (
        {
            "domain": LSHAPE,
            "conductivity": "2 + x*y",
            "reaction": "1 + x",
            "boundary": [HELD[0], {"robin": "1 + x", "ambient": "y"}],
        },
        {
            "boxes": LSHAPE,
            "conductivity": lambda p: 2 + p.prod(1),
            "reaction": lambda p: 1 + p[:, 0],
            "rules": [
                held(L_SIDES)[0],
                Rule("robin", L_SIDES[1:], lambda p: p[:, 1], lambda p: 1 + p[:, 0]),
            ],
        },
    ),
}


@cache
def case(name):
    problem, twin = CASES[name]
    return (
        {"domain": SQUARE, "source": "cos(2*x + y)", "delta": DELTA} | problem,
        Material(**{"boxes": SQUARE, "delta": DELTA, "source": wave} | twin),
    )


@cache
def solved(name):
    return ndtnn.solve(case(name)[0], model="tensor_train", tolerance=1e-7)


def fluxes_of(u):
    return [value for key, value in u.metrics.items() if key.startswith("flux_")]


@pytest.mark.parametrize("name", CASES)
def test_the_residual_of_an_arbitrary_function(name):
    problem, dense = case(name)
    plan, b = prepared(problem, tolerance=1e-9)
    grid, extents = uniform_grid(plan.equation.layers, CPU), np.array(plan.equation.domain.extents)
    cores = [seeded(axis).normal(4, 3) for axis in range(2)]
    u, x = (
        Separated(grid, [series_basis(it.nodes, 4) for it in grid], cores),
        points_in(dense.boxes),
    )
    residual = Residual(plan.equation, b.function)
    ours = residual(Piecewise.cut_from(u, plan.equation.cells), torch.from_numpy(x / extents))
    expected = dense.residual(lambda p: u(torch.from_numpy(p / extents)).numpy(), x)
    assert relative(ours, expected) < 1e-7


@pytest.mark.parametrize("name", CASES)
def test_the_solution_and_its_fluxes(name):
    u, dense = solved(name), case(name)[1]
    x = points_in(dense.boxes)
    assert relative(u(x), dense.solution(x)) < 3e-7
    assert fluxes_of(u) == pytest.approx(dense.fluxes(), rel=1e-5, abs=1e-6)
    assert sum(fluxes_of(u)) == pytest.approx(dense.net_source(u), abs=1e-5)
    imbalances = [value for key, value in u.metrics.items() if key.startswith("imbalance_")]
    assert imbalances == pytest.approx([dense.imbalance] if dense.imbalance else [])


@pytest.mark.parametrize("name", ["jump", "parts", "periodic", "floating", "union"])
def test_a_tnn(name):
    problem, dense = case(name)
    u, x = ndtnn.solve(problem, model="tnn", tolerance=1e-3), points_in(dense.boxes)
    assert relative(u(x), dense.solution(x)) < 2e-3


@pytest.mark.parametrize(
    ("name", "model"), [("periodic", "tnn"), ("floating", "tensor_train"), ("union", "tnn")]
)
def test_descent_minimises_the_same_energy(name, model):
    problem, dense = case(name)
    optimizer = {"name": "adam_lbfgs", "adam_steps": 10, "lbfgs_steps": 4}
    u = ndtnn.solve(problem, model={"name": model, "rank": 4}, optimizer=optimizer, tolerance=0.05)
    x, w = dense.nodes, dense.weights
    assert relative(u(x), dense.values) < 0.1
    *_, load, mass = dense.rows(x)
    energy = (w * u(x)) @ (dense.residual(u, x) - load + dense.imbalance * mass) / 2
    assert u.metrics["energy"] == pytest.approx(energy, rel=1e-2)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_solution_keeps_its_equation(name, tmp_path):
    u, dense = solved(name), case(name)[1]
    loaded, x = ndtnn.load(u.save(tmp_path)), points_in(dense.boxes, 10)
    assert loaded.metrics == u.metrics
    assert loaded.gradient(x) == pytest.approx(u.gradient(x), rel=1e-12)
    assert np.abs(loaded.residual(x)).max() < 1e-6 * dense.rows(x)[0].max()
    kernel = dense.kernel(x, dense.nodes) * dense.weights
    assert relative(loaded.smoothed(x), kernel @ dense.values / kernel.sum(1)) < 1e-6


def test_coefficients_as_python_functions():
    problem, dense = case("union")
    rule = {"robin": dense.rules[1].transfer, "ambient": dense.rules[1].data}
    functions = {"conductivity": dense.conductivity, "reaction": dense.reaction}
    problem = problem | functions | {"boundary": [HELD[0], rule]}
    u, x = ndtnn.solve(problem, model="tensor_train", tolerance=1e-5), points_in(dense.boxes)
    assert relative(u(x), dense.solution(x)) < 3e-5


def test_coefficients_as_tables_whose_errors_count():
    def a(p):
        return 2 + np.sin(3 * p[:, 0])

    x, noise = np.linspace(0, 1, 200)[:, None], np.random.default_rng(0).normal(size=200)
    rules = [Rule("robin", [[[0, 0]], [[1, 1]]], constant(1), constant(3))]
    dense = Material([[[0, 1]]], DELTA, rules, constant(5), a, lambda p: 1 + p[:, 0])
    problem = {
        "dim": 1,
        "source": 5,
        "conductivity": {"samples": np.c_[x, a(x) * (1 + 2e-4 * noise)]},
        "reaction": {"samples": np.c_[x, 1 + x]},
        "boundary": {"robin": {"samples": [[0, 3], [1, 3]]}, "ambient": 1},
    }
    u = ndtnn.solve(problem, DELTA, model="tensor_train")
    assert relative(u(x), dense.solution(x)) < 2e-4
    assert 1e-4 < u.metrics["coefficient_fit_error"] < 1e-3
    assert 1e-4 < u.metrics["error_estimate"] < 1e-3


@settings(max_examples=6)
@given(
    length=st.sampled_from([1e-6, 1.0, 3e4]),
    unit=st.sampled_from([1e-8, 1.0, 1e6]),
    cut=st.floats(0.2, 0.8),
    contrast=st.floats(-4, 4).map(lambda power: 10**power),
    kinds=st.tuples(*[st.sampled_from(["dirichlet", "neumann", "robin"])] * 2) | st.just(()),
    reaction=st.floats(0.5, 20),
)
def test_two_materials_on_a_line_in_any_units(length, unit, cut, contrast, kinds, reaction):
    """In units of `length` and of the conductivity `unit`, each is the same problem."""
    reaction, rate = reaction * min(contrast, 1), unit / length
    rules = [Rule(it, [[[i, i]]], constant(1 + i), constant(3)) for i, it in enumerate(kinds)]
    dense = Material(
        [[[0, cut]], [[cut, 1]]],
        0.1,
        rules,
        lambda p: np.exp(p[:, 0]),
        lambda p: np.where(p[:, 0] < cut, 1, contrast),
        lambda p: reaction * (1 + p[:, 0]),
        {} if kinds else {0: 1},
        density=400,
    )

    def written(end, kind):
        entries = {"dirichlet": 1 + end, "neumann": (1 + end) * rate, "robin": 3 * rate}
        ambient = {"ambient": 1 + end} if kind == "robin" else {}
        return {"where": f"x = {end * length}", kind: entries[kind], **ambient}

    problem = ndtnn.Problem(
        domain=[[[0, length]]],
        conductivity=f"{unit} * ((x < {cut * length}) + {contrast} * (x >= {cut * length}))",
        reaction=f"{reaction * rate / length} * (1 + x / {length})",
        source=f"{rate / length} * exp(x / {length})",
        boundary=[written(*it) for it in enumerate(kinds)],
        periodic=[] if kinds else "x",
    )
    u, x = ndtnn.solve(problem, 0.1 * length, model="tensor_train"), points_in(dense.boxes)
    assert relative(u(x * length), dense.solution(x)) < 1e-5
    scale = max(map(abs, [1, *dense.fluxes()]))
    assert np.divide(fluxes_of(u), rate) == pytest.approx(dense.fluxes(), abs=1e-4 * scale)
