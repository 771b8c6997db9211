"""A union's solution in Tucker's form, against the whole masked tensor and separated variables."""

import copy

import numpy as np
import pytest
from dense import LSHAPE, points_in, relative
from support import prepared, seeded

import ndtnn
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.planning.plan import Plan
from ndtnn.solvers.steady import SteadySolver

JUMPS = {"domain": LSHAPE, "operator": {"fractional": 0.5}, "exterior": 0}
# It is nearly orthogonal to smooth functions along both axes, so that a residual hardly shows it.
PACKET = "40 * exp(-200 * ((x - 0.25)^2 + (y - 0.25)^2)) * sin(120 * x) * sin(120 * y)"


def solver_in(name, source, tolerance):
    plan, b = prepared(JUMPS | {"source": source}, tolerance=tolerance)
    return SteadySolver(FormatChoice(name), plan.equation, b, tolerance, seeded())


def test_a_small_share_of_the_unknowns_gives_the_masked_tensors_solution():
    tucker, masked = (solver_in(name, f"1 + {PACKET}", 3e-3) for name in ("tucker", "masked"))
    for solver in (tucker, masked):
        solver.reach(3e-3)
    assert tucker.function().distance(masked.function()) < 3e-3 * masked.function().norm()
    assert masked.error / 2 < tucker.error < 3e-3
    assert tucker.format.block.numel() < masked.format.block.numel() / 5


def test_a_restored_solver_ends_on_the_same_bits():
    whole, resumed = (solver_in("tucker", 1, 1e-2) for _ in range(2))
    whole.step()
    resumed.restore(copy.deepcopy(whole.state()))
    mesh = whole.mesh
    for solver in (whole, resumed):
        solver.reach(2e-3)
    assert whole.mesh != mesh
    assert resumed.format.block.equal(whole.format.block)


def test_heat_leaves_a_cube_of_five_boxes_as_the_product_of_three_series():
    a, b = 0.3, 0.7  # No two boxes of a pinwheel share a whole face, so none are merged.
    arms = [[0, b], [0, a]], [[b, 1], [0, b]], [[a, 1], [b, 1]], [[0, a], [a, 1]], [[a, b], [a, b]]
    problem = {"domain": [[*arm, [0, 1]] for arm in arms], "operator": {"laplacian": 1}}
    u = ndtnn.solve(problem | {"exterior": 0, "initial": 1, "time": 0.2}, tolerance=1e-2)
    x, waves = points_in(u.boxes), np.pi * np.arange(1, 100, 2)
    for t in (0.002, 0.03, 0.2):
        known = (np.sin(x[..., None] * waves) @ (4 / waves * np.exp(-t * waves**2))).prod(1)
        assert relative(u(x, t=t), known) < 3 * u.metrics["error_estimate"] < 0.03


def in_both(monkeypatch, problem, tolerance):
    """In a plane, where these problems take another format, and cost little."""
    usual = ndtnn.solve(problem, tolerance=tolerance)
    monkeypatch.setattr(Plan, "format_name", "tucker")
    return ndtnn.solve(problem, tolerance=tolerance), usual


def test_a_source_in_u_a_drift_and_a_capacity_give_the_trains_solution(monkeypatch):
    problem = {"dim": 2, "operator": [{"fractional": 0.75}, {"advection": [2, 1]}], "exterior": 0}
    problem |= {"source": "8 * u * (1 - u)", "capacity": "1 + x * y", "time": 0.05}
    u, train = in_both(monkeypatch, problem | {"initial": "sin(pi * x) * sin(pi * y)"}, 1e-2)
    x = points_in(u.boxes)
    assert relative(u(x), train(x)) < 3 * u.metrics["error_estimate"] < 0.03


@pytest.mark.filterwarnings("ignore:at the centre")
def test_the_mode_of_a_narrow_well_is_found(monkeypatch):
    well = "60 - 58 * exp(-200 * ((x - 0.2)^2 + (y - 0.3)^2))"
    problem = JUMPS | {"domain": [[[0, 1], [0, 1]]], "reaction": well, "modes": 1}
    u, train = in_both(monkeypatch, problem, 3e-2)
    assert u.eigenvalues == pytest.approx(train.eigenvalues, rel=1e-2)
