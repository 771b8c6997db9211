"""Sources and Neumann values that depend on u, on each discretisation of a curved domain."""

import math

import numpy as np
import pytest
import torch
from support import solve_and_listen

import ndtnn
from ndtnn import InputError
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.grid.sources import loads_at

DISC = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1"}
LINE = {"dim": 1, "inside": "0.1 < x < 0.8"}
WALLED = {"delta": 0, "boundary": "dirichlet"}


def model_of(problem):
    return Plan(read_case(problem), Settings()).formulation.model_at(1 / 24)


@pytest.mark.parametrize(
    "equation",
    [
        {"operator": {"fractional": 0.5}, "exterior": 0},
        {"operator": {"gaussian": 0.2}, "exterior": 0},
        {"delta": 0, "boundary": [{"neumann": "(2 + y) * V^2"}]},
        {"delta": 0.2, "boundary": [{"neumann": "(2 + y) * V^2"}]},
    ],
)
def test_the_loads_are_those_of_the_same_ordinary_data(equation):
    """Here u = 1 + x, whose integral is π."""

    def written(v, integral):
        source = f"V^2 * (1 + 2 * (x + y / 3 > 0.1)) + sqrt(1.001 - x^2 - y^2) * V + {integral}"
        rules = [
            {"neumann": rule["neumann"].replace("V", v)} for rule in equation.get("boundary", ())
        ]
        return (
            DISC
            | equation
            | {"source": source.replace("V", v)}
            | ({"boundary": rules} if rules else {})
        )

    model, plain = model_of(written("u", "integral(u)")), model_of(written("(1 + x)", "pi"))
    found = sum(loads_at(model, 1 + model.grid.points[:, 0], 0.0, 0.0).values())

    def moments(own, load):
        x, y = own.grid.points.T
        return (torch.stack([x**0, x, y]) @ load).tolist()

    assert moments(model, found) == pytest.approx(
        moments(plain, plain.grid.data(None).load), rel=0.02
    )
    nodes, middle = model.nodes(None), model.nodes(None).points().norm(dim=1).argmin()
    smoothed = nodes.smoothed(torch.ones_like(nodes.points().T[:1]), 0.7, nodes)
    assert smoothed[0, middle] == pytest.approx(-math.expm1(-1 / (2 * 0.7**2)), rel=1e-3)


def test_a_guess_chooses_liouvilles_upper_branch_which_is_unstable():
    exact = "2 * log(3 / (1 + 2 * (x^2 + y^2)))"
    problem = {"source": "16/9 * exp(u)", "initial": "2.5 * (1 - x^2 - y^2)", "exact": exact}
    u, warnings = solve_and_listen(DISC | WALLED | problem, tolerance=3e-3)
    assert 1 / 3 < u.metrics["l2_relative"] / u.metrics["error_estimate"] < 3
    assert u.metrics["flux_1"] == pytest.approx(16 * math.pi / 3, rel=3e-3)
    assert "unstable state" in str(warnings)


def test_there_is_no_solution_past_a_fold():
    """On an interval of length one, Bratu's fold is at 3.5138."""
    with pytest.raises(InputError, match=r"fold at about 0\.9[45]"):
        ndtnn.solve(LINE | WALLED | {"source": "3.7 / 0.49 * exp(u)"})


def test_a_radiating_end_fixes_the_level_and_a_root_may_reach_a_wall():
    exact = "(x - 0.1) * (0.8 - x)"
    radiating = {"boundary": [{"neumann": "-0.7 * u^4"}], "source": 2, "exact": f"1 + {exact}"}
    rooted = {"source": f"2 + sqrt(u) - sqrt(max({exact}, 0))", "exact": exact}
    for problem in (radiating, rooted):
        metrics = ndtnn.solve(LINE | WALLED | problem, tolerance=1e-3).metrics
        assert metrics["l2_relative"] < 1e-3
        assert metrics["flux_1"] == pytest.approx(1.4, rel=1e-3)
        assert metrics["residual_mean"] < 1e-2


def test_a_blow_up_is_confirmed_and_what_comes_before_is_kept():
    problem = {"delta": 0, "boundary": "neumann", "source": "u^2", "initial": 1, "time": 2}
    u, warnings = solve_and_listen(LINE | problem, tolerance=1e-2)
    assert (u.metrics["limited_by"], u.metrics["tolerance_met"]) == ("blow-up", False)
    assert u.times[-1] == pytest.approx(1, rel=1e-2)
    assert u(np.array([0.5]), 0.5) == pytest.approx(2, rel=1e-2)
    assert "blows up" in str(warnings)
