"""Interruption and resumption, in real processes."""

import os
import signal
import time

import numpy as np
import pytest
from dense import points_in
from support import metrics_of, start_train, train

import ndtnn

OPTIMIZERS = {
    "als": "dim=4 tolerance=1e-9 model.rank=null model.max_rank=72 optimizer.max_steps=64",
    "adam": (
        "dim=2 optimizer=adam_lbfgs optimizer.adam_steps=400 optimizer.lbfgs_steps=2 model.width=16"
    ),
    "lbfgs": (
        "dim=2 optimizer=adam_lbfgs optimizer.adam_steps=0 optimizer.lbfgs_steps=25 "
        "optimizer.lbfgs_iterations=15 model.width=16"
    ),
}


@pytest.mark.parametrize(
    ("optimizer", "stop", "code"),
    [
        ("als", signal.SIGTERM, 143),
        ("als", signal.SIGKILL, -9),
        ("adam", signal.SIGINT, 130),
        ("lbfgs", signal.SIGKILL, -9),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, optimizer, stop, code):
    # After a kill only periodic checkpoints exist. Otherwise the signal must cause the save.
    interval = 1e-3 if stop == signal.SIGKILL else 1e3
    settings = ["problem=dirichlet_nontensor", "delta=0.2", *OPTIMIZERS[optimizer].split()]
    broken, whole = tmp_path / "broken", tmp_path / "whole"
    process = start_train(
        *settings, "hydra.run.dir=broken", f"logging.checkpoint_seconds={interval}", cwd=tmp_path
    )
    assert any(line.startswith("Training") for line in process.stdout)
    time.sleep(0.4)
    while (
        stop == signal.SIGKILL and not (broken / "history.csv").exists() and process.poll() is None
    ):
        time.sleep(0.01)
    os.killpg(process.pid, stop)  # As a terminal or a scheduler does it.
    output, errors = process.communicate()
    assert (process.returncode, errors) == (code, "")
    assert not (broken / "metrics.json").exists()
    assert stop == signal.SIGKILL or f"resume={broken}" in output

    resumed = start_train("resume=broken", cwd=tmp_path)
    assert train(*settings, f"hydra.run.dir='{whole}'") == 0
    output, errors = resumed.communicate()
    assert (resumed.returncode, errors) == (0, "")
    assert "Resuming after step" in output
    assert "after step 0," not in output
    assert "Data:" not in output
    x = points_in(ndtnn.load(whole).boxes)
    assert np.array_equal(ndtnn.load(broken)(x), ndtnn.load(whole)(x))
    assert metrics_of(broken)["steps"] == metrics_of(whole)["steps"]


def test_a_run_that_failed_before_training_may_be_tried_again(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise ndtnn.InputError("the source is not finite")

    folder = f"hydra.run.dir='{tmp_path}'"
    with monkeypatch.context() as patch:
        patch.setattr("ndtnn.training.loads.separate", fail)
        assert train("dim=2", folder) == 2
    assert train("dim=1", folder) == 0
    assert metrics_of(tmp_path)["dim"] == 1
