import csv
import json
import re
import shutil

import numpy as np
import pytest
from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from support import ROOT, metrics_of, start_train, train, wandb_items, wandb_records

from ndtnn.cli import report
from ndtnn.cli.resolvers import job_folder, register_resolvers
from ndtnn.runs.steady import SteadyRun

SWEEP = ["-m", "problem=neumann_tensor", "dim=2", "delta=0.2,-1,0.1"]
SMALL_FIT = "surrogate.samples=300 surrogate.rank=3 surrogate.width=12 dim=2"
SMALL_PAPER = (
    "model.rank=3 model.width=8 surrogate.adam_steps=2 "
    "optimizer.adam_steps=3 optimizer.lbfgs_steps=1 optimizer.lbfgs_iterations=2"
)
# Each experiment's overrides that shrink it, and how many jobs then finish.
SHRUNKEN = {
    "paper": (f"-m {SMALL_FIT} {SMALL_PAPER} delta=0.2", 1),
    "delta_study": ("problem=lshape_2d dim=null,5 delta=0.2", 1),
    "surrogate_rank_scan": ("surrogate.samples=300 dim=2 surrogate.width=12 surrogate.rank=2,3", 2),
    "surrogate_dim_scan": (SMALL_FIT, 1),
    "surrogate_width_scan": (SMALL_FIT, 1),
    "surrogate_depth_scan": (f"{SMALL_FIT} surrogate.depth=1,2", 2),
    "quadrature_points_scan": ("dim=1 quadrature.points=8", 1),
    "quadrature_subintervals_scan": ("dim=1 quadrature.subintervals=40", 1),
    "[quadrature_points_scan,paper]": (
        f"{SMALL_FIT} {SMALL_PAPER} quadrature.points=8 delta=0.2",
        1,
    ),
}


def finished_jobs(sweep):
    return sorted(path.parent for path in sweep.glob("*/metrics.json"))


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweeps") / "first"
    assert train(*SWEEP, f"hydra.sweep.dir='{folder}'") == 2
    return folder


def test_jobs_are_separate_wandb_runs_in_one_group(sweep):
    runs = [
        next(it.run for it in wandb_records(job) if it.HasField("run"))
        for job in finished_jobs(sweep)
    ]
    assert [run.display_name for run in runs] == ["delta=0.1", "delta=0.2"]
    assert len({run.run_id for run in runs}) == 2
    assert {run.run_group for run in runs} == {"first"}
    assert [wandb_items(run.config.update)["delta"] for run in runs] == [0.1, 0.2]


def test_a_second_pass_skips_finished_jobs_and_tells_of_failed_ones(sweep, capsys):
    before = [metrics_of(job) for job in finished_jobs(sweep)]
    assert train(*SWEEP, f"hydra.sweep.dir='{sweep}'") == 2
    output, errors = capsys.readouterr()
    assert output.count("Finished already") == 2
    assert errors.startswith("[delta=-1] Failed: delta=-1: give")
    assert [metrics_of(job) for job in finished_jobs(sweep)] == before


def test_report_lists_every_job_and_fits_the_order(sweep, tmp_path):
    copy = shutil.copytree(sweep, tmp_path / "a<b>", ignore=shutil.ignore_patterns("wandb"))
    plan = copy / "multirun.yaml"
    plan.write_text(plan.read_text().replace("0.2,-1,0.1", "0.2,-1,0.1,0.3,0.4,0.5"))
    for delta, state, message in (("0.3", "running", ""), ("0.5", "failed", "=<script>")):
        (copy / delta).mkdir()
        overrides = {"problem": "neumann_tensor", "dim": "2", "delta": delta}
        (copy / delta / "status.json").write_text(
            json.dumps({"state": state, "message": message, "overrides": overrides})
        )
    report.main([str(copy)])
    rows = list(csv.DictReader((copy / "runs.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == [
        "failed",
        "finished",
        "finished",
        "unfinished",
        "not started",
        "failed",
    ]
    assert (rows[0]["delta"], rows[-1]["message"]) == ("-1", "'=<script>")
    page = (copy / "report.html").read_text(encoding="utf-8")
    order = np.log2(float(rows[2]["l2_error"]) / float(rows[1]["l2_error"]))
    assert f"<td>{order:.2f}</td>" in page
    assert re.findall(r'src="(.{5})', page) == ["data:"] * 3  # Fluxes, errors and residuals.
    assert "<script>" not in page
    assert "<b>" not in page


def test_a_job_without_an_error_estimate_is_told_drawn_and_reported(
    tmp_path, monkeypatch, capsys, no_wandb
):
    solve = SteadyRun.solve

    def solve_without_estimate(solver):
        solution = solve(solver)
        solution.metrics["error_estimate"] = float("nan")
        return solution

    monkeypatch.setattr(SteadyRun, "solve", solve_without_estimate)
    assert train("-m", "dim=1", f"hydra.sweep.dir='{tmp_path}'") == 0
    assert re.search(r"error_estimate +unknown", capsys.readouterr().out)
    (job,) = finished_jobs(tmp_path)
    assert metrics_of(job)["error_estimate"] is None
    assert (job / "history.png").exists()
    report.main([str(tmp_path)])
    assert "<td></td>" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("launcher", "deltas", "finished"),
    [
        ("parallel hydra.launcher.n_jobs=2", "0.2,-1,0.1", [0.1, 0.2]),
        ("submitit_local", "-1,0.1", [0.1]),
    ],
    ids=["parallel", "submitit_local"],
)
def test_launcher(tmp_path, warm_python, launcher, deltas, finished):
    arguments = f"hydra/launcher={launcher} hydra.sweep.dir=sweep dim=1 delta={deltas} -m".split()
    process = start_train(*arguments, cwd=tmp_path, python=warm_python)
    _, errors = process.communicate()
    assert process.returncode == 2
    assert "Traceback" not in errors
    assert "has failed jobs; the first is delta=-1" in errors
    assert [metrics_of(job)["delta"] for job in finished_jobs(tmp_path / "sweep")] == finished


def composed(*overrides):
    register_resolvers()
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        return compose("config", list(overrides), return_hydra_config=True)


def test_slurm_launcher_composes():
    launcher = composed("hydra/launcher=slurm").hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.timeout_min == 240


def test_every_experiment_is_covered():
    assert {path.stem for path in (ROOT / "conf/experiment").glob("*.yaml")} <= set(SHRUNKEN)


@pytest.mark.parametrize("experiment", SHRUNKEN)
def test_a_shrunken_experiment_runs(tmp_path, no_wandb, experiment, no_pictures):
    overrides, count = SHRUNKEN[experiment]
    assert (
        train(*overrides.split(), f"experiment={experiment}", f"hydra.sweep.dir='{tmp_path}'") == 0
    )
    report.main([str(tmp_path)])
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == ["finished"] * count


@pytest.mark.parametrize(
    ("problem", "dim", "delta", "expected"),
    [
        ("dirichlet_tensor", 5, 0.1, (40, 3, 200, 40, 16, 3000)),
        ("neumann_tensor", 20, 0.025, (80, 3, 250, 128, 16, 6000)),
        ("neumann_nontensor", 10, "null", (80, 3, 120, 160, 20, 6000)),
        ("dirichlet_nontensor", "null", 0.025, (40, 2, 80, 320, 20, 6000)),
    ],
)
def test_the_published_sizes_are_selected(problem, dim, delta, expected):
    config = composed("experiment=paper", f"problem={problem}", f"dim={dim}", f"delta={delta}")
    HydraConfig.instance().set_config(config)
    model, quadrature = config.model, config.quadrature
    assert (
        model.rank,
        model.depth,
        model.width,
        *quadrature.values(),
        config.optimizer.adam_steps,
    ) == expected


def test_job_folders_stay_inside_the_sweep_and_apart():
    names = {
        job_folder(f"problem_file={path}") for path in ("../a/b.yaml", "../a_b.yaml", "x" * 300)
    }
    assert len(names) == 3
    assert all("/" not in name and len(name) < 200 for name in names)
