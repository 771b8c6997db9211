"""What optimisers get from a job: Optuna's sweeper, and `wandb agent`."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from support import ROOT, metrics_of, train

from ndtnn.jobs.objective import check_objective
from ndtnn.problem.description import read_case

pytestmark = pytest.mark.usefixtures("no_pictures")

SEARCH = "-m hydra/sweeper=optuna hydra.sweep.dir=search hydra.sweeper.sampler.seed=0 dim=1"
# In a worker of pytest's, importing this has pydantic search all modules for each class's source.
SWEEP_MACROS = """
import json, sys
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args
print(json.dumps(create_sweep_command_args(json.loads(sys.argv[1]))))
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch, no_wandb):
    monkeypatch.chdir(tmp_path)


def best():
    return yaml.safe_load(Path("search/optimization_results.yaml").read_text())


def test_optuna_gets_the_objective_also_from_jobs_that_had_finished(capsys):
    settings = [*SEARCH.split(), "hydra.sweeper.n_trials=4", "delta=choice(0.1,0.2)"]
    assert train(*settings, "objective=l2_error") == 0
    jobs = [metrics_of(folder) for folder in Path("search").glob("delta*")]
    assert len(jobs) == 2
    assert best()["best_params"] == {"delta": 0.1}  # The gap to the local solution falls with δ.
    assert best()["best_value"] == min(job["l2_error"] for job in jobs)
    assert "Best trial: delta=0.1," in capsys.readouterr().out

    assert train(*settings) == 0
    assert capsys.readouterr().out.count("Finished already") == 4
    assert best()["best_value"] == min(job["error_estimate"] for job in jobs)

    assert train(*settings, "objective=flux_7") == 2
    assert "did you mean 'flux_1'" in capsys.readouterr().err
    case = read_case("neumann_nontensor", 1)
    for key in jobs[0].keys() - {"dim", "delta", "tolerance"}:
        if type(jobs[0][key]) in (int, float):
            check_objective(key, "solve", case)


def test_a_search_in_which_every_trial_fails_ends_in_one_line(capsys):
    settings = "hydra.sweeper.n_trials=1 hydra.sweeper.max_failure_rate=1 delta=interval(-2,-1)"
    assert train(*SEARCH.split(), *settings.split()) == 2
    assert capsys.readouterr().err.endswith(
        "no trial gave a value of the objective; see their logs\n"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("objective=l2_eror", "did you mean 'l2_error'?"),
        ("objective=probe_2", "objective=probe_2 needs `probes`"),
        ("objective=l2_error problem=heat", "needs `exact`"),
        ("objective=energy task=fit_source", "no such number"),
    ],
)
def test_an_objective_that_the_run_cannot_have_is_refused_before_it(capsys, arguments, message):
    assert train(*arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert not any(Path().rglob("status.json"))


def test_the_manuals_wandb_sweep_gives_a_command_that_runs():
    text = (ROOT / "docs/reference/sweeps.md").read_text(encoding="utf-8")
    sweep = yaml.safe_load(re.search(r"`sweep.yaml`:\n\n```yaml\n(.*?)```", text, re.S)[1])
    drawn = {key: {"value": entry["values"][0]} for key, entry in sweep["parameters"].items()}
    command = [sys.executable, "-c", SWEEP_MACROS, json.dumps({"args": drawn})]
    macros = json.loads(subprocess.check_output(command))
    assert sweep["command"][:3] == ["${env}", "${interpreter}", "${program}"]
    words = [word for part in sweep["command"][3:] for word in macros.get(part[2:-1], [part])]
    assert train(*words) == 0
    (folder,) = Path("outputs").iterdir()
    assert metrics_of(folder)["delta"] == drawn["delta"]["value"]
    assert metrics_of(folder)[sweep["metric"]["name"]] > 0
