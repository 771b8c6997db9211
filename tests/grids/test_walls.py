"""Operators with a fractional part on one lattice, against closed forms and the graded elements."""

import math

import numpy as np
import pytest
import torch

import ndtnn
from ndtnn.grids.function import GridFunction
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.walls.discretisation import Walls
from ndtnn.grids.walls.layers import LayeredReconstruction
from ndtnn.grids.walls.placement import cell_means
from ndtnn.grids.walls.symbols import band_limited
from ndtnn.linalg.gmres import gmres
from ndtnn.linalg.pencil import Pencil
from ndtnn.problem.description import read_case
from ndtnn.problem.operators import Fractional
from ndtnn.tensors.random import Random

CPU = torch.device("cpu")
DISC = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1", "exterior": 0, "source": 1}
LINE = {"dim": 1, "domain": [-1.1, 1.05], "inside": "x^2 < 1", "exterior": 0, "source": 1}


def solved(description, cells, most_iterations=40):
    """The solution on one lattice, and points of its domain."""
    problem = GridProblem(read_case(description, None), None, 1e-4, CPU)
    grid = Walls(problem, max(problem.case.domain.extents) / cells)
    load, given = grid.data(None)
    pencil = Pencil(len(load), grid.apply, None, grid.subspaces(0.0))
    inverse = grid.direct(0.0) or pencil.precondition
    values, left = gmres(lambda u: inverse(grid.apply(u)), inverse(load), 1e-8, most_iterations)
    assert left <= 1e-8
    points = problem.shape.sample(1000, Random(0, CPU))
    return GridFunction(grid.reconstruction, values, given), points


def distance(found, expected):
    return float((found - expected).norm() / expected.norm())


def getoor(order, x):
    half = x.shape[1] / 2
    peak = math.gamma(half) / (4**order * math.gamma(1 + order) * math.gamma(half + order))
    return peak * (1 - x.square().sum(1)).clamp_min(0) ** order


def test_the_stencil_is_the_symbols_fourier_series():
    """At order ½ that is π/2, and then −2/(π j²) at the odd j."""
    size, spacing = 200, 0.25
    convolution = band_limited(
        [Fractional(1.0, 0.5)], Lattice((0.0,), (spacing,), (size,), (), CPU)
    )
    steps = torch.arange(size, dtype=torch.float64)
    stencil = torch.where(steps == 0, math.pi / 2, -2 * (steps % 2) / (math.pi * steps**2))
    expected = stencil[(steps[:, None] - steps).abs().long()] / spacing
    bump = torch.sin(math.pi * (steps + 0.5) / size) ** 4
    assert distance(convolution(bump), expected @ bump) < 1e-7


@pytest.mark.parametrize(("order", "bound", "at_wall"), [(0.02, 5e-5, 1e-3), (0.99, 3e-4, 0.05)])
def test_the_disc_has_its_layer_and_its_integral(order, bound, at_wall):
    u, x = solved(DISC | {"operator": {"fractional": order}, "exterior": 0.5}, 64, 20)
    assert distance(u(x) - 0.5, getoor(order, x)) < bound
    beside = (1 - torch.logspace(-9, -1, 9, dtype=torch.float64))[:, None] * x.new_tensor(
        [0.6, 0.8]
    )
    assert torch.allclose(u(beside) - 0.5, getoor(order, beside), rtol=at_wall, atol=0)
    volume = float(getoor(order, x[:1] * 0)) * math.pi / (1 + order)
    integral = u.reconstruction.integral(u.values - 0.5, 0 * u.given)
    assert integral == pytest.approx(volume, rel=bound)
    assert u.reconstruction.integral(u.values, u.given) - integral == pytest.approx(
        math.pi / 2, rel=3e-4
    )
    stored = LayeredReconstruction.from_state(u.reconstruction.state(), CPU)
    assert torch.equal(stored(u.values, u.given, x), u(x))


SUM = [
    {"fractional": 0.4, "tempering": 2},
    {"gaussian": 0.2, "shift": [0.1, 0], "weight": 5},
    {"laplacian": [[0.1, 0.05], [0.05, 0.2]]},
    {"transport": [1, -1]},
]
SYMBOL_OF_SUM = 29**0.4 - 4**0.4 + 5 * (1 - np.exp(-0.5 - 0.3j)) + 5.3 - 1j
HOLE = {"inside": "x^2 + y^2 > 0.25", "operator": {"fractional": 0.4}}


@pytest.mark.parametrize(
    ("description", "wave", "symbol"),
    [
        ({"operator": SUM}, (3, 4), SYMBOL_OF_SUM),
        (HOLE | {"periodic": ["x1"]}, (math.pi, 2), (math.pi**2 + 4) ** 0.4),
        (HOLE | {"periodic": "all"}, (math.pi, math.pi), (2 * math.pi**2) ** 0.4),
    ],
)
def test_a_wave_outside_goes_on_inside(description, wave, symbol):
    phase = f"({wave[0]}*x + {wave[1]}*y + 1)"
    source = f"{symbol.real} * cos{phase} - ({symbol.imag}) * sin{phase}"
    u, x = solved(DISC | description | {"exterior": f"cos{phase}", "source": source}, 48)
    assert distance(u(x), torch.cos(x @ x.new_tensor(wave) + 1)) < 1e-3


@pytest.mark.parametrize("exterior", ["1 + x", "max(x + 1.5, 0)^0.6"])
def test_an_exterior_that_grows_is_felt_from_afar(exterior):
    """Both are harmonic for this order."""
    u, x = solved(LINE | {"operator": {"fractional": 0.6}, "exterior": exterior, "source": 0}, 128)
    assert distance(u(x), 1 + x[:, 0] if exterior == "1 + x" else (x[:, 0] + 1.5) ** 0.6) < 1e-4


@pytest.mark.parametrize(
    ("description", "bound"),
    [
        ({"operator": [{"fractional": 0.5}, {"advection": 2}]}, 3e-4),
        ({"operator": {"fractional": 0.3}, "reaction": "20 + 15 * x", "source": "x < 0.3"}, 1e-2),
        ({"operator": [{"fractional": 0.7}, {"laplacian": 0.01}], "conductivity": "2 + x"}, 1e-4),
    ],
)
def test_a_layer_of_several_parts_is_that_of_the_graded_elements(description, bound):
    u, x = solved(LINE | description, 256)
    graded = ndtnn.solve(
        LINE | description | {"domain": [-1, 1], "inside": None}, tolerance=bound / 3
    )
    assert distance(u(x), graded(x)) < bound


def test_a_jump_is_averaged_over_its_cells_and_a_smooth_function_is_not():
    lattice = Lattice((0.0, 0.0), (0.05, 0.05), (21, 21), (), CPU)
    points = lattice.points()

    def means(function):
        return cell_means(function, lattice, function(points), (points - 0.5).norm(dim=1) < 0.4)

    area = means(lambda x: ((x - 0.5).norm(dim=1) < 0.31).double()).sum() * lattice.cell_volume
    assert float(area) == pytest.approx(math.pi * 0.31**2, rel=5e-4)
    assert torch.equal(means(lambda x: (5 * x).sin().prod(1)), (5 * points).sin().prod(1))
