"""The preconditioner for coefficients that span many orders of magnitude."""

import pytest
import torch

import ndtnn
from ndtnn.formats.train.line_jacobi import line_jacobi
from ndtnn.formats.train.local_operator import LocalOperator


def positive(size, generator):
    factor = torch.randn(size, size, dtype=torch.float64, generator=generator)
    return factor @ factor.T + torch.eye(size)


@pytest.mark.parametrize("seed", range(5))
def test_it_inverts_an_operator_whose_bonds_have_one_matrix_each(seed):
    generator = torch.Generator().manual_seed(seed)
    left, right = positive(3, generator), positive(4, generator)
    three, four = (torch.eye(size, dtype=torch.float64) for size in (3, 4))
    middle = torch.stack([10.0**power * positive(6, generator) for power in (0, 3, -3)])
    operator = LocalOperator(
        torch.stack([left, three, three]), middle, torch.stack([four, four, right])
    )
    core = torch.randn(3, 6, 4, dtype=torch.float64, generator=generator)
    found = line_jacobi(operator, core)(operator(core).flatten())
    assert found == pytest.approx(core.flatten(), abs=1e-8)


def test_a_peak_of_ten_orders_in_the_reaction_takes_few_sweeps():
    reaction = "exp(23 - 200*(x - 0.4)^2 - 200*(y - 0.6)^2)"
    exact = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
    problem = {"dim": 3, "operator": {"laplacian": 1}, "exterior": 0, "reaction": reaction}
    problem |= {"source": f"(3*pi^2 + {reaction})*{exact}", "exact": exact}
    metrics = ndtnn.solve(problem, model="tensor_train", tolerance=1e-4).metrics
    assert metrics["tolerance_met"]
    assert metrics["l2_error"] < 1e-4
    assert metrics["steps"] <= 8
