"""Runs that earlier releases interrupted go on, and meet their tolerance.

The fixtures cover every format of the unknown and every question. Beside each checkpoint,
`answer.pt` holds the values of an unbroken solve to a tolerance at least ten times as tight.
"""

import shutil

import pytest
import torch
import yaml
from dense import points_in, relative
from support import ROOT, metrics_of, train

import ndtnn
from ndtnn.spaces import space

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
    assert f"Resuming after step {saved['history'][-1]['step']}," in output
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
