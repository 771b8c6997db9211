"""The real wandb library, offline or against a stand-in server on this machine."""

import csv
import gzip
import json
import re
import signal
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import psutil
import pytest
from support import ROOT, metrics_of, start_train, train, wait_until, wandb_items, wandb_records

import ndtnn
from ndtnn.jobs.folder import Job
from ndtnn.jobs.tracking import Tracker
from ndtnn.jobs.wandb_options import wandb_options
from ndtnn.runs.steady import SteadyRun


class StandIn(BaseHTTPRequestHandler):
    """Accepts a run and its history. The run's name says how the server should fail."""

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        text = (gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body).decode(errors="replace")
        self.server.requests.append((self.path, text))
        status, data = 200, {}
        if "upsertBucket" in text:
            given = json.loads(text)["variables"]
            self.server.name = given.get("displayName") or self.server.name
            project = {"name": given.get("project"), "entity": {"name": "team"}}
            bucket = {"id": "1", "name": given.get("name"), "project": project}
            data = {"upsertBucket": {"bucket": bucket}}
            status = 401 if self.server.name == "refused" else 200
        elif "createRunFiles" in text:
            data = {"createRunFiles": {"runID": "1", "uploadHeaders": [], "files": []}}
        elif self.path.endswith("file_stream") and self.server.name == "stalled":
            status = 503
        elif self.path.endswith("file_stream") and self.server.name == "rejected":
            status = 400
        is_stopped = self.server.name == "seed=0"  # As if its Stop button had been pressed.
        answer = json.dumps({"data": data, "stopped": is_stopped}).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ThreadingHTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.requests, server.name, server.home = [], None, tmp_path_factory.mktemp("home")
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def logged_in(server, monkeypatch):
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("HOME", str(server.home))
    monkeypatch.setenv("NETRC", str(server.home / ".netrc"))
    monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    monkeypatch.setenv("WANDB_PROJECT", "plates")


def job_in(folder, name="job", sweep=None, **chosen):
    chosen = {"project": None, "entity": None, "finish_seconds": None} | chosen
    return Job({"wandb": chosen, "task": "solve"}, folder, name, {}, sweep)


def track(job):
    with Tracker(job, wandb_options(job, {})) as tracker:
        tracker.log({"step": 1, "energy": -0.125, "error_estimate": float("nan")})


def offline_rows(folder):
    return [wandb_items(it.history.item) for it in wandb_records(folder) if it.HasField("history")]


def test_a_user_who_is_logged_in_logs_online_to_their_project(server, logged_in, tmp_path, capsys):
    track(job_in(tmp_path))
    output = capsys.readouterr().out.replace("Waiting up to 60 s for wandb.\n", "")
    assert re.fullmatch(r"wandb: http://127.0.0.1:\d+/team/plates/runs/\w+\n", output)
    sent = "".join(text for path, text in server.requests if path.startswith("/files/team/plates/"))
    assert "-0.125" in sent
    assert "error_estimate" not in sent


def test_a_run_that_the_server_refuses_is_logged_offline(logged_in, tmp_path, capsys):
    track(job_in(tmp_path, "refused"))
    assert "wandb logs this run offline" in capsys.readouterr().out
    assert offline_rows(tmp_path)[0]["energy"] == -0.125


def test_stalled_uploads_are_given_up_with_the_way_to_sync(logged_in, tmp_path, capsys):
    track(job_in(tmp_path, "stalled", finish_seconds=0.5))
    (folder,) = re.findall(r"Gave up .* wandb sync (.*)", capsys.readouterr().out)
    assert list(Path(folder).glob("*.wandb"))


def test_asking_for_online_without_a_login_is_answered(logged_in, monkeypatch, tmp_path, capsys):
    monkeypatch.setenv("WANDB_MODE", "online")
    monkeypatch.setenv("NETRC", str(tmp_path / "absent"))
    monkeypatch.delenv("WANDB_API_KEY")
    track(job_in(tmp_path))
    assert "not logged in" in capsys.readouterr().out
    assert offline_rows(tmp_path)[0]["energy"] == -0.125


def test_a_disabled_wandb_is_not_even_imported(monkeypatch, tmp_path, capsys):
    (tmp_path / "wandb.py").write_text("raise ImportError")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WANDB_MODE", "disabled")
    track(job_in(tmp_path))
    assert capsys.readouterr().out == ""


def test_wandbs_variables_fill_in_what_the_config_leaves_out(monkeypatch, tmp_path):
    given = {"PROJECT": "p", "ENTITY": "e", "NAME": "n", "RUN_GROUP": "g", "JOB_TYPE": "t"}
    for name, value in (given | {"DIR": "d", "RUN_ID": "i", "FINISH_TIMEOUT": "7"}).items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    run, seconds = wandb_options(job_in(tmp_path), {})
    keys = ("project", "entity", "name", "group", "job_type", "dir", "id")
    assert ("".join(run[key] for key in keys), seconds) == ("pengtdi", 7)
    assert wandb_options(job_in(tmp_path, project="mine"), {}).run["project"] == "mine"
    first, second = (wandb_options(job_in(tmp_path / it, it, "sweep"), {}).run for it in "ab")
    assert (first["name"], second["name"]) == ("n a", "n b")
    assert first["id"] != second["id"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("PROJECT", "a/b"), ("ENTITY", "x" * 129), ("MODE", "ofline"), ("FINISH_TIMEOUT", "soon")],
)
def test_a_bad_variable_is_refused(monkeypatch, tmp_path, name, value):
    monkeypatch.setenv(f"WANDB_{name}", value)
    with pytest.raises(ndtnn.InputError, match=f"WANDB_{name}="):
        wandb_options(job_in(tmp_path), {})


def test_results_outlive_the_death_of_wandb_and_a_failure_to_draw(tmp_path, monkeypatch, capsys):
    solve = SteadyRun.solve

    def solve_without_wandb(solver):
        for child in psutil.Process().children():
            if child.status() != "zombie" and "ndtnn.jobs.wandb_process" in child.cmdline():
                child.kill()
        return solve(solver)

    monkeypatch.setattr(SteadyRun, "solve", solve_without_wandb)
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_, **__: 1 / 0)
    assert train("dim=1", f"hydra.run.dir='{tmp_path}'") == 0
    output = capsys.readouterr().out
    assert "The pictures could not be drawn" in output
    assert "wandb failed to log this run" in output
    assert metrics_of(tmp_path)["energy"] == ndtnn.load(tmp_path).metrics["energy"]


def test_an_error_in_wandb_is_told_in_one_line(tmp_path, capsys):
    job = job_in(tmp_path)
    with Tracker(job, wandb_options(job, {})) as tracker:
        tracker.log_results({}, {"solution": tmp_path / "absent.png"})
    assert "wandb failed to log this run: FileNotFoundError" in capsys.readouterr().out


def test_a_failed_upload_is_told_with_the_way_to_sync(logged_in, tmp_path, capsys):
    track(job_in(tmp_path, "rejected"))
    output = capsys.readouterr().out
    assert output.count("An upload to wandb has failed") == 1
    (folder,) = re.findall(r"only a part of this run.* wandb sync (.*)", output)
    assert list(Path(folder).glob("*.wandb"))


def terminate_all(processes):
    """As `scancel` and pre-emption do."""
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.terminate()


def track_through_a_sigterm(job):
    with Tracker(job, wandb_options(job, {})) as tracker:
        tracker.log({"step": 1, "energy": -0.25})
        wait_until(lambda: tracker.listen() or tracker._folder.name != "latest-run")
        helper = psutil.Process(tracker._process._popen.pid)
        terminate_all([helper, *(cores := helper.children(recursive=True))])
        wait_until(
            lambda: all(not core.is_running() or core.status() == "zombie" for core in cores)
        )
        tracker.log({"step": 2, "energy": -0.375})


def test_a_job_that_outlives_a_sigterm_loses_no_row(tmp_path, capsys):
    track_through_a_sigterm(job_in(tmp_path))
    assert [row["energy"] for row in offline_rows(tmp_path)] == [-0.25, -0.375]
    assert "failed" not in capsys.readouterr().out


def test_online_the_rows_go_to_a_run_of_their_own(server, logged_in, tmp_path, capsys):
    track_through_a_sigterm(job_in(tmp_path))
    first, second = re.findall(r"/runs/(.*)", capsys.readouterr().out)
    sent = "".join(text for path, text in server.requests if f"/{second}/" in path)
    assert first != second
    assert -1 < sent.find("-0.25") < sent.find("-0.375")


def test_signalling_the_whole_tree_loses_no_row_and_resuming_takes_a_new_id(tmp_path, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_SAVE_CODE", "true")
    monkeypatch.chdir(tmp_path)
    settings = "dim=1 optimizer=adam_lbfgs optimizer.adam_steps=1000000 max_seconds=60"
    saving = ["hydra.run.dir=run", "logging.checkpoint_seconds=1e-3"]
    process = start_train(*settings.split(), *saving, cwd=tmp_path)
    folder, job = tmp_path / "run", psutil.Process(process.pid)
    wait_until(lambda: (folder / "history.csv").exists() and any(folder.rglob("code/train.py")))
    terminate_all([job, *job.children(recursive=True)])
    assert (process.communicate()[1], process.returncode) == ("", 128 + signal.SIGTERM)

    def finished_runs():
        return [path for path in folder.glob("wandb/*-run-*/*.wandb") if path.stat().st_size > 7]

    def steps_in(rows):
        return [int(row["step"]) for row in rows if "step" in row]

    wait_until(finished_runs)
    steps = steps_in(csv.DictReader((folder / "history.csv").read_text().splitlines()))
    assert steps_in(offline_rows(folder)) == steps != []
    (first,) = finished_runs()
    assert first.name == "run-mine.wandb"
    assert (first.parent / "files/code/train.py").read_text() == (ROOT / "train.py").read_text()

    first.parent.rename(tmp_path / "first")
    assert train("resume=run", "max_seconds=1e-3") == 0
    assert steps_in(offline_rows(folder))[: len(steps)] == steps
    assert re.fullmatch(r"run-mine-\w+.wandb", finished_runs()[0].name)


def test_a_user_who_asks_wandb_to_resume_keeps_the_id(logged_in, monkeypatch, tmp_path):
    monkeypatch.setenv("WANDB_RUN_ID", "mine")
    monkeypatch.setenv("WANDB_RESUME", "allow")
    (job := job_in(tmp_path)).set_status("interrupted")
    assert wandb_options(job, {}).run["id"] == "mine"


def test_wandb_program_names_the_code_to_save(monkeypatch, tmp_path):
    (program := tmp_path / "mine.py").write_text("print(1)")
    monkeypatch.setenv("WANDB_SAVE_CODE", "true")
    monkeypatch.setenv("WANDB_PROGRAM", str(program))
    track(job_in(tmp_path))
    assert [path.read_text() for path in tmp_path.glob("wandb/off*/files/code/*")] == ["print(1)"]


def test_the_stop_button_saves_its_job_and_the_sweep_goes_on(
    logged_in, monkeypatch, tmp_path, capsys
):
    # wandb asks for the button's state only every 15 s.
    (tmp_path / "sitecustomize.py").write_text(
        "from wandb.sdk.lib.run_stopping import RunStopChecker\n"
        "RunStopChecker.__init__.__kwdefaults__['poll_interval'] = 0.1"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("WANDB_X_FILE_STREAM_TRANSMIT_INTERVAL", "0.1")
    solve = SteadyRun.solve
    monkeypatch.setattr(
        SteadyRun, "solve", lambda run: 1 / (1 - run.plan.settings.seed) and solve(run)
    )
    endless = "dim=1 optimizer=adam_lbfgs optimizer.adam_steps=1000000 max_seconds=20"
    assert train("-m", "seed=0,1", *endless.split(), f"hydra.sweep.dir={tmp_path}") == 2
    output, errors = capsys.readouterr()
    assert "[seed=0] Interrupted. Continue with resume=" in output
    assert "[seed=0] Failed: it was stopped from wandb" in errors
    assert "[seed=1] Failed: ZeroDivisionError" in errors
    assert [*tmp_path.glob("*seed=0/checkpoint.pt")]
