"""Problems with an `operator`, through the commands."""

import csv
import io
import math
import signal
from pathlib import Path

import numpy as np
import pytest
from dense import points_in
from support import metrics_of, train, wandb_items, wandb_records

import ndtnn
from ndtnn.cli import predict, report
from ndtnn.results import pictures
from ndtnn.training.solver_module import SolverModule
from ndtnn.training.tnn_module import TNNModule

WELL = """
dim: 2
operator: [{laplacian: 1}, {gaussian: 0.2}]
exterior: 1
reaction: {samples: well.csv}
source: x
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_logs_draws_and_names_the_exact_solution(monkeypatch, capsys):
    drawn, paint = [], pictures.paint
    monkeypatch.setattr(pictures, "paint", lambda it: drawn.append(it.contents) or paint(it))
    problem = ["problem=fractional_poisson", "dim=1", "+problem.exact='sqrt(x*(1-x))'"]
    assert train(*problem, "tolerance=1e-3", "hydra.run.dir=run") == 0
    output, metrics = capsys.readouterr().out, metrics_of("run")
    assert metrics["l2_relative"] < 1e-3
    assert not {"delta", "h1_error"} & set(metrics)
    assert {it.stem for it in Path("run").glob("*.png")} == {"solution", "error", "history"}
    for words in (output, str(drawn[0]["curves"]), drawn[2]["title"]):
        assert "the exact solution" in words
        assert "the local" not in words
    logged = {}
    for record in wandb_records("run"):
        logged |= wandb_items(record.history.item) | wandb_items(record.summary.update)
    assert logged["error_estimate"] == metrics["error_estimate"]


def test_a_stored_solution_needs_no_problem_file(no_wandb, capsys, no_pictures):
    table = np.c_[(x := points_in([[[0, 1]] * 2], 200)), 5 * x[:, 0] * x[:, 1]]
    np.savetxt("well.csv", table, delimiter=",")
    Path("well.yaml").write_text(WELL)
    assert train("problem_file=well.yaml", "tolerance=1e-3", "hydra.run.dir=run") == 0
    u = ndtnn.solve("well.yaml", tolerance=1e-3)
    Path("well.yaml").unlink()
    Path("well.csv").unlink()
    Path("run").rename("moved")
    capsys.readouterr()

    predict.main(["moved", "--grid", "5", "--gradient", "--residual"])
    rows = np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1)
    x = rows[:, :2]
    assert rows[:, 2:] == pytest.approx(np.c_[u(x), u.gradient(x), u.residual(x)], abs=1e-9)
    assert rows[np.isin(x, [0, 1]).any(1), 2] == pytest.approx(1, abs=1e-6)

    np.savetxt("points.csv", x, delimiter=",")
    for where in (["--grid", "5"], ["points.csv"]):
        with pytest.raises(SystemExit, match="2"):
            predict.main(["moved", *where, "--smoothed"])
        message = capsys.readouterr().err
        assert "'smoothed' belongs to the paper's model" in message
        assert "points.csv" not in message


@pytest.mark.parametrize(
    ("problem", "model", "solver"),
    [
        ("{dim: 3, operator: {fractional: 0.5}, reaction: x*y}", "auto", "a tensor train"),
        ("{dim: 2, operator: {fractional: 0.7}}", "tnn", "tnn of rank"),
        (
            "{domain: [[[0, 1]], [[1.5, 2]]], operator: {fractional: 0.5}, source: sin(60*x)}",
            "auto",
            "one tensor on graded elements",
        ),
        (
            "{domain: [[[0, 1], [0, 1], [0, 1]], [[1, 2], [0, 0.5], [0, 1]]], "
            "operator: {laplacian: 1}, conductivity: 1 + x}",
            "auto",
            "a tensor train on each",
        ),
    ],
    ids=["train", "tnn", "union", "patches"],
)
def test_a_run_resumes_on_the_same_bits(
    monkeypatch, capsys, no_wandb, problem, model, solver, no_pictures
):
    module = TNNModule if model == "tnn" else SolverModule
    step = module.training_step

    def interrupted_step(module, batch):
        signal.raise_signal(signal.SIGTERM)
        return step(module, batch)

    Path("p.yaml").write_text(f"<<: [{problem}, {{source: 1, exterior: 0.1}}]")
    settings = ["problem_file=p.yaml", f"model={model}", "tolerance=1e-3"]
    with monkeypatch.context() as patch:
        patch.setattr(module, "training_step", interrupted_step)
        assert train(*settings, "hydra.run.dir=broken") == 143
    assert train("resume=broken") == 0
    output = capsys.readouterr().out
    assert f"Training: {solver}" in output
    assert "Resuming after step 1," in output

    whole = ndtnn.solve("p.yaml", model=model, tolerance=1e-3)
    x = points_in(whole.boxes)
    assert np.array_equal(ndtnn.load("broken")(x), whole(x))
    assert metrics_of("broken")["steps"] == whole.metrics["steps"] > 1


def test_a_sweep_over_the_order_and_its_report(no_wandb, no_pictures):
    sweep = ["-m", "problem=fractional_poisson", "problem.operator.fractional=0.25,0.75,1.5"]
    assert train(*sweep, "dim=1", "tolerance=1e-3", "hydra.sweep.dir=orders") == 2
    report.main(["orders"])
    (table,), (page,) = (Path("orders").glob(it) for it in ("*.csv", "*.html"))
    *finished, failed = csv.DictReader(table.read_text(encoding="utf-8").splitlines())
    for row, order in zip(finished, (0.25, 0.75), strict=True):
        assert float(row["problem.operator.fractional"]) == order
        middle = ndtnn.load(f"orders/{row['folder']}")(0.5)
        assert middle == pytest.approx(0.25**order / math.gamma(1 + 2 * order), rel=2e-3)
    assert "between 0 and 1" in failed["message"]
    assert "the exact solution" in page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("problem", "model"),
    [("fractional_poisson", "auto"), ("fractional_poisson", "tnn"), ("fractional_lshape", "auto")],
)
def test_a_run_that_is_out_of_time_says_so(
    ticking_clock, no_wandb, capsys, problem, model, no_pictures
):
    settings = [f"problem={problem}", "dim=2", f"model={model}", "problem.source='sin(60*x)'"]
    assert train(*settings, "tolerance=1e-3", "max_seconds=0.05", "hydra.run.dir=run") == 0
    assert "raise max_seconds" in capsys.readouterr().out
    assert metrics_of("run")["limited_by"] == "time"
    assert np.isfinite(ndtnn.load("run")([0.25, 0.25]))
