"""Inputs that once gave a wrong answer, a false warning or wrong advice."""

import numpy as np
import pytest
import torch
from dense import SQUARE, SQUARE_FACES, Dense
from support import THIN_STRIP, solve_and_listen

import ndtnn

SPOT_ON_A_PLATE = {
    "domain": [[[-0.007, 0.007], [0, 0.003]]],
    "boundary": [
        {"where": "y = 0.003", "neumann": "4e5*exp(-2*x^2/0.0005^2)"},
        {"dirichlet": 295},
    ],
}


def peak(dim, source):
    return {"dim": dim, "reaction": 1, "source": source, "boundary": "neumann"}


def top_of_a_peak(dim, sharpness):
    """Far from the faces u = Σ_n (1 − κ/c)^n G^(n+1) f / c, and each G widens a Gaussian."""
    c, variance, n = 1600, 2 * (0.05 / 2) ** 2, np.arange(2000)
    return ((1 - 1 / c) ** n * (1 + 2 * sharpness * (n + 1) * variance) ** (-dim / 2)).sum() / c


@pytest.mark.parametrize(
    ("dim", "sharpness", "source", "model"),
    [
        (20, 2000, "prod(exp(-2000*(x[i]-0.3)^2))", "tnn"),
        (20, 2000, "exp(-2000*sum((x[i]-0.3)^2))", "tensor_train"),
        (50, 200, "prod(exp(-200*(x[i]-0.3)^2))", "tensor_train"),
    ],
)
def test_a_peaked_product_is_solved_without_a_warning(dim, sharpness, source, model):
    u, said = solve_and_listen(peak(dim, source), model=model)
    assert u([0.3] * dim) == pytest.approx(top_of_a_peak(dim, sharpness), rel=3e-4, abs=0)
    assert not said


def test_a_default_delta_that_is_wide_for_the_domain_is_named():
    u, said = solve_and_listen(SPOT_ON_A_PLATE)
    # Beside so wide a kernel, the spot is a point.
    spot = [([[0, 0], [0.003, 0.003]], lambda p: 4e5 * 0.0005 * np.sqrt(np.pi / 2))]
    sides = [[[x, x], [0, 0.003]] for x in (-0.007, 0.007)] + [[[-0.007, 0.007], [0, 0]]]
    walls, plate = [(side, lambda p: 295) for side in sides], SPOT_ON_A_PLATE["domain"]
    dense = Dense(plate, 0.05, 0, lambda p: 0, walls, spot, density=2000).solve()
    assert u([0, 0.003]) == pytest.approx(dense(np.array([[0, 0.003]]))[0], rel=1e-3)
    assert "delta was left out" in said
    assert "try delta=0.00015" in said
    assert "delta was left out" not in solve_and_listen(SPOT_ON_A_PLATE, delta=0.05)[1]


def test_the_offset_that_a_tiny_reaction_makes_is_named():
    rules = [{"where": "x = 1", "neumann": 2}, {"neumann": 0}]
    problem = {"dim": 2, "reaction": 1e-6, "source": -2, "boundary": rules}
    u, said = solve_and_listen(problem)
    # The equation's integral is κ u m² = −2 m² + 2 m, where m is the kernel's mass on one axis.
    mass = 1 - 0.05 / np.sqrt(np.pi)
    assert u.integral() == pytest.approx((2 / mass - 2) / 1e-6, rel=1e-4)
    assert "divides its O(delta) imbalance by the small reaction" in said
    assert not solve_and_listen(problem | {"reaction": 1})[1]


@pytest.mark.parametrize("model", ["tnn", "tensor_train"])
def test_a_variation_that_the_offset_drowns_is_blamed_on_the_reaction(model):
    problem = {"dim": 2, "reaction": 1e-8, "source": "x^2 - 1/3", "boundary": "neumann"}
    _, said = solve_and_listen(problem, model=model)
    assert "small reaction, 1e-08, and the offset drowns the variation" in said
    assert "model.rank" not in said


def test_a_variation_that_is_not_said_to_be_drowned_is_right():
    problem = {"dim": 2, "reaction": 1e-4, "source": "x^2 - 1/3", "boundary": "neumann"}
    u, said = solve_and_listen(problem, model="tensor_train")
    assert "small reaction" in said
    assert "drowns" not in said
    line = Dense([[[0, 1]]], 0.05, 1e-4, lambda p: p[:, 0] ** 2 - 1 / 3, [], [], density=100)
    expected = line.solve()(np.array([[0.0], [1.0]]))
    assert np.diff(u([[0, 0.5], [1, 0.5]])) == pytest.approx(np.diff(expected), rel=1e-2)


def test_second_derivatives_through_autograd():
    u = ndtnn.solve({"dim": 2, "source": "exp(x*y)", "boundary": "dirichlet"}, delta=0.2)
    point, steps = np.array([0.3, 0.4]), 1e-3 * np.eye(2)
    walls = [(face, lambda p: 0) for face, _ in SQUARE_FACES]
    dense = Dense(SQUARE, 0.2, 0, lambda p: np.exp(p.prod(1)), walls, []).solve()
    expected = [
        [dense(point + np.array([a + b, a - b, b - a, -a - b])) @ [1, -1, -1, 1] for a in steps]
        for b in steps
    ]
    hessian = torch.autograd.functional.hessian(u, torch.tensor(point))
    assert hessian.numpy() == pytest.approx(np.array(expected) / 4e-6, abs=2e-3)


def test_a_thin_strip_is_solved_on_graded_elements():
    u = ndtnn.solve(THIN_STRIP)
    assert u.metrics["width"] < 200
    assert u([0.5, 0.0005]) / u([0.25, 0.0005]) == pytest.approx(4 / 3, rel=1e-3)


def test_the_gradient_on_a_dirichlet_wall_is_the_dense_solves_and_not_the_local_one():
    ends = [([[x, x]], lambda p: p[:, 0]) for x in (0, 1)]
    dense = Dense([[[0, 1]]], 0.01, 0, lambda p: 0 * p[:, 0], ends, [], density=600).solve()
    expected = np.diff(dense(np.array([[-1e-6], [1e-6]])))[0] / 2e-6
    line = {"dim": 1, "exact": "x", "boundary": "dirichlet"}
    u = ndtnn.solve(line, 0.01, model="tensor_train", tolerance=1e-9)
    assert u.gradient([0])[0] == pytest.approx(expected, rel=1e-4)
    assert expected == pytest.approx(0.44, abs=0.01)
