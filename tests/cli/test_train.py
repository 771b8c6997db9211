import re

import numpy as np
import pytest
from dense import comb, points_in
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from support import ROOT, metrics_of, start_train, train, wandb_items, wandb_records

import ndtnn
from ndtnn.cli.config import CommandSettings, checked_settings
from ndtnn.planning.settings import Settings, read_settings


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run in a process of its own, with a rank, by a user who is not logged in to wandb."""
    home = tmp_path_factory.mktemp("home")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", str(home))
        patch.setenv("PYTHONPROFILEIMPORTTIME", "1")
        for name in ("WANDB_MODE", "WANDB_API_KEY", "NETRC"):
            patch.delenv(name, raising=False)
        for name in ("SLURM_PROCID", "RANK", "LOCAL_RANK"):
            patch.setenv(name, "1")
        process = start_train("problem=neumann_nontensor", "delta=0.1", "device=cpu", cwd=home)
    output, errors = process.communicate()
    assert (process.returncode, re.sub(r"import time:.*\n", "", errors)) == (0, "")
    (folder,) = (home / "outputs").iterdir()
    return folder, output, set(re.findall(r"\| +(\w+)", errors))


def test_the_job_leaves_wandb_and_matplotlib_to_other_processes(finished):
    assert finished[2] & {"torch", "wandb", "matplotlib", "meshio", "joblib", "scipy"} == {"torch"}


def test_a_run_leaves_its_files_and_says_where(finished):
    folder, output, _ = finished
    assert output.endswith(f"Run folder: {folder}\n")
    assert {path.name for path in folder.iterdir()} == {
        *(
            "solution.pt",
            "metrics.json",
            "config.yaml",
            "train.log",
            "history.csv",
            "checkpoint.pt",
        ),
        *("solution.png", "error.png", "history.png", "status.json", "wandb"),
    }
    assert metrics_of(folder) == ndtnn.load(folder).metrics


def test_the_same_seed_gives_the_same_solution_in_another_process(finished):
    x = points_in([[[0, 1]] * 3])
    assert np.array_equal(
        ndtnn.load(finished[0])(x), ndtnn.solve("neumann_nontensor", 0.1, device="cpu")(x)
    )


def test_wandb_holds_the_metrics_and_the_pictures(finished):
    metrics = metrics_of(finished[0])
    rows = [
        wandb_items(it.history.item) for it in wandb_records(finished[0]) if it.HasField("history")
    ]
    steps = [row for row in rows if "energy" in row]
    assert {row["step"] for row in steps} == set(range(1, metrics["steps"] + 1))
    for key in ("energy", "residual_mean", "l2_error", "h1_error"):
        assert steps[-1][key] == metrics[key] != steps[0][key]
    assert {"solution.path", "error.path", "history.path"} <= set(rows[-1])


def test_a_finished_run_is_never_overwritten(finished, capsys):
    before = {path: path.read_bytes() for path in finished[0].glob("*.*")}
    assert train(f"hydra.run.dir='{finished[0]}'") == 2
    assert "holds a finished run" in capsys.readouterr().err
    assert train(f"resume='{finished[0]}'") == 0
    assert train(f"resume='{finished[0]}'", "delta=0.2") == 2
    assert "started with another delta" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in finished[0].glob("*.*")} == before


def test_many_boxes_do_not_flood_the_terminal(tmp_path, no_wandb, capsys, no_pictures):
    boundary = {"dirichlet": "exp(x*y)"}
    problem = {"domain": comb(7), "source": 1, "boundary": boundary, "delta": 0.01}
    OmegaConf.save(problem, file := tmp_path / "comb.yaml")
    assert train(f"problem_file={file}", "tolerance=1e-2", f"hydra.run.dir={tmp_path}/run") == 0
    *listed, rest, exact = re.findall("Data: .*", capsys.readouterr().out)
    assert len(listed) == 12
    assert re.fullmatch(r"Data: \d+ more part\(s\), with errors up to \S+", rest)
    assert exact == "Data: taken exactly: source"
    assert metrics_of(tmp_path / "run")["residual_mean"] > 0


def test_a_users_own_config_is_never_overwritten(tmp_path, capsys, no_wandb):
    (tmp_path / "config.yaml").write_text("mine")
    assert train(f"hydra.run.dir='{tmp_path}'") == 2
    assert "has a config.yaml of its own" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("delta=-1", "delta=-1: give a finite number"),
        ("delta=-1", "delta=-1: give"),
        ("delta=nan", "delta=nan: give"),
        ("dim=0", "dim=0: give a whole number from 1 to 1024"),
        ("dim=2.5", "dim=2.5: give a whole number"),
        ("problem=lshape_2d dim=5", "dim=5, but the boxes have 2 axes; leave dim out"),
        ("detla=0.1", "unknown setting 'detla'; did you mean 'delta'?"),
        ("potential=3", "unknown setting 'potential'; did you mean 'reaction'?"),
        ("tol=1e-3", "did you mean 'tolerance'?"),
        ("model.rnak=3", "did you mean 'model.rank'?"),
        ("+model.rnak=3", "unknown setting 'model.rnak'; did you mean 'rank'?"),
        ("optimizer.adam_steps=3", "belongs to another choice of 'optimizer'"),
        ("problem=neuman_tensor", "did you mean 'neumann_tensor'?"),
        (
            "quadrature.subintervals=2 quadrature.points=4",
            "too coarse for delta=0.05; leave both out",
        ),
        ("model.rank=1000000", "lower model.rank"),
        ("model.width=10000000", "lower model.width"),
        ("dim=3,5", "add -m"),
        ("problem.exact=sin(x)*x^2", "quote a formula twice"),
        ("problem_file=absent.yaml", "cannot read absent.yaml"),
        ("problem=lshape_2d problem_file=p.yaml", "both given"),
        ("wandb.project=team/proj", "wandb.project='team/proj': give at most 128 characters"),
        ("resume=absent", "holds no run"),
        ("experiment=paper dim=abc", "dim='abc': give a whole number"),
    ],
)
def test_a_bad_setting_gets_one_line_and_leaves_no_run(
    tmp_path, monkeypatch, capsys, arguments, message, no_wandb
):
    monkeypatch.chdir(tmp_path)
    assert train(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.rglob("*")] in ([], ["outputs"])


@pytest.mark.parametrize(
    "choices", [{}, {"model": "tensor_train", "optimizer": "adam_lbfgs", "surrogate": "tnn"}]
)
def test_the_defaults_of_conf_are_those_of_python(choices):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = compose("config", [f"{key}={value}" for key, value in choices.items()])
    expected = CommandSettings(**vars(read_settings(choices, Settings)))
    assert checked_settings(OmegaConf.to_container(config, resolve=True)) == expected
