"""Interruption and resumption, in real processes."""

import os
import signal
from contextlib import suppress

import numpy as np
import pytest
import torch
from dense import points_in
from support import metrics_of, start_train, train, wait_until

import ndtnn
from ndtnn.runs.steady import SteadyRun
from ndtnn.training.energy import Energy
from ndtnn.training.solver_module import SolverModule

pytestmark = pytest.mark.usefixtures("no_pictures")

OPTIMIZERS = {
    "als": "dim=4 tolerance=1e-9 model.rank=null model.max_rank=72 optimizer.max_steps=64",
    "adam": (
        "dim=2 optimizer=adam_lbfgs optimizer.adam_steps=200 optimizer.lbfgs_steps=2 model.width=16"
    ),
    "lbfgs": (
        "dim=2 optimizer=adam_lbfgs optimizer.adam_steps=0 optimizer.lbfgs_steps=12 "
        "optimizer.lbfgs_iterations=15 model.width=16"
    ),
}


@pytest.mark.parametrize(
    ("optimizer", "stop", "code"),
    [
        ("als", signal.SIGTERM, 143),
        ("adam", signal.SIGINT, 130),
        ("lbfgs", signal.SIGKILL, -9),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(
    tmp_path, monkeypatch, capsys, warm_python, optimizer, stop, code
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "offline" if stop == signal.SIGINT else "disabled")
    settings = ["problem=dirichlet_nontensor", "delta=0.2", *OPTIMIZERS[optimizer].split()]
    broken, whole = tmp_path / "broken", tmp_path / "whole"
    saving = ["hydra.run.dir=broken", "logging.checkpoint_seconds=1e-3"]
    process = start_train(*settings, *saving, cwd=tmp_path, python=warm_python)
    wait_until(lambda: (broken / "history.csv").exists() or process.poll() is not None)
    os.killpg(process.pid, stop)  # As a terminal or a scheduler does it.
    output, errors = process.communicate()
    assert (process.returncode, errors) == (code, "")
    assert not (broken / "metrics.json").exists()
    assert stop == signal.SIGKILL or f"resume={broken}" in output

    assert train("resume=broken") == 0
    output, errors = capsys.readouterr()
    assert errors == ""
    assert train(*settings, f"hydra.run.dir='{whole}'") == 0
    assert "Resuming after step" in output
    assert "after step 0," not in output
    assert "Data:" not in output
    x = points_in(ndtnn.load(whole).boxes)
    assert np.array_equal(ndtnn.load(broken)(x), ndtnn.load(whole)(x))
    assert metrics_of(broken)["steps"] == metrics_of(whole)["steps"]


@pytest.mark.parametrize(
    ("problem", "solver"),
    [
        ("{dim: 4, exact: exp(x*y*z*x4), delta: 0.2}", "a tensor train on graded elements"),
        (
            "{domain: [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]], delta: 0.015, "
            "source: sin(200*x)}",
            "one tensor on each cell",
        ),
    ],
    ids=["train", "cells"],
)
def test_a_solver_that_refines_itself_resumes_on_the_same_bits(
    tmp_path, monkeypatch, capsys, no_wandb, problem, solver
):
    step = SolverModule.training_step

    def interrupted_step(module, batch):
        signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text(f"<<: {problem}\nboundary: dirichlet")
    settings = ["problem_file=p.yaml", "model=tensor_train", "tolerance=1e-6"]
    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", interrupted_step)
        assert train(*settings, "hydra.run.dir=broken") == 143
    assert train("resume=broken") == 0
    output = capsys.readouterr().out
    assert f"Training: {solver}" in output
    assert "Resuming after step 1," in output

    whole = ndtnn.solve("p.yaml", model="tensor_train", tolerance=1e-6)
    x = points_in(whole.boxes)
    assert np.array_equal(ndtnn.load("broken")(x), whole(x))
    assert metrics_of("broken")["steps"] == whole.metrics["steps"] > 1


def test_a_signal_waits_for_the_step_and_causes_a_save(tmp_path, monkeypatch, no_wandb):
    sweep = Energy.sweep

    def interrupted_sweep(energy, network, batch, step):
        if step == 2:
            signal.raise_signal(signal.SIGTERM)
        return sweep(energy, network, batch, step)

    monkeypatch.setattr(Energy, "sweep", interrupted_sweep)
    assert (
        train("tolerance=1e-9", "logging.checkpoint_seconds=1e3", f"hydra.run.dir='{tmp_path}'")
        == 143
    )
    saved = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    assert saved["run"]["question"]["stage"]["module"]["steps"] == 3


def test_a_run_that_failed_before_training_may_be_tried_again(tmp_path, monkeypatch, no_wandb):
    def fail(*_, **__):
        raise ndtnn.InputError("the source is not finite")

    folder = f"hydra.run.dir='{tmp_path}'"
    with monkeypatch.context() as patch:
        patch.setattr("ndtnn.runs.loads.separate", fail)
        assert train("dim=2", folder) == 2
    assert train("dim=1", folder) == 0
    assert metrics_of(tmp_path)["dim"] == 1


@pytest.mark.parametrize(
    ("failure", "again", "fits_again"),
    [
        (MemoryError, "dim=2", False),
        (MemoryError, "dim=1", True),
        (ndtnn.InputError, "dim=2", True),
    ],
)
def test_fitted_data_outlive_a_failure_unless_the_input_is_at_fault_or_changes(
    tmp_path, monkeypatch, capsys, failure, again, fits_again, no_wandb
):
    def fit_and_fail(solver):
        solver.fit_data()
        raise failure

    folder = f"hydra.run.dir='{tmp_path}'"
    with monkeypatch.context() as patch, suppress(MemoryError):
        patch.setattr(SteadyRun, "solve", fit_and_fail)
        train("dim=2", folder)
    assert "Data:" in capsys.readouterr().out
    assert train(again, folder) == 0
    assert ("Data:" in capsys.readouterr().out) == fits_again
