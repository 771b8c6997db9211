"""Convolutions and transforms on a lattice, against dense matrices."""

import itertools

import pytest
import torch

from ndtnn.grids import transforms
from ndtnn.grids.convolution import Convolution, stencil_symbol
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.transforms import Transform

CPU = torch.device("cpu")


def matrix_of(function, size):
    return torch.stack([function(row) for row in torch.eye(size, dtype=torch.float64)], 1)


@pytest.mark.parametrize("periodic", [(), (0,), (0, 1)])
def test_a_stencil_of_any_width_acts_as_its_sum(periodic, monkeypatch):
    monkeypatch.setattr("ndtnn.grids.convolution.WAVES_AT_ONCE", 12)
    lattice = Lattice((0.0, 0.0), (0.1, 0.2), (3, 7), periodic, CPU)
    stencil = torch.rand(9, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = torch.zeros(3, 7, 3, 7, dtype=torch.float64)
    for i, j, a, b in itertools.product(range(3), range(7), range(-4, 5), range(-1, 2)):
        k, m = (i - a) % 3 if 0 in periodic else i - a, (j - b) % 7 if 1 in periodic else j - b
        if 0 <= k < 3 and 0 <= m < 7:
            expected[i, j, k, m] += stencil[a + 4, b + 1]
    convolution = Convolution.of_stencil(lattice, stencil)
    assert torch.allclose(matrix_of(convolution, 21), expected.view(21, 21))
    assert torch.allclose(matrix_of(convolution.transposed(), 21), expected.view(21, 21).T)


def test_a_symbol_shifts_the_way_that_its_sign_says():
    lattice = Lattice((0.0, 0.0), (0.1, 0.2), (4, 5), (), CPU)
    shift = Convolution.of_symbol(lattice, lambda xi: torch.exp(-0.1j * xi[0] + 0 * xi[1]), (1, 0))
    values = torch.arange(20, dtype=torch.float64).view(4, 5)
    assert torch.allclose(shift(values), torch.cat([0 * values[:1], values[:-1]]))


@pytest.mark.parametrize("largest_dense", [0, 100])
@pytest.mark.parametrize("size", [5, 6])
@pytest.mark.parametrize("ends", [None, *itertools.product([False, True], repeat=2)])
def test_the_transforms_diagonalise_second_differences(ends, size, largest_dense, monkeypatch):
    monkeypatch.setattr(transforms, "LARGEST_DENSE", largest_dense)
    lattice = Lattice((0.0, 0.0), (0.5, 0.1), (size, 2), (1,) if ends else (0, 1), CPU)
    stencil = torch.tensor([[-1.0], [3.0], [-1.0]], dtype=torch.float64)
    matrix = matrix_of(Convolution.of_stencil(lattice, stencil), 2 * size)
    for end, vanishes in zip(([0, 1], [-2, -1]), ends or (), strict=False):
        matrix[end, end] += 1 if vanishes else -1
    transform = Transform(lattice, torch.arange(2 * size), [ends, None])
    subspace = transform.subspace(stencil_symbol(lattice, stencil)(transform.frequencies), 1.0)
    loads, solution = matrix[0].exp(), torch.zeros(2 * size, dtype=torch.float64)
    subspace.add_to(solution, subspace.restrict(loads) / subspace.stiffness)
    assert torch.allclose(matrix @ solution, loads)
