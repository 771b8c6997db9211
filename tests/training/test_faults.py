"""Inputs that once gave a wrong answer, a false warning or wrong advice."""

import numpy as np
import pytest
import torch
from dense import Dense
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


@pytest.mark.parametrize(
    ("problem", "model", "expected"),
    [
        (peak(20, "prod(exp(-2000*(x[i]-0.3)^2))"), "tnn", 1.036105e-11),
        (peak(20, "exp(-2000*sum((x[i]-0.3)^2))"), "tensor_train", 1.036105e-11),
        (peak(50, "prod(exp(-200*(x[i]-0.3)^2))"), "tensor_train", 2.477e-8),
    ],
)
def test_a_peaked_product_is_solved_without_a_warning(problem, model, expected):
    u, said = solve_and_listen(problem, model=model)
    assert u([0.3] * problem["dim"]) == pytest.approx(expected, rel=3e-4)
    assert not said


def test_a_default_delta_that_is_wide_for_the_domain_is_named():
    u, said = solve_and_listen(SPOT_ON_A_PLATE)
    assert u([0, 0.003]) == pytest.approx(930, abs=1)
    assert "delta was left out" in said
    assert "try delta=0.00015" in said
    assert "delta was left out" not in solve_and_listen(SPOT_ON_A_PLATE, delta=0.05)[1]


def test_the_offset_that_a_tiny_reaction_makes_is_named():
    rules = [{"where": "x = 1", "neumann": 2}, {"neumann": 0}]
    problem = {"dim": 2, "reaction": 1e-6, "source": -2, "boundary": rules}
    u, said = solve_and_listen(problem)
    assert u.integral() == pytest.approx(58056, rel=1e-4)
    assert "divides its O(delta) imbalance by the small reaction" in said
    assert not solve_and_listen(problem | {"reaction": 1})[1]


@pytest.mark.parametrize("model", ["tnn", "tensor_train"])
def test_a_drowned_variation_is_right_or_blamed_on_the_reaction(model):
    problem = {"dim": 2, "reaction": 1e-8, "source": "x^2 - 1/3", "boundary": "neumann"}
    u, said = solve_and_listen(problem, model=model)
    assert "small reaction" in said
    assert "model.rank" not in said
    if "drowns" not in said:
        assert u([1, 0.5]) - u([0, 0.5]) == pytest.approx(0.077, abs=0.002)


def test_second_derivatives_through_autograd():
    u = ndtnn.solve({"dim": 2, "source": "exp(x*y)", "boundary": "dirichlet"}, delta=0.2)
    hessian = torch.autograd.functional.hessian(u, torch.tensor([0.3, 0.4], dtype=torch.float64))
    assert hessian.numpy() == pytest.approx(np.array([[-0.547, 0.154], [0.154, -0.532]]), abs=2e-3)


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
