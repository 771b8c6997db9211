"""Stopping the jobs of a launcher, in real processes. Stand-in programs play SLURM."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest
from support import metrics_of, start_train, train, wait_until

from ndtnn.jobs import signals

LONG_JOB = "dim=2 optimizer=adam_lbfgs optimizer.lbfgs_steps=1 model.width=8 model.rank=3"
# `sbatch` starts the script again for as long as `scontrol requeue` asks it to.
SLURM = {
    "sbatch": """
        echo RUNNING >state; touch queued
        (while rm queued; do SLURM_JOB_ID=7 bash "$1"; done; echo COMPLETED >state) >log 2>&1 &
        echo Submitted batch job 7""",
    "srun": """
        echo $$ >pid; shift 5
        SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NTASKS=1 exec "$@" """,
    "scontrol": 'echo "$@" >>requests; cat sweep/*/status.json >status_at_requeue; touch queued',
    "sacct": 'echo "JobID|State|NodeList"; echo "7|$(cat state)|node"',
}


@pytest.fixture
def slurm(tmp_path, monkeypatch, no_wandb):
    for name, text in SLURM.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start_sweep(tmp_path, warm_python):
    started = []

    def start(settings):
        arguments = f"-m hydra.sweep.dir=sweep {LONG_JOB} {settings}".split()
        started.append(start_train(*arguments, cwd=tmp_path, python=warm_python))
        return started[-1]

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def texts(folder, name):
    return [path.read_text() for path in sorted(folder.glob(f"sweep/*/{name}"))]


def test_a_slurm_job_is_saved_and_requeued_on_pre_emption_and_time_out(
    slurm, start_sweep, tmp_path
):
    # With a limit of one minute, submitit counts every warning as a time-out.
    launcher = start_sweep(
        "hydra/launcher=slurm hydra.launcher.timeout_min=1 optimizer.adam_steps=200 "
        "logging.checkpoint_seconds=1e3"
    )

    def task_in_training(life):
        wait_until(lambda: "".join(texts(tmp_path, "train.log")).count("Training:") == life)
        return int((tmp_path / "pid").read_text())

    task = task_in_training(1)
    os.kill(task, signal.SIGTERM)
    wait_until(lambda: texts(tmp_path, "history.csv"))
    assert not (tmp_path / "requests").exists()
    os.kill(task, signal.SIGUSR2)
    os.kill(task_in_training(2), signal.SIGUSR2)

    assert (launcher.communicate(timeout=120)[1], launcher.returncode) == ("", 0)
    assert (tmp_path / "requests").read_text() == "requeue 7\n" * 2
    assert json.loads((tmp_path / "status_at_requeue").read_text())["state"] == "interrupted"
    (log,) = texts(tmp_path, "train.log")
    assert log.count("Resuming after step") == 2
    assert "after step 0," not in log
    assert "Data:" not in log[log.index("Resuming") :]
    assert metrics_of(next(tmp_path.glob("sweep/dim*")))["steps"] == 201
    assert "Traceback" not in (tmp_path / "log").read_text()


def test_a_refusal_by_sbatch_gets_no_traceback(slurm, tmp_path, capsys):
    (tmp_path / "sbatch").write_text("#!/bin/sh\necho invalid partition >&2; exit 1")
    assert train("-m", "hydra/launcher=slurm") == 2
    assert capsys.readouterr().err.endswith("Error: sbatch refused the jobs: invalid partition\n")
    (tmp_path / "srun").unlink()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(tmp_path))
        assert train("-m", "hydra/launcher=slurm") == 2
    assert "there is no srun" in capsys.readouterr().err


def test_a_long_step_does_not_outwait_the_time_limit_and_a_last_time_out_is_told(monkeypatch):
    def refuse(number, frame):
        raise RuntimeError("Job not requeued.")

    refuse.__module__ = "submitit.core.job_environment"
    monkeypatch.setattr(signals, "SECONDS_BEFORE_REQUEUE", 0.05)
    before = signal.signal(signal.SIGUSR2, refuse)
    try:
        with (
            pytest.raises(signals.InputError, match=r"saved\. Job not requeued\. Run the"),
            signals.signals_handled() as handler,
        ):
            handler.deferred = True
            signal.raise_signal(signal.SIGUSR2)
            wait_until(lambda: False, seconds=5)
    finally:
        signal.signal(signal.SIGUSR2, before)


@pytest.mark.parametrize(
    ("workers", "send", "stop"),
    [(2, os.kill, signal.SIGTERM), (3, os.killpg, signal.SIGINT)],
    ids=["the parent, with a job waiting", "the whole group, with a worker idle"],
)
def test_a_signal_saves_the_parallel_jobs(start_sweep, tmp_path, no_wandb, workers, send, stop):
    seeds, running = ("0,1,2", 2) if workers == 2 else ("0", 1)
    launcher = start_sweep(
        f"hydra/launcher=parallel hydra.launcher.n_jobs={workers} seed={seeds} "
        "optimizer.adam_steps=100000 logging.checkpoint_seconds=1e-3"
    )
    wait_until(lambda: len(texts(tmp_path, "history.csv")) == running)
    send(launcher.pid, stop)
    output, errors = launcher.communicate(timeout=60)
    assert (launcher.returncode, errors) == (128 + stop, "")
    states = [json.loads(text)["state"] for text in texts(tmp_path, "status.json")]
    assert states == ["interrupted"] * running
    assert output.count("Continue with resume=") == running


def test_workers_take_the_gpus_in_turn_and_free_them_when_they_end(tmp_path):
    code = """
import pathlib, sys, types
cuda = types.SimpleNamespace(device_count=lambda: 2, set_device=print)
sys.modules["torch"] = types.SimpleNamespace(cuda=cuda)
from ndtnn.jobs.gpus import take_a_gpu
for job in range(2):
    take_a_gpu(pathlib.Path(sys.argv[1]))
sys.stdin.read()
"""
    workers = []

    def gpus_of_a_new_worker():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        workers.append(subprocess.Popen([sys.executable, "-uc", code, tmp_path], **pipes))
        return {int(workers[-1].stdout.readline()) for _ in range(2)}

    assert [gpus_of_a_new_worker() for _ in range(3)] == [{0}, {1}, {0}]
    workers.pop(1).communicate()
    assert gpus_of_a_new_worker() == {1}
    for worker in workers:
        worker.communicate()
