"""Runs that earlier releases interrupted go on, and meet their tolerance.

The fixtures cover every format of the unknown and every question. Beside each checkpoint,
`answer.pt` holds the values of an unbroken solve to a tolerance at least ten times as tight.
"""

import re
import shutil
import signal

import pytest
import torch
import yaml
from dense import points_in, relative
from support import ROOT, metrics_of, train

import ndtnn
from ndtnn.planning.rules import CHECKPOINT_FORMAT
from ndtnn.spaces import space
from ndtnn.training.solver_module import SolverModule
from ndtnn.training.tnn_module import TNNModule

pytestmark = pytest.mark.usefixtures("no_pictures")

RUNS = sorted((ROOT / "tests/data").glob("interrupted_format_*/*"))


@pytest.fixture
def other_signs(monkeypatch):
    """The modes as another machine's linear algebra might find them."""
    eigenbasis_of = space.eigenbasis_of

    def flipped(*arguments):
        values, vectors = eigenbasis_of(*arguments)
        return values, vectors * (-1) ** torch.arange(len(values))

    monkeypatch.setattr(space, "eigenbasis_of", flipped)


@pytest.mark.parametrize("run", RUNS, ids=lambda run: f"{run.parent.name}-{run.name}")
def test_an_interrupted_run_resumes(run, tmp_path, capsys, no_wandb, other_signs):
    folder = shutil.copytree(run, tmp_path / "run")
    saved = torch.load(folder / "checkpoint.pt", weights_only=True)
    config = yaml.safe_load((folder / "config.yaml").read_text())
    assert saved["format"] == int(run.parent.name[-1])

    assert train(f"resume='{folder}'") == 0
    output = capsys.readouterr().out
    assert re.search(f"Resuming after (time )?step {saved['history'][-1]['step']}[, ]", output)
    assert "Data:" not in output
    assert metrics_of(folder)["tolerance_met"]
    u, answer = ndtnn.load(folder), torch.load(run / "answer.pt", weights_only=True)
    points, expected = points_in(u.boxes, len(answer["values"])), answer["values"].numpy()
    assert relative(u(points), expected) < 1.5 * config["tolerance"]
    if "eigenvalues" in answer:
        eigenvalues = answer["eigenvalues"].numpy()
        assert u.eigenvalues == pytest.approx(eigenvalues, rel=config["tolerance"], abs=1e-12)
    if "t" in (last_row := saved["history"][-1]):
        earlier_times = [0, *(row["t"] for row in saved["history"])]
        assert u.times[: len(earlier_times)] == pytest.approx(earlier_times, rel=1e-12)
        integral = pytest.approx(last_row["integral"], rel=config["tolerance"] / 30)
        assert u.integral(last_row["t"]) == integral
        assert u.times[-1] > last_row["t"]


def test_a_run_that_is_interrupted_in_its_second_stage_ends_on_the_same_bits(
    tmp_path, monkeypatch, no_wandb
):
    """Its checkpoint holds the first stage's solution, beside the second's network and checks."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text("{dim: 2, exact: sin(25*x*y), boundary: dirichlet}")
    settings = (
        "problem_file=p.yaml delta=0.06 model=tensor_train model.features=sine tolerance=1e-3"
    )
    step, modules = TNNModule.training_step, set()

    def interrupted_step(module, batch):
        modules.add(module)
        if len(modules) == 2:
            signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    with monkeypatch.context() as patch:
        patch.setattr(TNNModule, "training_step", interrupted_step)
        assert train(*settings.split(), "hydra.run.dir=broken") == 143
    saved = torch.load("broken/checkpoint.pt", weights_only=True)
    assert saved["format"] == CHECKPOINT_FORMAT
    assert saved["run"]["question"]["progress"]["best"]["estimate"]["total"] > 1e-3

    assert train("resume=broken") == train(*settings.split(), "hydra.run.dir=whole") == 0
    resumed, whole = ndtnn.load("broken"), ndtnn.load("whole")
    points = points_in(whole.boxes)
    assert (resumed(points) == whole(points)).all()
    assert resumed.metrics["steps"] == whole.metrics["steps"]


def test_a_run_that_began_on_boxes_ends_there(tmp_path, monkeypatch, no_wandb):
    """Releases without the grid fitted a source with a slanting edge."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text("{dim: 2, source: 1 + (x < y) / 1000, boundary: dirichlet}")
    settings = ["problem_file=p.yaml", "delta=0.2", "model=tensor_train", "tolerance=0.1"]
    step = SolverModule.training_step

    def interrupted_step(module, batch):
        signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", interrupted_step)
        assert train(*settings, "hydra.run.dir=grid") == 143
        patch.setattr("ndtnn.planning.inseparable.jumps_obliquely", lambda *_: False)
        assert train(*settings, "hydra.run.dir=boxes") == 143
    assert train("resume=boxes") == train("resume=grid") == 0
    assert ["nodes" in metrics_of(run) for run in ("boxes", "grid")] == [False, True]
    centres = [ndtnn.load(run)([0.5, 0.5]) for run in ("boxes", "grid")]
    assert centres[0] == pytest.approx(centres[1], rel=0.02)
