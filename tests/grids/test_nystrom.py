"""Nyström's method on a lattice: the paper's model, and kernels with and without a horizon."""

import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from dense_materials import Material, Rule
from support import CPU

import ndtnn
from ndtnn import InputError
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.nystrom.integrable import IntegrableOperator
from ndtnn.grids.nystrom.paper import PaperEquation
from ndtnn.grids.problem import GridProblem
from ndtnn.grids.stencils import Kernels
from ndtnn.problem.description import read_case

RING = {"domain": [[[-1, 1], [-1, 1]]], "inside": "0.5^2 < x^2 + y^2 < 1"}
LINE = {"domain": [[[-0.1, 1.23]]], "inside": "0 < x < 1"}
HORIZON = {"kernel": "8 / (pi * 0.3^4) * (r < 0.3)"}


def on_a_grid(problem):
    return GridProblem(read_case(problem, None), None, 1e-4, CPU)


def assert_within_estimate(u, x, expected):
    error = np.linalg.norm(u(x) - expected) / np.linalg.norm(expected)
    assert u.metrics["tolerance_met"]
    assert error < 3 * u.metrics["error_estimate"]


def test_the_papers_model_is_that_of_a_dense_solve_with_every_rule_and_material():
    boxes = [[[0, 0.37], [0, 0.5]], [[0.37, 1], [0, 0.5]], [[0, 0.37], [0.5, 1]]]
    rest = [
        [[1, 1], [0, 0.5]],
        [[0.37, 1], [0.5, 0.5]],
        [[0.37, 0.37], [0.5, 1]],
        [[0, 0.37], [1, 1]],
    ]
    dense = Material(
        boxes,
        0.2,
        [
            Rule("dirichlet", [[[0, 0], [0, 1]]], lambda p: 1 + p[:, 1]),
            Rule("neumann", [[[0, 1], [0, 0]]], lambda p: p[:, 0]),
            Rule("robin", rest, lambda p: -p[:, 0], lambda p: 1 + p[:, 1]),
        ],
        source=lambda p: 5 * p[:, 1],
        conductivity=lambda p: 1 + 9 * (p[:, 0] > 0.37),
        reaction=lambda p: 3 * p[:, 0] - 2,
    )
    problem = {
        "dim": 2,
        "inside": "x < 0.37 or y < 0.5",
        "boundary": [
            {"where": "x = 0", "dirichlet": "1 + y"},
            {"where": "y = 0", "neumann": "x"},
            {"robin": "1 + y", "ambient": "-x"},
        ],
        "source": "5 * y",
        "conductivity": "1 + 9 * (x > 0.37)",
        "reaction": "3 * x - 2",
    }
    u = ndtnn.solve(problem, delta=0.2, tolerance=5e-4)
    assert_within_estimate(u, dense.nodes, dense.values)
    assert [u.flux(rule) for rule in (1, 2, 3)] == pytest.approx(dense.fluxes(), abs=3e-3)
    x = np.array([[0, 0], [0.37, 0.5], [0.3699, 0.2], [0.3701, 0.2], [1, 0.5]])
    x[1] -= 1e-9
    assert u(x) == pytest.approx(dense.solution(x), abs=2e-3)


def test_the_papers_model_in_time_is_the_boxes_own_with_a_capacity_and_another_s():
    problem = {"initial": "x > 0.63", "time": 0.05, "capacity": "1 + (x > 0.3)", "delta": 0.2}
    problem["boundary"] = [{"where": "x = 0", "dirichlet": "20 * t"}, {"neumann": 1}]
    u, boxed = (
        ndtnn.solve(problem | domain, kernel={"s": 3}, tolerance=3e-3)
        for domain in (LINE, {"dim": 1})
    )
    x = np.linspace(0, 1, 500)
    assert_within_estimate(u, x, boxed(x))
    assert u.flux(1) == pytest.approx(boxed.flux(1), rel=1e-2)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_horizons_stencil_has_the_kernels_mass_and_variance(dim):
    problem = on_a_grid({"dim": dim, "operator": {"kernel": "(2 - r) * (r < 0.31)"}, "exterior": 0})
    kernels = Kernels.of(problem)
    lattice = Lattice.covering([(0, 1), (0, 0.9), (0, 0.8)][:dim], (), kernels.coarsest, 0, CPU)
    stencil, sphere = kernels.stencil(lattice), (2, 2 * math.pi, 4 * math.pi)[dim - 1]
    mass, moment = (sphere * (2 / n - 0.31 / (n + 1)) * 0.31**n for n in (dim, dim + 2))
    assert (kernels.horizon, float(stencil.sum())) == pytest.approx((0.31, mass), rel=1e-9)
    assert stencil.min() >= 0
    for axis, spacing in enumerate(lattice.spacings):
        along = stencil.movedim(axis, 0).reshape(stencil.shape[axis], -1).sum(1)
        squares = (spacing * (torch.arange(len(along)).double() - len(along) // 2)) ** 2
        assert float(along @ squares) == pytest.approx(moment / dim, rel=1e-9)


def test_a_horizon_converges_at_second_order_on_a_wave():
    # The symbol is rate · (1 − 2 J₁(z) / z), here at z = 5 · 0.3.
    symbol = 8 / 0.3**2 * (1 - 2 * float(torch.special.bessel_j1(torch.tensor(1.5).double())) / 1.5)
    wave = "cos(3 * x + 4 * y)"
    problem = on_a_grid(
        RING | {"operator": HORIZON, "exterior": wave, "source": f"{symbol} * {wave}"}
    )
    errors = []
    for spacing in (2 / 29, 2 / 58, 2 / 116):
        grid = IntegrableOperator(problem, spacing)
        residual = (
            grid.apply(torch.cos(grid.points @ grid.points.new_tensor([3, 4])))
            - grid.data(None).load
        )
        errors.append(float((residual.square() / grid.weights).sum().sqrt()))
    assert all(3 < coarse / fine < 5.5 for coarse, fine in pairwise(errors))


def test_an_exterior_need_be_finite_only_within_the_horizon():
    # A harmonic function has the mean value property.
    exterior = "log(x^2 + y^2) + 0 * sqrt(x + 1.31)"
    u = ndtnn.solve(RING | {"operator": HORIZON, "exterior": exterior}, tolerance=1e-3)
    r = np.linspace(0.5, 1, 200)
    assert_within_estimate(u, np.outer(r, [0.6, -0.8]), 2 * np.log(r))
    with pytest.raises(InputError, match="exterior is not finite"):
        ndtnn.solve(RING | {"operator": HORIZON, "exterior": "sqrt(x + 1.1)"})


@pytest.mark.parametrize(("gap", "groups"), [(0.3, 2), (0.31, 2), (0.27, 1)])
def test_nothing_crosses_a_gap_as_wide_as_the_horizon(gap, groups):
    inside = f"x^2 + y^2 < 0.4^2 or {0.4 + gap}^2 < x^2 + y^2 < 1"
    problem = RING | {"inside": inside, "operator": HORIZON, "exterior": "insulated"}
    grid = IntegrableOperator(on_a_grid(problem), 0.05)
    is_core = grid.points.norm(dim=1) < 0.55
    assert len(grid.floating()) == groups
    assert (grid.apply(is_core.double()).abs().max() < 1e-14) == (groups == 2)
    assert grid.apply(torch.ones_like(grid.weights)).abs().max() < 1e-14


def test_nothing_crosses_a_slit_in_one_piece():
    problem = {"dim": 2, "domain": [-1, 1], "inside": "abs(x) > 0.151 or y < -0.7"}
    grid = IntegrableOperator(on_a_grid(problem | {"operator": HORIZON, "exterior": 0}), 0.06)
    x, y = grid.points.T
    assert grid.apply((x > 0).double())[(x < 0) & (y > -0.2)].abs().max() < 1e-14


@pytest.mark.parametrize("kind", ["formula", "function", "cells"])
def test_the_solution_jumps_where_its_source_does_also_when_stored(kind, tmp_path):
    # Jumps are so rare that u is the source over the reaction.
    source = {
        "formula": "(1 + x) * (x + y > 0.3)",
        "function": lambda p: (1 + p[:, 0]) * (p.sum(1) > 0.3),
        "cells": {"cells": np.eye(3)},
    }[kind]
    problem = {"operator": {"gaussian": 0.2, "weight": 1e-9}, "exterior": 0, "reaction": 2}
    ndtnn.solve(RING | problem | {"source": source}, tolerance=1e-2).save(tmp_path / "u.pt")
    u, x = ndtnn.load(tmp_path / "u.pt"), np.linspace(0.6, 0.8, 21)
    if kind == "cells":
        below, above = (u(np.c_[x, 0 * x + 1 / 3 + side]) for side in (-1e-6, 1e-6))
        assert (below, above) == (pytest.approx(0, abs=1e-4), pytest.approx(0.5, abs=1e-4))
    else:
        step = 1e-6 if kind == "formula" else 5e-3
        below, above = (u(np.c_[x, 0.3 - x + side]) for side in (-step, step))
        assert (below, above) == (pytest.approx(0, abs=1e-4), pytest.approx((1 + x) / 2, abs=5e-3))


def test_a_long_tail_and_a_far_shift_read_the_exterior_where_they_land():
    # Symmetric jumps leave a line alone, and a shift by m makes L x = weight · m.
    parts = [{"kernel": "1 / (1 + (r / 0.1)^2)^2"}, {"gaussian": 0.1, "shift": 3, "weight": 0.01}]
    u = ndtnn.solve(LINE | {"operator": parts, "exterior": "x", "source": 0.03}, tolerance=1e-4)
    x = np.linspace(0, 1, 101)
    assert u(x) == pytest.approx(x, abs=2e-4)
    with pytest.raises(InputError, match="grows about as fast as the kernel falls"):
        ndtnn.solve(LINE | {"operator": {"kernel": "exp(-10 * r)"}, "exterior": "exp(11 * x)"})


def test_insulated_shifted_jumps_keep_the_integral_round_a_period():
    problem = {"dim": 2, "periodic": ["x"], "inside": "y > 0.2 + 0.1 * sin(2 * pi * x)"}
    operator = {"gaussian": [0.6, 0.1], "shift": [0.2, 0.05]}
    grid = IntegrableOperator(
        on_a_grid(problem | {"operator": operator, "exterior": "insulated"}), 0.05
    )
    image = grid.apply(grid.points.prod(1))
    assert abs(image.sum()) < 1e-13 * image.abs().sum()


def test_a_piece_that_drains_only_across_a_wide_gap_finds_its_level():
    problem = {"operator": {"gaussian": 0.05}, "exterior": "insulated", "source": 1}
    problem["reaction"] = "x < 0.4"
    u = ndtnn.solve(problem | {"dim": 1, "inside": "x < 0.3 or x > 0.6"}, tolerance=3e-3)
    # All of the second piece's source crosses the gap, at the rate ∫∫ γ = σ (φ(6) − 6 Φ(−6)).
    rate = 0.05 * (math.exp(-18) / math.sqrt(2 * math.pi) - 3 * math.erfc(6 / math.sqrt(2)))
    assert u(0.8) == pytest.approx(0.4 / rate, rel=3 * u.metrics["error_estimate"])
    assert u.metrics["tolerance_met"]


def test_a_conductivity_of_great_range_takes_few_iterations(monkeypatch):
    calls, apply = [], PaperEquation.apply
    monkeypatch.setattr(PaperEquation, "apply", lambda *both: calls.append(1) or apply(*both))
    problem = {"delta": 0.1, "conductivity": "exp(10 * x)", "reaction": 3, "source": 6}
    u = ndtnn.solve(RING | problem | {"boundary": [{"dirichlet": 2}]}, tolerance=1e-2)
    assert u([[-0.7, 0], [0, 0.7]]) == pytest.approx(2, rel=1e-3)
    assert len(calls) < 150


def test_end_corrections_resolve_a_ball_on_a_coarse_lattice(monkeypatch):
    monkeypatch.setattr("ndtnn.planning.grid_formulation.FIRST_CELLS", (64, 24, 8))
    # With v = r u, which is odd, the ball's equation is that of an interval.
    r, weights = np.polynomial.legendre.leggauss(60)
    density = np.exp(-((r[:, None] - r) ** 2) / (2 * 0.3**2)) / (0.3 * math.sqrt(2 * math.pi))
    expected = np.linalg.solve(np.eye(60) - density * weights, r) / r
    ball = {"dim": 3, "domain": [-1, 1], "inside": "x^2 + y^2 + z^2 < 1", "exterior": 0}
    u = ndtnn.solve(ball | {"operator": {"gaussian": 0.3}, "source": 1}, tolerance=1e-2)
    assert u.metrics["nodes"] < 6000
    assert_within_estimate(u, r[:, None] * [2 / 7, 3 / 7, 6 / 7], expected)
