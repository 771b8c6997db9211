"""What can be checked of CUDA without a GPU."""

import signal
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch
from dense import LSHAPE, points_in
from fake_gpu import CPU, GPU, FakeGpu
from support import metrics_of, train

import ndtnn
from ndtnn.planning.plan import Plan
from ndtnn.training.solver_module import SolverModule
from ndtnn.training.trainer import run_trainer

ADAM = {"name": "adam_lbfgs", "adam_steps": 3, "lbfgs_steps": 1, "lbfgs_iterations": 2}
WALL = {"dim": 2, "boundary": "dirichlet", "source": "exp(x*y)", "delta": 0.2}
UNION = {"domain": LSHAPE, "boundary": "dirichlet", "source": 1, "delta": 0.2}
JUMPS = {"operator": {"fractional": 0.5}, "exterior": 0, "source": 1}
LINE = np.linspace(0, 1, 30)
SOLVES = {
    "a TNN": (WALL, {"model": "tnn", "probes": "centre"}),
    "descent": (WALL, {"optimizer": ADAM}),
    "a train": (WALL | {"dim": 4, "exact": "x*y"}, {"model": "tensor_train"}),
    "a table": (WALL | {"dim": 1, "source": {"samples": np.c_[LINE, np.exp(LINE)]}}, {}),
    "cells": (WALL | {"source": {"cells": np.outer(LINE[:3], LINE[:4])}}, {}),
    "materials": (
        UNION | {"conductivity": "1 + x", "reaction": "y", "boundary": {"robin": 1, "ambient": 2}},
        {},
    ),
    "jumps": (JUMPS | {"dim": 2}, {"probes": "centre"}),
    "jumps on a union": (JUMPS | {"domain": LSHAPE}, {}),
    "a sum of trains": (JUMPS | {"domain": [[*box, [0, 1], [0, 1]] for box in LSHAPE]}, {}),
    "time": (
        WALL | {"dim": 1, "initial": "x", "source": "sin(t)", "time": 0.1},
        {"probes": "centre"},
    ),
    "jumps in time": (JUMPS | {"dim": 1, "exterior": "t", "initial": 1, "time": 0.1}, {}),
    "a far field": (JUMPS | {"dim": 1, "exterior": "x > 1"}, {}),
    "walls that disagree": ({"dim": 2, "operator": {"laplacian": 1}, "exterior": "x < 0"}, {}),
    "an exterior": (JUMPS | {"dim": 1, "operator": {"gaussian": 0.1}, "exterior": "exp(-x^2)"}, {}),
    "a channel": (
        JUMPS
        | {
            "dim": 2,
            "periodic": "x",
            "exterior": "y",
            "operator": {"gaussian": [1, 0.3], "shift": 0.2},
        },
        {"probes": [[2, 0.5]]},
    ),
    "rules of a Laplacian": (
        {
            "dim": 2,
            "operator": {"laplacian": 1},
            "boundary": [
                {"where": "x = 0 and y < 0.5", "dirichlet": 0},
                {"robin": 9, "ambient": "y"},
            ],
        },
        {},
    ),
    "a rotation": (
        JUMPS | {"dim": 2, "operator": {"transport": ["0.5 - y", "x - 0.5"]}, "reaction": 1},
        {},
    ),
    "modes": ({"domain": LSHAPE, "boundary": "neumann", "modes": 2, "delta": 0.2}, {}),
    "modes of jumps": ({"dim": 2, "operator": {"fractional": 0.5}, "exterior": 0, "modes": 2}, {}),
}
pytestmark = pytest.mark.filterwarnings("ignore::ndtnn.AccuracyWarning")


@contextmanager
def on_a_fake_gpu():
    """Lightning is told of the CPU, and leaves the module where it is."""
    with (
        mock.patch.object(Plan, "device", GPU),
        mock.patch("ndtnn.tensors.memory._gpu_room", return_value=2**32),
        mock.patch(
            "ndtnn.training.stepped.run_trainer", lambda *given: run_trainer(*given[:3], CPU)
        ),
        mock.patch("pytorch_lightning.strategies.SingleDeviceStrategy.model_to_device"),
        FakeGpu(),
    ):
        yield


@pytest.mark.parametrize(
    "mistake",
    [
        lambda gpu, cpu: gpu.sin()[1:].numpy(),
        lambda gpu, cpu: np.asarray(gpu),
        lambda gpu, cpu: gpu + cpu,
        lambda gpu, cpu: gpu.sum() * cpu,
        lambda gpu, cpu: torch.stack([gpu[0], cpu[0]]),
        lambda gpu, cpu: cpu[gpu > 0],
        lambda gpu, cpu: gpu.new_ones(3) @ torch.ones(3),
        lambda gpu, cpu: gpu.long() @ gpu.long(),
    ],
)
def test_the_fake_gpu_refuses_what_cuda_does(mistake):
    with FakeGpu(), pytest.raises((RuntimeError, TypeError), match=r"CUDA|device"):
        mistake(torch.ones(3, device="cuda"), torch.ones(3))


@pytest.mark.parametrize("name", SOLVES)
def test_every_kind_of_solve_keeps_cudas_rules(name):
    problem, settings = SOLVES[name]
    with on_a_fake_gpu():
        u = ndtnn.solve(problem, tolerance=3e-2, **settings)
        x = points_in(u.boxes, 5)
        values = u(torch.as_tensor(x, device=GPU))
        assert values.is_cuda
        assert np.array_equal(values.cpu().numpy(), u(x))
        assert np.isfinite([u.gradient(x).sum(), u.residual(x).sum(), u.integral()]).all()
    assert u.metrics["tolerance_met"] or name == "descent"


@pytest.mark.parametrize(
    "problem",
    [
        JUMPS | {"exact": "x"},
        {"delta": 0.2, "boundary": "neumann", "modes": 2},
        {"delta": 0, "boundary": "dirichlet", "exact": "1 + t", "time": 0.1},
    ],
    ids=["walls", "nystrom", "elements"],
)
def test_a_grid_keeps_cudas_rules(problem):
    x = np.array([[0.3], [0.8]])
    with on_a_fake_gpu():
        u = ndtnn.solve(problem | {"dim": 1, "inside": "x < 0.8"}, tolerance=3e-2, probes=[0.5])
        values = u(torch.as_tensor(x, device=GPU))
        assert values.is_cuda
        assert np.array_equal(values.cpu().numpy(), u(x))
        assert np.isfinite([u.gradient(x[0]).sum(), u.integral()]).all()
    assert u.metrics["tolerance_met"]


def test_a_job_on_a_gpu_saves_and_resumes(tmp_path, monkeypatch, no_wandb):
    step = SolverModule.training_step

    def interrupted_step(module, batch):
        signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    with on_a_fake_gpu():
        with mock.patch.object(SolverModule, "training_step", interrupted_step):
            assert (
                train("problem=heat", "dim=1", "tolerance=1e-2", f"hydra.run.dir={tmp_path}") == 143
            )
        assert train(f"resume={tmp_path}") == 0
    assert metrics_of(tmp_path)["tolerance_met"]
    assert (tmp_path / "solution.png").exists()


def test_device_cpu_leaves_the_gpus_alone(tmp_path, monkeypatch, no_wandb):
    started = mock.Mock(side_effect=AssertionError("CUDA was started"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    for name in ("_lazy_init", "random._lazy_init", "set_device", "is_current_stream_capturing"):
        monkeypatch.setattr(f"torch.cuda.{name}", started)
    monkeypatch.setattr(torch.accelerator, "current_stream", started)
    descent = "optimizer=adam_lbfgs optimizer.adam_steps=2 optimizer.lbfgs_steps=1"
    settings = f"-m dim=1 device=cpu {descent} optimizer.lbfgs_iterations=2"
    assert train(*settings.split(), f"hydra.sweep.dir={tmp_path}") == 0
    started.assert_not_called()


def test_a_series_in_time_keeps_cudas_rules(tmp_path):
    (tmp_path / "wall.csv").write_text("t,value\n0,0\n0.04,1\n0.1,0.5\n")
    wall = {"dirichlet": {"samples": str(tmp_path / "wall.csv")}}
    problem = {"dim": 1, "delta": 0.2, "boundary": wall, "initial": 0, "time": 0.1}
    with on_a_fake_gpu():
        u = ndtnn.solve(problem, tolerance=3e-2)
        assert u.flux(1, t=0.04) < 0
        assert u.plot().axes
