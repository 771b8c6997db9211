"""Each formula of the model against brute-force quadrature, on a box and on an L-shape."""

import numpy as np
import pytest
import torch
from dense import SHAPES, Dense, mixed_case, points_in, relative
from support import CPU, prepared, seeded

from ndtnn.equations.equation import physical_energy
from ndtnn.equations.norms import ExactErrors, integral
from ndtnn.equations.paper.uniform_quadrature import uniform_grid
from ndtnn.equations.pointwise import Residual, Smoothed
from ndtnn.models.carrier import series_basis
from ndtnn.spaces.projection import ProjectedEquation
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

pytestmark = pytest.mark.parametrize("shape", SHAPES)


def trial(plan, train=False):
    """An arbitrary smooth function, and the same for NumPy points."""
    grid = uniform_grid(plan.equation.layers, CPU)
    cores = [
        seeded(i).normal(*shape)
        for i, shape in enumerate([(1, 4, 3), (3, 4, 1)] if train else [(4, 3)] * 2)
    ]
    u = Separated(grid, [series_basis(panels.nodes, 4) for panels in grid], cores)
    return u, lambda x: u(torch.from_numpy(x)).numpy()


def quadratic_and_linear_parts(plan, b, u):
    system = ProjectedEquation.project(plan.equation.operator, b.whole, u.axis_functions)
    plus, minus = (float(system.energy([sign * u.cores[0], u.cores[1]])) for sign in (1, -1))
    return physical_energy(plan.equation, 1, (plus + minus) / 2), physical_energy(
        plan.equation, 1, b.scale * (plus - minus) / 2
    )


@pytest.mark.parametrize("train", [False, True])
@pytest.mark.parametrize("term", ["reaction", "penalty", "source", "dirichlet", "neumann"])
def test_each_term_of_the_energy(shape, term, train):
    boxes, faces = SHAPES[shape]
    held, reaction = term in ("penalty", "dirichlet"), 50 if term == "reaction" else 1e-9
    formulas = {
        name: "sin(x*y + 1)" if name == term else 0 for name in ("source", "dirichlet", "neumann")
    }
    kind = "dirichlet" if held else "neumann"
    problem = {
        "domain": boxes,
        "reaction": reaction,
        "source": formulas["source"],
        "boundary": {kind: formulas[kind]},
    }
    plan, b = prepared(problem, delta=0.2, kernel={"s": 3}, tolerance=1e-9)

    def data(name):
        return lambda p: np.sin(p.prod(1) + 1) * (name == term)

    sides = [(box, data(kind)) for box, _ in faces]
    dense = Dense(boxes, 0.2, reaction, data("source"), sides * held, sides * (not held), s=3)
    u, values = trial(plan, train)
    plus, minus = dense.energy(values), dense.energy(lambda x: -values(x))
    quadratic, linear = quadratic_and_linear_parts(plan, b, u)
    assert quadratic == pytest.approx((plus + minus) / 2, rel=1e-9)
    assert linear == pytest.approx((plus - minus) / 2, rel=1e-7, abs=1e-10)


@pytest.mark.parametrize("train", [False, True])
def test_residual(shape, train):
    problem, dense = mixed_case(shape)
    plan, b = prepared(problem, delta=dense.delta, tolerance=1e-9)
    (u, values), x = trial(plan, train), points_in(dense.boxes)
    residual, u = Residual(plan.equation, b.function), Piecewise.cut_from(u, plan.equation.cells)
    assert relative(residual(u, torch.from_numpy(x)), dense.residual(values, x)) < 1e-9


def test_smoothing_integral_and_errors(shape):
    problem, dense = mixed_case(shape)
    plan, _ = prepared(problem | {"exact": "exp(x*y)"}, delta=dense.delta)
    (u, values), x, w = trial(plan), dense.nodes, dense.weights

    def smoothed(p):
        return dense.average(p, values(x)) / dense.average(p, 1)

    def slopes(function):
        return np.stack(
            [(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)], axis=1
        )

    def norms(function):
        square = w @ function(x) ** 2
        return square**0.5, (square + w @ (slopes(function) ** 2).sum(1)) ** 0.5

    u = Piecewise.cut_from(u, plan.equation.cells)
    ours = Smoothed(plan.equation.layers, u)
    assert relative(ours(torch.from_numpy(x)), smoothed(x)) < 1e-9
    assert relative(ours.gradient(torch.from_numpy(x)), slopes(smoothed)) < 1e-7
    assert integral(plan.equation.domain, u) == pytest.approx(w @ values(x))

    errors = ExactErrors(plan.equation, plan.case.exact, 1e-9, seeded())
    l2, h1 = norms(lambda p: values(p) - np.exp(p.prod(1)))
    l2_size, h1_size = norms(lambda p: np.exp(p.prod(1)))
    assert errors(u) == pytest.approx(
        {"l2_error": l2, "h1_error": h1, "l2_relative": l2 / l2_size, "h1_relative": h1 / h1_size}
    )
    expected = norms(lambda p: smoothed(p) - np.exp(p.prod(1)))[1]
    assert errors.smoothed(errors.equation, u)["h1_smoothed_error"] == pytest.approx(
        expected, rel=1e-5
    )
