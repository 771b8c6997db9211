"""A Laplacian and a drift on cut cells, mostly on one lattice, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import eigvalsh

import ndtnn
from ndtnn import InputError
from ndtnn.grids.elements.cut_elements import CutElements
from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.gmres import gmres
from ndtnn.linalg.pencil import Pencil
from ndtnn.problem.description import read_case

SQUARE = {"dim": 2, "domain": [-1, 1]}
DISC = SQUARE | {"inside": "x^2 + y^2 < 1"}
WALLS = {"delta": 0, "boundary": [{"dirichlet": 0}]}


def on_a_grid(description):
    return GridProblem(read_case(description, None), None, 1e-4, torch.device("cpu"))


class Solved:
    """On one lattice. `iterations` is the most that multigrid may take for six digits."""

    def __init__(self, problem, spacing, iterations=40):
        grid = self.grid = CutElements(problem, spacing)
        self.data, inverse = grid.data(None), Pencil(0, None, None, grid.subspaces(0)).precondition
        self.values = torch.zeros_like(self.data.load)
        for _ in range(2):
            residual = inverse(self.data.load - grid.apply(self.values))
            update, left = gmres(lambda u: inverse(grid.apply(u)), residual, 1e-6, iterations)
            assert left <= 1e-6
            self.values += update
        self.fluxes = grid.fluxes(self.values, 0 * self.values, self.data).tolist()
        low, high = torch.tensor(problem.case.domain.bounds, dtype=torch.float64).T
        shares = torch.quasirandom.SobolEngine(problem.dim).draw(2048, dtype=torch.float64)
        points = torch.lerp(low, high, (shares + 1e-3 * math.pi) % 1)
        self.points = points[problem.shape.contains(points)]

    def __call__(self, points):
        return self.grid.reconstruction(self.values, self.data.given, points)

    def error(self, known):
        exact = known(*self.points.T)
        return float((self(self.points) - exact).norm() / exact.norm())


@pytest.mark.parametrize("transfer", [2, 1e12])
def test_a_pipe_is_second_order_with_its_fluxes(transfer):
    rules = [{"where": "x^2 + y^2 = 0.4^2", "dirichlet": 1}, {"robin": transfer, "ambient": 0}]
    pipe = on_a_grid(SQUARE | {"inside": "0.4^2 < x^2 + y^2 < 1", "delta": 0, "boundary": rules})
    slope = 1 / (1 / transfer - math.log(0.4))
    coarse, fine = Solved(pipe, 0.1), Solved(pipe, 0.025)
    errors = [u.error(lambda x, y: 1 - slope * (x.hypot(y) / 0.4).log()) for u in (coarse, fine)]
    assert errors[1] < min(5e-4, errors[0] / 12)
    assert fine.fluxes[1] == pytest.approx(2 * math.pi * slope, rel=3e-4)
    assert abs(sum(fine.fluxes)) < 1e-11

    angles = torch.arange(50, dtype=torch.float64)
    directions = torch.stack([angles.cos(), angles.sin()], 1)
    assert (fine(0.4 * directions) - 1).abs().max() < 2e-3
    # On a wall the gradient is first order, and within the domain second.
    for radius, bound in [(0.4, 0.025 / 0.4), (0.6, (0.025 / 0.6) ** 2)]:
        points = (radius * directions).requires_grad_()
        (gradient,) = torch.autograd.grad(fine(points).sum(), points)
        assert (gradient * radius / slope + directions).norm(dim=1).mean() < bound


@pytest.mark.parametrize("edge", [0.5, 0.5 + 1e-13, 0.5 + 1e-7, 0.5 - 1e-7, 0.53])
def test_a_linear_solution_is_exact_beside_any_sliver(edge):
    operator = {"laplacian": [[2, 0.9], [0.9, 0.5]]}
    description = SQUARE | {"inside": f"x < {edge}", "operator": operator, "exterior": "x + 2 * y"}
    assert Solved(on_a_grid(description), 0.125).error(lambda x, y: x + 2 * y) < 1e-6


@pytest.mark.parametrize(("contrast", "bound"), [(4, 1e-3), (1e6, 2e-3), (1e-6, 3e-3)])
def test_a_round_inclusion_does_not_lock_at_any_contrast(contrast, bound):
    share = (contrast - 1) / (contrast + 1)
    description = SQUARE | {
        "delta": 0,
        "conductivity": f"1 + {contrast - 1} * (x^2 + y^2 < 0.25)",
        "boundary": [{"dirichlet": f"x * (1 - {share} * 0.25 / (x^2 + y^2))"}],
    }
    u = Solved(on_a_grid(description), 2 / 75)
    assert u.error(lambda x, y: x * (1 - share * (0.25 / (x * x + y * y)).clamp_max(1))) < bound


@pytest.mark.parametrize(
    ("conductivity", "flux"),
    [
        ("1 + 1e6 * (x < 0.37)", 1 / 0.63),
        ("1 + 1e6 * (y < 0.37)", 0.37e6),
        ("1 - 0.999 * (abs(x - 0.43) < 0.01)", 1 / (0.98 + 20)),
        ("1 + 999 * (abs(y - 0.43) < 0.01)", 0.98 + 20),
    ],
)
def test_layers_within_a_cell_conduct_in_series_and_in_parallel(conductivity, flux):
    rules = [{"where": "x = 0", "dirichlet": 1}, {"where": "x = 1", "dirichlet": 0}, {"neumann": 0}]
    description = {"dim": 2, "delta": 0, "conductivity": conductivity, "boundary": rules}
    u = Solved(on_a_grid(description), 0.1)
    assert u.fluxes[1] == pytest.approx(flux, rel=0.03)
    # What an iteration leaves of u is not multiplied by the contrast.
    rough = u.values + 1e-4 * (7 * u.grid.points[:, 0]).sin()
    assert u.grid.fluxes(rough, 0 * rough, u.data).tolist() == pytest.approx(u.fluxes, rel=1e-4)


@pytest.mark.parametrize(("kind", "nu"), [("advection", 0), ("transport", 0), ("transport", 0.05)])
def test_a_drift_is_second_order_with_and_without_diffusion(kind, nu):
    slopes = "(2 * (1 + x / 2) - 0.5) * cos(2 * x + y)"
    description = DISC | {
        "operator": [{"laplacian": nu}, {kind: ["1 + x / 2", -0.5]}],
        "exterior": "sin(2 * x + y)",
        "source": f"{5 * nu + 0.5 * (kind == 'transport')} * sin(2 * x + y) + {slopes}",
    }
    problem = on_a_grid(description)
    errors = [Solved(problem, h, 150).error(lambda x, y: (2 * x + y).sin()) for h in (0.15, 0.05)]
    assert errors[1] < min(2e-3, errors[0] / 6)


def test_a_layer_thinner_than_a_cell_stays_local_and_shows_between_lattices():
    operator = [{"laplacian": 1e-9}, {"advection": 1}]
    line = {"dim": 1, "inside": "x < 0.93", "operator": operator, "exterior": 0, "source": 1}
    coarse, fine = (Solved(on_a_grid(line), h, 100) for h in (1 / 50, 1 / 100))
    upstream = fine.points[fine.points[:, 0] < 0.8]
    assert (fine(upstream) - upstream[:, 0]).abs().max() < 1e-3
    difference = float((fine(fine.points) - coarse(fine.points)).norm() / fine.points.norm())
    assert difference > fine.error(lambda x: x) / 3


def test_a_drift_without_data_may_not_cross_a_curve():
    drifting = DISC | {"exterior": "insulated", "reaction": 1, "source": 1}
    with pytest.raises(InputError, match=r"crosses the boundary at .* give u where it enters"):
        ndtnn.solve(drifting | {"operator": {"advection": [1, 0]}})
    spinning = on_a_grid(drifting | {"operator": {"advection": ["-y", "x"]}})
    assert Solved(spinning, 0.2, 100).error(lambda x, y: 1 + 0 * x) < 1e-6


def test_jumps_that_outweigh_the_laplacian_take_few_iterations():
    rate = 5e-4 + 50 * (1 - math.exp(-5 * 0.1**2 / 2))
    description = DISC | {
        "operator": [{"laplacian": 1e-4}, {"gaussian": 0.1, "weight": 50}],
        "exterior": "cos(2 * x + y)",
        "source": f"{rate} * cos(2 * x + y)",
    }
    assert Solved(on_a_grid(description), 0.04).error(lambda x, y: (2 * x + y).cos()) < 1e-3


def test_a_periodic_pipe_in_three_dimensions():
    wave = "(2 - x^2 - y^2) * cos(pi * z)"
    description = {
        "dim": 3,
        "domain": [-1, 1],
        "inside": "x^2 + y^2 < 1",
        "periodic": ["z"],
        "delta": 0,
        "reaction": 1,
        "source": f"(1 + pi^2) * {wave} + 4 * cos(pi * z)",
        "boundary": [{"neumann": "-2 * cos(pi * z)"}],
    }
    u = Solved(on_a_grid(description), 0.125)
    assert u.error(lambda x, y, z: (2 - x * x - y * y) * (math.pi * z).cos()) < 1e-2


def test_a_source_and_an_initial_value_with_an_edge_keep_their_integrals():
    pieces = "0.01 < x^2 and x^2 + y^2 < 1"
    description = SQUARE | {"inside": pieces, "delta": 0, "source": "(x - 0.5)^2 + y^2 < 0.09"}
    rules = [{"where": "x = 0.1", "dirichlet": 0}, {"neumann": 0}]
    grid = CutElements(on_a_grid(description | {"boundary": rules}), 0.07)
    spot = grid.nodal(lambda x: ((x[:, 0] - 0.5).hypot(x[:, 1]) < 0.3).double())
    for integral in (grid.data(None).load.sum(), grid.weights @ spot):
        assert float(integral) == pytest.approx(0.09 * math.pi, rel=1e-3)
    (floating,) = grid.floating()
    assert torch.equal(floating, grid.points[:, 0] < 0)


def test_an_l_by_formula_agrees_with_two_boxes():
    poisson = WALLS | {"source": 1}
    boxes = ndtnn.solve(
        poisson | {"domain": [[[-1, 1], [-1, 0]], [[-1, 0], [0, 1]]]}, tolerance=1e-4
    )
    u = ndtnn.solve(poisson | SQUARE | {"inside": "x < 0 or y < 0"}, tolerance=3e-3)
    x = np.random.default_rng(0).uniform(-1, 1, (3000, 2))
    x = x[x.min(1) < 0]
    error = np.linalg.norm(u(x) - boxes(x)) / np.linalg.norm(boxes(x))
    assert error < 3 * u.metrics["error_estimate"] < 1e-2
    assert u.flux(1) == pytest.approx(3, rel=1e-6)


def test_a_chessboard_of_high_contrast_draws_a_warning():
    def warnings(cells):
        description = DISC | WALLS | {"conductivity": {"cells": np.array(cells, dtype=float)}}
        return CutElements(on_a_grid(description), 0.25).warnings()

    assert (
        "touch only at a corner, with a contrast over 25, at 1 place"
        in warnings([[1, 99], [99, 1]])[0]
    )
    assert warnings([[1, 9], [9, 1]]) == warnings([[1, 99], [99, 99]]) == []


def dense(apply, grid):
    return torch.stack([*map(apply, torch.eye(len(grid.points), dtype=torch.float64))])


@pytest.mark.parametrize(
    ("dim", "inside", "spacing", "lowest", "bound"),
    [
        (2, "x^2 + y^2 < 1", 0.1, 2.404825558**2, 1.5e-3),
        (3, "x^2 + y^2 + z^2 < 1", 0.25, math.pi**2, 1e-2),
    ],
)
def test_bends_mend_an_eigenvalue_and_are_a_share_of_the_energy(
    dim, inside, spacing, lowest, bound
):
    round_one = WALLS | {"dim": dim, "domain": [-1, 1], "inside": inside, "modes": 1}
    grid = CutElements(on_a_grid(round_one), spacing)
    whole, plain = dense(grid.apply, grid), dense(grid.matrix, grid)
    mended, before = (1 / eigvalsh(grid.masses.diag(), own)[-1] for own in (whole, plain))
    assert abs(mended / lowest - 1) < bound < abs(before / lowest - 1) / 3
    assert eigvalsh(whole, plain)[[0, -1]] == pytest.approx([1, 1], abs=0.6)


def test_bends_make_a_periodic_wave_and_its_source_fourth_order():
    wave = "sin(pi * x) * cos(pi * y)"
    problem = SQUARE | {"periodic": "all", "operator": {"laplacian": 1}, "reaction": 1}
    problem |= {"source": f"(1 + 2 * pi^2) * {wave}", "initial": 0, "time": 1}
    coarse, fine = (
        Solved(on_a_grid(problem), spacing).error(
            lambda x, y: (math.pi * x).sin() * (math.pi * y).cos()
        )
        for spacing in (0.2, 0.1)
    )
    assert fine < coarse / 12
