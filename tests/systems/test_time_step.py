"""One step's equations, against a dense matrix exponential."""

import math

import pytest
import torch
from support import CPU, seeded

from ndtnn.clock import NEVER
from ndtnn.linalg.pencil import Effort, Pencil, Subspace
from ndtnn.systems.time_step import TimeStep, shortened, time_rule
from ndtnn.tensors.quadrature import legendre


def stepped(matrix, start, length, order):
    """The (order, n) coefficients of one step of u′ + matrix u = 0."""
    rule, identity = time_rule(order, CPU), torch.eye(len(start), dtype=torch.float64)
    system = torch.kron(rule.derivative.contiguous(), identity)
    system += length * torch.block_diag(*[matrix] * order)
    return torch.linalg.solve(system, rule.start.outer(start).flatten()).view(order, -1)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_the_orders_at_the_end_and_within(order):
    root, start = seeded().normal(6, 6), seeded(1).normal(6)
    matrix, rule = root @ root.T / torch.linalg.matrix_norm(root, 2) ** 2, time_rule(order, CPU)
    early = legendre(start.new_tensor([-0.9]), order)[0]

    def errors(length):
        found = stepped(matrix, start, length, order)
        return [
            (row @ found - torch.matrix_exp(-share * length * matrix) @ start).norm()
            for row, share in ((rule.end, 1), (early, 0.05))
        ]

    orders = [math.log2(a / b) for a, b in zip(errors(0.5), errors(0.25), strict=True)]
    assert orders == pytest.approx([2 * order, order], abs=0.45)  # Of one step's error.


@pytest.mark.parametrize("order", range(4, 10))
def test_a_stiff_part_is_gone_after_one_step(order):
    one = torch.ones(1, dtype=torch.float64)
    assert abs(time_rule(order, CPU).end @ stepped(1e9 * one[None], one, 1.0, order)) < 1e-8


def test_a_shortened_step_keeps_its_polynomial():
    coefficients, x = seeded().normal(6), seeded(1).normal(9).tanh()
    early = legendre(x, 6) @ shortened(6, 0.3, CPU) @ coefficients
    assert torch.allclose(early, legendre(0.3 * (x + 1) - 1, 6) @ coefficients)


def test_a_solve_from_zero_ends_at_its_aim():
    order, size, products = 3, 40, []
    noise, ones = seeded().normal(size, size), torch.ones(size, dtype=torch.float64)
    matrix = torch.diag(10 * ones.cumsum(0)) + noise @ noise.T / size
    patch = Subspace(lambda x: x, torch.Tensor.add_, matrix.diagonal(), ones)
    pencil = Pencil(size, lambda x: products.append(x) or matrix @ x, lambda x: x, [patch])
    task = TimeStep(0.1, 0.0, [], time_rule(order, CPU).start[:, None])
    done = task.solve(pencil, ones[None], noise.new_zeros(order, size), Effort(0, 1e-4, 60, NEVER))
    known = stepped(matrix, ones, 0.1, order)
    assert (done.block - known).norm() < 1e-4 * known.norm()
    assert len(products) < 12 * order
