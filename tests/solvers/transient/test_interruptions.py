"""Runs in time that `max_seconds` breaks off."""

import pytest
from support import solve_and_listen

from ndtnn.clock import OutOfTimeError
from ndtnn.solvers.transient import next_state, solver
from ndtnn.tensors import trajectory

ROD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0}
DRIVEN = ROD | {"initial": "sin(pi*x)", "source": "sin(pi*x) * sin(200*t)", "time": 1}


@pytest.mark.parametrize(
    ("module", "routine"),
    [(next_state, "normalised"), (trajectory, "rounded"), (trajectory, "_merged")],
    ids=["the state", "the stored step", "the merge"],
)
def test_a_step_that_is_broken_off_while_it_is_accepted_leaves_no_trace(
    monkeypatch, module, routine
):
    step, seen = solver.TransientSolver.step, {}

    def out_of_time(*arguments):
        raise OutOfTimeError

    def last_step_fails(self, deadline):
        if self.steps == trajectory.LOOSE_STEPS - 1:
            seen.update(solver=self, now=self.now, errors=self.errors.state())
            monkeypatch.setattr(module, routine, out_of_time)
        return step(self, deadline)

    monkeypatch.setattr(solver.TransientSolver, "step", last_step_fails)
    u, heard = solve_and_listen(DRIVEN, tolerance=1e-3, max_seconds=600)
    broken, now = seen["solver"], seen["now"]
    assert broken.now is now
    assert broken.errors.state() == seen["errors"]
    assert broken.steps == len(broken.trajectory.chunks) == trajectory.LOOSE_STEPS - 1
    assert u.times[-1] == u.metrics["t"] == now.time
    assert broken.trajectory.at(now.time).distance(now.function()) < 1e-3 * now.norm
    assert f"reaches only t = {now.time:.6g}" in heard


def test_a_kinked_initial_value_is_named_and_the_run_ends_in_time(ticking_clock):
    """A basket option's payoff has a kink across five axes, and so no low rank."""
    ticking_clock.slowness = 10
    problem = {
        "domain": [[[-2, 2]] * 5],
        "operator": [{"laplacian": 0.02}, {"gaussian": 0.15, "weight": 1}],
        "exterior": 0,
        "reaction": 0.05,
        "initial": "100*max(1 - sum(exp(x[i]))/5, 0)",
        "time": 1,
        "probes": ["centre"],
    }
    u, heard = solve_and_listen(problem, tolerance=1e-3, max_seconds=10)
    assert ticking_clock.seconds <= 13
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "time")
    assert "initial held it back, whose kink or jump lies across the axes" in heard
