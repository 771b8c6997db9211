"""The estimate in time where a source that depends on u magnifies errors, and where it does not."""

import io
import math

import pytest
import torch
from support import solve_and_listen

from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.choice import run_for
from ndtnn.runs.comparisons import Comparison
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.training.solver_module import SolverModule

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": "insulated"}
RING = {"dim": 1, "operator": {"laplacian": 1}, "periodic": "all"}
# Each rests near the unstable state 1 until a faint seed has grown. With each, its u(0) at time t.
SEEDS = {
    "a pattern, on elements": (
        ROD
        | {"operator": {"laplacian": 0.01}, "source": "u - integral(u)", "time": 20}
        | {"initial": "1 + 1e-8 * cos(pi * x)"},
        lambda t: 1 + 1e-8 * math.exp((1 - 0.01 * math.pi**2) * t),
    ),
    "a threshold, on the grid": (
        RING | {"source": "u * (u - 1)", "initial": 1e9 / (1 + 1e9), "time": 20},
        lambda t: 1 / (1 + math.exp(t) / 1e9),
    ),
}


def test_a_stable_state_needs_one_attempt_and_raises_no_alarm():
    problem = ROD | {"source": "50 * u * (1 - u)", "initial": 2, "time": 1}
    u, heard = solve_and_listen(problem, tolerance=1e-3)
    assert (heard, u.metrics["steps"]) == ("", len(u.times) - 1)
    assert u(0.4, 0.03) == pytest.approx(1 / (1 - math.exp(-1.5) / 2), rel=1e-3)


@pytest.mark.parametrize(("problem", "known"), SEEDS.values(), ids=list(SEEDS))
def test_a_seed_far_below_the_tolerance_is_followed_also_if_resumed(problem, known, monkeypatch):
    plan, states = Plan(read_case(problem), Settings(tolerance=1e-3)), []
    run, step = run_for(plan), SolverModule.training_step

    def remembering(module, batch):
        step(module, batch)
        states.append(io.BytesIO())
        torch.save(run.state(), states[-1])

    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", remembering)
        u = run.solve()
    assert (u.metrics["tolerance_met"], u.metrics["warnings"]) == (True, "")
    error = max(abs(u(0.0, t) / known(t) - 1) for t in range(1, 21))
    assert error < 3 * u.metrics["error_estimate"] < 3e-3

    resumed = run_for(plan)
    resumed.restore(torch.load(io.BytesIO(states[-3].getvalue()), weights_only=True))
    again = resumed.solve()
    assert again(0.4) == u(0.4)
    assert again.metrics["error_estimate"] == pytest.approx(u.metrics["error_estimate"])


def test_growth_that_there_was_no_time_to_measure_is_not_passed(monkeypatch):
    step = TransientSolver.step
    monkeypatch.setattr(
        TransientSolver, "step", lambda own, end: own.scheme.tolerance == 1e-3 and step(own, end)
    )
    habitat = {"operator": {"laplacian": 0.01}, "exterior": 0, "source": "u * (1 - u)"}
    problem = ROD | habitat | {"initial": "sin(pi * x)", "time": 21}
    u, heard = solve_and_listen(problem, tolerance=1e-3)
    assert (u.times[-1], u.metrics["tolerance_met"], u.metrics["limited_by"]) == (21, False, "time")
    assert u.metrics["error_estimate"] >= 1
    assert "only a bound" in heard


def test_growth_that_defeats_float64_is_named():
    problem = ROD | {"source": "u * (1 - u) * (u - 0.3)", "initial": 0.3 + 1e-15, "time": 140}
    u, heard = solve_and_listen(problem, tolerance=1e-10)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "growth")
    assert "a state on a threshold" in heard


def test_a_difference_that_stops_falling_is_all_counted():
    before = Comparison(gap=100, difference=1e-3)
    shares = [Comparison(100, size).share_kept(0, before) for size in (1e-5, 1e-4, 1e-3)]
    assert shares == pytest.approx([0.02, 0.1, 1])
    assert Comparison(100, 1e-5).share_kept(5e-6, None) == pytest.approx(0.5)
