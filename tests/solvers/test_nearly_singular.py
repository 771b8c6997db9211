"""Problems that are barely held. A constant solves each, and so shows the magnified error."""

import numpy as np
import pytest
import torch
from support import prepared, solve_and_listen

import ndtnn
from ndtnn.formats.full.cell_operator import CellOperator
from ndtnn.formats.full.cells import CellTensors, first_mesh

HELD = {"boundary": [{"where": "x = 0", "dirichlet": 7}, {"neumann": 0}]}
JUMPING = {
    "operator": {"gaussian": 0.05},
    "exterior": "insulated",
    "reaction": "x < 0.5",
    "source": "7 * (x < 0.5)",
}
TRAIN = {"model": "tensor_train"}


def rooms(gap, dim=1, neck=None):
    sides = [[0, 1]] * (dim - 1)
    boxes = [[[0, 1], *sides], [[1 + gap, 2 + gap], *sides]]
    return {"domain": boxes + ([[[1, 1 + gap], *[[0, neck]] * (dim - 1)]] if neck else [])}


def error_of(u, problem):
    """The relative L² distance from 7, which is nearly uniform in each room."""
    middles = np.mean(problem["domain"][:2], axis=2)
    return np.sqrt(np.mean((u(middles) / 7 - 1) ** 2))


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [
        (HELD | rooms(0.2), 1e-4),
        (HELD | rooms(0.18, 4), 1e-4),
        (HELD | rooms(1, 4, neck=0.01), 1e-2),
        (HELD | rooms(1, 4, neck=0.1), 1e-4),
        (JUMPING | rooms(0.3), 1e-3),
        (JUMPING | rooms(0.25, 2), 1e-3),
    ],
    ids=["gap", "gap in 4d", "thin neck", "neck", "jumps", "jumps in 2d"],
)
def test_a_far_room_gets_its_level(problem, tolerance):
    u, heard = solve_and_listen(problem, tolerance=tolerance, **TRAIN)
    assert not heard
    assert error_of(u, problem) < 5 * u.metrics["error_estimate"] <= 5 * tolerance


@pytest.mark.parametrize(
    "problem",
    [HELD | rooms(0.25), HELD | rooms(0.3), HELD | rooms(1, 2, neck=1e-6), JUMPING | rooms(0.4)],
    ids=["gap", "wider gap", "neck", "jumps"],
)
def test_a_level_that_float64_loses_is_warned_of_with_its_cause(problem):
    u, heard = solve_and_listen(problem, **TRAIN)
    assert "nearly singular" in heard
    assert u.metrics["limited_by"] == "rounding"
    assert error_of(u, problem) < 5 * u.metrics["error_estimate"]


def test_a_tiny_patch_of_wall_magnifies_the_rounding():
    patch = [{"where": "x = 0 and y < 1e-6", "dirichlet": 7}, {"neumann": 0}]
    problem = {"domain": [[[0, 1], [0, 1]]], "boundary": patch}
    u = ndtnn.solve(problem, **TRAIN)
    assert error_of(u, problem) < 5 * u.metrics["error_estimate"] <= 5e-6


def test_a_room_that_no_jump_reaches_and_nothing_drains_is_refused():
    with pytest.raises(ndtnn.InputError, match=r"no solution.*\[5, 6\].*add up to 1,"):
        ndtnn.solve(JUMPING | rooms(4) | {"source": 1})


@pytest.mark.parametrize(
    "problem",
    [
        HELD | {"dim": 1},
        HELD | rooms(0.15),
        HELD | rooms(0.5, 2, neck=0.003),
        {"dim": 1, "boundary": [{"where": "x = 0", "robin": 1e-3}, {"neumann": 0}]},
        {"boundary": "neumann", "reaction": "x < 0.5"} | rooms(0.15),
        {"dim": 2, "boundary": [{"where": "x = 0 and y < 1e-3", "dirichlet": 0}, {"neumann": 0}]},
    ],
    ids=["wall", "gap", "neck", "robin", "reaction", "patch"],
)
def test_the_softest_mode_is_that_of_the_dense_matrix(problem):
    plan, b = prepared(problem | {"source": 0}, delta=0.05, **TRAIN)
    equation = plan.equation
    bases = CellTensors(equation, b, 1e-2, 1, plan.random).bases(first_mesh(equation, 1e-2))
    system = CellOperator(equation.couplings(equation.cells), bases)
    identity = torch.eye(sum(system.sizes), dtype=torch.float64)
    lowest = float(torch.linalg.eigvalsh(torch.stack([*map(system, identity)]))[0])
    assert lowest / 5 < equation.scales.softest < 2 * lowest
