"""Runs that meet `max_seconds`. Their clock counts the work that is done."""

import math

import numpy as np
import pytest
from dense import comb
from support import THIN_STRIP, solve_and_listen

import ndtnn
from ndtnn.clock import TimeLimit

PEAK = {"dim": 50, "reaction": 1, "source": "prod(exp(-200*(x[i]-0.3)^2))", "boundary": "neumann"}
ROOM = {
    "domain": [[[0, 2], [0, 1]], [[0, 1], [1, 2]]],
    "operator": {"fractional": 0.5},
    "exterior": 0,
}


@pytest.fixture
def no_overrun(monkeypatch):
    monkeypatch.setattr(TimeLimit, "overtime", TimeLimit.training)
    monkeypatch.setattr(TimeLimit, "closing", TimeLimit.training)


@pytest.mark.parametrize("model", ["tnn", "tensor_train"])
@pytest.mark.parametrize("seconds", [1e-3, 1])
def test_max_seconds_holds(ticking_clock, model, seconds):
    ticking_clock.slowness = 3
    u, said = solve_and_listen(
        "dirichlet_nontensor", delta=0.1, dim=6, model=model, tolerance=1e-7, max_seconds=seconds
    )
    assert u.metrics["seconds"] <= seconds + max(3, seconds / 5)
    assert u.metrics["limited_by"] == "time"
    assert np.isfinite(u([0.5] * 6))
    assert all("max_seconds" in line for line in said.split("\n"))
    assert ("no time for an estimate" in said) == np.isnan(u.metrics["error_estimate"])


@pytest.mark.parametrize(
    ("problem", "model"),
    [
        (THIN_STRIP, "tnn"),
        (PEAK, "tensor_train"),
        ({"domain": comb(5), "source": 1, "boundary": "dirichlet", "delta": 0.01}, "tnn"),
    ],
    ids=["a thin strip", "a peak in 50 dimensions", "a comb"],
)
def test_max_seconds_holds_on_problems_that_overran_it(ticking_clock, problem, model):
    u, said = solve_and_listen(problem, model=model, max_seconds=0.5)
    assert u.metrics["seconds"] <= 3.5
    assert u.metrics["tolerance_met"] or "max_seconds" in said


def test_a_masked_tensor_takes_the_elements_that_max_seconds_allows(ticking_clock):
    problem = {"domain": comb(3), "operator": {"fractional": 0.5}, "exterior": 0, "source": 1}
    u, said = solve_and_listen(problem, max_seconds=0.5)
    assert u.metrics["width"] < 250
    assert u.metrics["limited_by"] == "time"
    assert u.metrics["error_estimate"] < 0.1
    assert "raise max_seconds" in said


def test_a_run_in_time_on_a_union_takes_coarser_elements_and_knows_their_error(ticking_clock):
    problem = ROOM | {"initial": 1, "time": 1}
    u, said = solve_and_listen(problem, max_seconds=4, tolerance=1e-6)
    assert u.times[-1] == 1
    assert u.metrics["limited_by"] == "time"
    assert "raise max_seconds" in said
    error = abs(u.integral() / 0.20019 - 1)  # From a solve to 3e-5.
    assert error / 3 < u.metrics["error_estimate"] < 10 * error


@pytest.mark.parametrize("domain", [[[[0, 1]] * 4], comb(2)], ids=["a train", "cells"])
def test_without_time_for_a_step_the_solution_is_the_initial_value(no_overrun, domain, tmp_path):
    problem = {"domain": domain, "boundary": "neumann", "initial": 3, "time": 1}
    u, said = solve_and_listen(problem, max_seconds=1e-9)
    assert "reaches only t = 0 of 1" in said
    assert not u.metrics["tolerance_met"]
    assert math.isnan(u.metrics["energy"])
    u.save(tmp_path)
    stored, point = ndtnn.load(tmp_path), [0.1] * u.dim
    assert stored(point) == pytest.approx(3)
    with pytest.raises(ndtnn.InputError, match="outside the span"):
        stored(point, t=0.5)


@pytest.mark.parametrize("dim", [1, 4])
def test_a_hurried_pass_leaves_eigenvalues_that_are_too_high_and_says_so(no_overrun, dim):
    problem = {"dim": dim, "operator": {"laplacian": 1}, "exterior": 0, "modes": 2}
    u, said = solve_and_listen(problem, max_seconds=1e-9)
    assert "no time for an estimate" in said
    known = np.pi**2 * np.array([dim, dim + 3])
    assert (u.eigenvalues > known * (1 - 1e-9)).all()
    assert u.eigenvalues[0] < 2 * known[0]
    assert u.metrics["steps"] == 1


def test_figures_that_there_was_no_time_for_are_unknown(monkeypatch):
    monkeypatch.setattr(TimeLimit, "closing", lambda self: self.training().share(0))
    u, said = solve_and_listen("neumann_tensor", dim=2, max_seconds=600)
    assert u.metrics["tolerance_met"]
    assert math.isnan(u.metrics["residual_mean"])
    assert math.isnan(u.metrics["centre_error_estimate"])
    assert "the error at the centre is unknown" in said
