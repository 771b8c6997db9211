"""Fits through the whole pipeline, against closed forms."""

import csv
import math
import signal
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import metrics_of, solve_and_listen, train

import ndtnn
from ndtnn.runs.fit.trials import Trials

X = np.linspace(0.1, 0.9, 9)
SHAPE = X * (1 - X) / 2  # −u″ = 1 between walls.
MEASURED = 3 * SHAPE + 1e-3 * np.random.default_rng(0).normal(size=9)
BEST = SHAPE @ MEASURED / (SHAPE @ SHAPE)
ROD = {
    "domain": [[[0, 1]]],
    "delta": 0,
    "parameters": {"q": {"start": 0}},
    "source": "q",
    "boundary": [{"dirichlet": 0}],
    "probes": [[0.5]],
}


@pytest.mark.usefixtures("no_wandb", "no_pictures")
def test_a_job_is_stopped_within_a_jacobian_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savetxt("rows.csv", np.c_[X, MEASURED], delimiter=",", header="x,u", comments="")
    Path("p.yaml").write_text(yaml.safe_dump(ROD | {"observations": "rows.csv"}))
    jacobian = Trials.jacobian

    def interrupted(trials, trial, *rest):
        if trial.values.any():
            signal.raise_signal(signal.SIGTERM)
            pytest.fail("the signal waited for the end of the step")
        return jacobian(trials, trial, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(Trials, "jacobian", interrupted)
        assert train("problem_file=p.yaml", "objective=misfit", "hydra.run.dir=fit") == 143
    assert train("resume=fit") == 0
    output, metrics = capsys.readouterr().out, metrics_of("fit")
    assert "Resuming after step 1 of the fit" in output
    assert output.count("q = 0\n") == 1

    norm = np.linalg.norm(MEASURED - BEST * SHAPE)
    expected = {
        "parameter_q": BEST,
        "misfit": norm / 3,
        "probe_1": BEST / 8,
        "flux_1": BEST,
        "tolerance": 1e-5,
    }
    assert {key: metrics[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    error = norm / math.sqrt(8) / np.linalg.norm(SHAPE)
    assert metrics["parameter_q_error"] == pytest.approx(error, rel=1e-3)
    assert (metrics["tolerance_met"], metrics["warnings"]) == (True, "")
    rows = [*csv.DictReader(Path("fit/history.csv").read_text().splitlines())]
    assert [int(row["step"]) for row in rows] == [*range(metrics["steps"] + 1)]
    assert all(row["misfit"] and row["parameter_q"] for row in rows)


def test_max_seconds_leaves_the_best_solution_so_far(monkeypatch, ticking_clock):
    jacobian = Trials.jacobian

    def late(trials, trial, *rest):
        ticking_clock.seconds += 100 * bool(trial.values.any())
        return jacobian(trials, trial, *rest)

    monkeypatch.setattr(Trials, "jacobian", late)
    u, warnings = solve_and_listen(ROD | {"observations": np.c_[X, MEASURED]}, max_seconds=100)
    assert warnings.startswith("the fit of q has not converged, and its values are the best so far")
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "time")
    assert u.parameters["q"] == pytest.approx(BEST, rel=1e-2)
    assert u.probes == pytest.approx([u.parameters["q"] / 8])


def test_temperatures_between_walls_give_only_the_diffusivity():
    x, t = np.repeat(X[::2], 2), np.tile([0.05, 0.1], 5)
    problem = ROD | {
        "parameters": {"k": {"start": 1}, "c": {"start": 1}},
        "source": 0,
        "conductivity": "k",
        "capacity": "c",
        "initial": "sin(pi*x)",
        "time": 0.1,
        "observations": np.c_[x, t, np.sin(np.pi * x) * np.exp(-1.2 * np.pi**2 * t)],
    }
    u, warnings = solve_and_listen(problem, tolerance=1e-3)
    assert warnings.startswith(
        "the data cannot tell k and c apart: only the ratio k/c is determined"
    )
    assert u.parameters["k"] / u.parameters["c"] == pytest.approx(1.2, rel=3e-3)
    assert u.metrics["parameter_k_error"] == u.metrics["parameter_c_error"] == math.inf


def test_a_tnn_is_refused():
    problem = ROD | {"delta": 0.1, "observations": np.c_[X, MEASURED]}
    with pytest.raises(ndtnn.InputError, match="model=tnn is not served with parameters to be"):
        ndtnn.solve(problem, model="tnn")
