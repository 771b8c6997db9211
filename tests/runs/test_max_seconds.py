"""Runs that meet `max_seconds`. Their clock counts the work that is done."""

import json
import math

import numpy as np
import pytest
from dense import comb
from support import THIN_STRIP, metrics_of, solve_and_listen, train

import ndtnn
from ndtnn.clock import OutOfTimeError, TimeLimit
from ndtnn.solvers.steady import SteadySolver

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


FRACTIONAL = {"operator": {"fractional": 0.5}, "exterior": 0}
THIN_RING = {
    "domain": [[[0, 1], [0, 0.001]]],
    "delta": 0.3,
    "periodic": ["y"],
    "reaction": "0.1*(x>0.5)",
    "source": "sin(90*t+x)",
    "boundary": [{"where": "x = 0 and y < 0.0004", "neumann": "sqrt(t)"}, {"neumann": "y"}],
    "initial": -3.5,
    "time": 0.1,
    "probes": ["centre"],
}
OVERRUNS = {
    "a thin strip": (THIN_STRIP, {"model": "tnn"}),
    "a peak in 50 dimensions": (PEAK, {"model": "tensor_train"}),
    "a comb": ({"domain": comb(100), "source": 1, "boundary": "dirichlet"}, {"delta": 0.001}),
    "a staircase": (
        {
            "domain": [[[0, 1], [k, k + 2], [k, k + 1]] for k in range(7)],
            "source": "exp(cos(x*y))",
            "boundary": "dirichlet",
        },
        {"delta": 0.02, "model": "tensor_train", "tolerance": 1e-9},
    ),
    "a hundred intervals": (
        FRACTIONAL | {"domain": [[[2 * k, 2 * k + 1]] for k in range(100)], "source": 1},
        {},
    ),
    "two hundred modes": (FRACTIONAL | {"dim": 1, "modes": 200}, {}),
    "modes in a hundred dimensions": (FRACTIONAL | {"dim": 100, "modes": 3}, {}),
    "a thin periodic axis": (THIN_RING, {}),
    "a wide network": ("neumann_tensor", {"optimizer": "adam_lbfgs", "delta": 0.002}),
}


@pytest.mark.parametrize("name", OVERRUNS)
def test_max_seconds_holds_where_the_set_up_is_long(ticking_clock, name, tmp_path):
    ticking_clock.slowness = 10
    problem, settings = OVERRUNS[name]
    u, said = solve_and_listen(problem, max_seconds=0.5, **settings)
    assert u.metrics["seconds"] <= ticking_clock.seconds <= 3.5
    assert not u.metrics["tolerance_met"]
    assert "raise max_seconds" in said
    assert ndtnn.load(u.save(tmp_path)).boxes == u.boxes


@pytest.mark.parametrize(
    "question", [{"source": 1}, {"initial": 1, "time": 1}, {"modes": 2}], ids=lambda it: [*it][-1]
)
def test_without_time_for_a_first_solution_the_run_says_so(
    ticking_clock, no_wandb, question, tmp_path, capsys
):
    ticking_clock.slowness = 1e4
    file = tmp_path / "problem.yaml"
    file.write_text(json.dumps(FRACTIONAL | question | {"dim": 2, "probes": ["centre"]}))
    assert train(f"problem_file='{file}'", "max_seconds=1", f"hydra.run.dir='{tmp_path}/run'") == 0
    assert "Warning: there is no solution: max_seconds ran out" in capsys.readouterr().out
    metrics = metrics_of(tmp_path / "run")
    assert (metrics["error_estimate"], metrics["probe_1"]) == (None, None)
    assert (metrics["tolerance_met"], metrics["limited_by"]) == (False, "time")
    assert ndtnn.load(tmp_path / "run")([0.5, 0.5]) == 0


def test_a_step_that_is_broken_off_leaves_the_solution_before_it(monkeypatch):
    problem, step = {"dim": 4, "source": 1, "boundary": "dirichlet"}, SteadySolver.step

    def spoilt(train, deadline):
        step(train, deadline)
        if train.steps == 2:
            train.function = None
            raise OutOfTimeError

    settings = {"model": "tensor_train", "delta": 0.2, "max_seconds": 600}
    first, _ = solve_and_listen(problem, optimizer={"max_steps": 1}, **settings)
    monkeypatch.setattr(SteadySolver, "step", spoilt)
    u, said = solve_and_listen(problem, **settings)
    assert u([0.3] * 4) == first([0.3] * 4)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "time")
    assert "raise max_seconds" in said


def test_a_kernel_far_wider_than_the_period_averages_along_it():
    rules = [{"where": "x = 0", "dirichlet": 1}, {"neumann": 0}]
    line = {"source": "cos(3*x)", "boundary": rules, "delta": 0.3}
    ring = ndtnn.solve(line | {"domain": [[[0, 1], [0, 0.001]]], "periodic": "y"}, tolerance=1e-6)
    expected = ndtnn.solve(line, dim=1, model="tensor_train")([0.4])
    assert ring([0.4, 0.0003]) == pytest.approx(expected, rel=5e-6)


def test_a_masked_tensor_takes_the_elements_that_max_seconds_allows(ticking_clock):
    ticking_clock.slowness = 0.5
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
    assert "flux_1" not in u.metrics
    assert "the fluxes are left out" in said
