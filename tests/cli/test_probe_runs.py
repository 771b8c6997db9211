"""Probes and the centre's error, through the commands."""

from pathlib import Path

import pytest
from support import metrics_of, train, wandb_items, wandb_records

import ndtnn
from ndtnn.cli import report
from ndtnn.results import pictures


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_probes_reach_the_terminal_wandb_and_the_report(capsys, no_pictures):
    settings = ["problem=fractional_poisson", "dim=1", "probes=[centre,[0.1]]", "tolerance=1e-4"]
    assert train("-m", *settings, "seed=0", "hydra.sweep.dir=sweep") == 0
    (run,) = (it.parent for it in Path("sweep").glob("*/metrics.json"))
    assert ndtnn.load(run).probes == pytest.approx([0.5, 0.3], rel=2e-4)
    logged = {}
    for record in wandb_records(run):
        logged |= wandb_items(record.summary.update)
    assert logged["probe_2_error"] == metrics_of(run)["probe_2_error"]
    assert "relative error" in (run / "train.log").read_text(encoding="utf-8").split("probe_2")[1]
    report.main(["sweep"])
    (page,) = (it.read_text(encoding="utf-8") for it in Path("sweep").glob("*.html"))
    assert "<th>probe 2 error</th>" in page
    assert f"<td>{metrics_of(run)['probe_2']:.8g}</td>" in page


@pytest.mark.parametrize(("dim", "is_doubtful"), [(3, False), (30, True)])
def test_a_picture_of_a_doubtful_slice_says_so(monkeypatch, no_wandb, capsys, dim, is_doubtful):
    drawn, paint = [], pictures.paint
    monkeypatch.setattr(pictures, "paint", lambda it: drawn.append(it.contents) or paint(it))
    Path("p.yaml").write_text(f"dim: {dim}\nsource: 1\nboundary: dirichlet\ndelta: 0.1")
    assert train("problem_file=p.yaml", "model=tensor_train", "tolerance=1e-3") == 0
    assert ("Doubtful" in drawn[1]["title"]) == is_doubtful
    assert ("Warning: at the centre" in capsys.readouterr().out) == is_doubtful
