"""The direct solves that precondition a drift, against dense ones."""

from functools import reduce

import pytest
import torch

from ndtnn.linalg.kronecker_sum import KroneckerSum


def upwind(size, diffusion):
    """Its eigenvectors are nearly parallel if there is little diffusion."""
    identity = torch.eye(size, dtype=torch.float64)
    step = identity - identity[0, 0].expand(size - 1).diag(-1)
    return size * step + diffusion * size**2 * (step + step.T)


@pytest.mark.parametrize("shape", [(1, 40, 1), (70, 9), (9, 8, 10)])
@pytest.mark.parametrize("diffusion", [1, 1e-6])
def test_a_kronecker_sum_is_inverted_at_any_peclet_number(shape, diffusion):
    matrices = [upwind(size, diffusion) for size in shape]
    masses = [torch.linspace(1, 3, size, dtype=torch.float64).diag() for size in shape]
    whole = (2j - 0.5 * (len(shape) - 1)) * reduce(torch.kron, masses)
    for axis, matrix in enumerate(matrices):
        whole += reduce(torch.kron, [*masses[:axis], matrix, *masses[axis + 1 :]])
    loads = torch.arange(len(whole), dtype=torch.float64).cos()
    solution = KroneckerSum(matrices, 0.5, masses).solve(loads, 2j)
    assert (whole @ solution - loads).norm() < 1e-5 * loads.norm()
