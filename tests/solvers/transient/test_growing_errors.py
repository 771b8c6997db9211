"""The estimate in time where a source that depends on u magnifies errors, and where it does not."""

import math
import pickle

import numpy as np
import pytest
from support import solve_and_listen

from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.choice import run_for
from ndtnn.runs.comparisons import Comparison, share_kept
from ndtnn.solvers.transient.solver import TransientSolver
from ndtnn.training.solver_module import SolverModule

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": "insulated"}
RING = {"dim": 1, "operator": {"laplacian": 1}, "periodic": "all"}
# u = 1 − 1 / (1 + 1e9 exp(−t)) leaves the unstable state 1 at about t = 20.
THRESHOLD = {"source": "u * (u - 1)", "initial": 1e9 / (1 + 1e9), "time": 21}


def error_at_the_threshold(u):
    return max(abs(u(0.4, t) * (1 + math.exp(t) / 1e9) - 1) for t in np.linspace(1, 21, 21))


def test_a_stable_state_needs_one_attempt_and_raises_no_alarm():
    problem = ROD | {"source": "50 * u * (1 - u)", "initial": 2, "time": 1}
    u, heard = solve_and_listen(problem, tolerance=1e-3)
    assert (heard, u.metrics["steps"]) == ("", len(u.times) - 1)
    assert u(0.4, 0.03) == pytest.approx(1 / (1 - math.exp(-1.5) / 2), rel=1e-3)


@pytest.mark.parametrize("body", [ROD, RING], ids=["elements", "grid"])
def test_errors_that_grow_a_billion_times_meet_the_tolerance_also_if_resumed(body, monkeypatch):
    plan, states = Plan(read_case(body | THRESHOLD), Settings(tolerance=1e-3)), []
    run, step = run_for(plan), SolverModule.training_step

    def remembering(module, batch):
        step(module, batch)
        states.append(pickle.dumps(run.state()))

    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", remembering)
        u = run.solve()
    assert (u.metrics["tolerance_met"], u.metrics["warnings"]) == (True, "")
    assert error_at_the_threshold(u) < 3 * u.metrics["error_estimate"] < 3e-3

    resumed = run_for(plan)
    resumed.restore(pickle.loads(states[-3]))
    again = resumed.solve()
    assert again(0.4) == u(0.4)
    assert again.metrics["error_estimate"] == pytest.approx(u.metrics["error_estimate"])


def test_growth_that_there_was_no_time_to_measure_is_not_passed(monkeypatch):
    step = TransientSolver.step
    monkeypatch.setattr(
        TransientSolver, "step", lambda own, end: own.scheme.tolerance == 1e-3 and step(own, end)
    )
    u, heard = solve_and_listen(ROD | THRESHOLD, tolerance=1e-3)
    assert (u.times[-1], u.metrics["tolerance_met"], u.metrics["limited_by"]) == (21, False, "time")
    assert u.metrics["error_estimate"] >= 1
    assert "only a bound" in heard


def test_growth_that_defeats_float64_is_named():
    problem = ROD | {"source": "u * (1 - u) * (u - 0.3)", "initial": 0.3 + 1e-13, "time": 110}
    u, heard = solve_and_listen(problem, tolerance=1e-11)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "growth")
    assert "a state on a threshold" in heard
    assert "holds only up to t = " in heard


def test_a_difference_that_stops_falling_is_all_counted():
    before = Comparison(gap=100, difference=1e-3)
    shares = [share_kept(100, difference, before) for difference in (1e-5, 1e-4, 1e-3)]
    assert shares == pytest.approx([0.02, 0.1, 1])
