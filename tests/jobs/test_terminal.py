"""What a job prints, and that printing never ends it."""

import io
import os
import re
import sys
from functools import partial

import pytest
from support import metrics_of, train
from tqdm import tqdm

pytestmark = pytest.mark.usefixtures("no_pictures")

ROD = """
dim: 1
delta: 0.1
boundary: [{where: x = 0, dirichlet: %s}, {neumann: 0}]
probes: [centre]
"""


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch, no_wandb):
    monkeypatch.chdir(tmp_path)


def output_of(problem, tmp_path, capsys):
    (tmp_path / "p.yaml").write_text(problem)
    assert train("problem_file=p.yaml", "tolerance=1e-3", "hydra.run.dir=run") == 0
    return capsys.readouterr().out


def keys_in(output):
    return re.findall(r"^  (\w+)", output, re.M)


def test_a_steady_run_leads_with_probes_and_fluxes(tmp_path, capsys):
    output = output_of(ROD % 1 + "source: x", tmp_path, capsys)
    assert re.findall("Data: .*", output) == ["Data: taken exactly: source, dirichlet"]
    assert keys_in(output)[:4] == ["probe_1", "flux_1", "flux_2", "error_estimate"]


def test_a_search_for_modes_leads_with_the_eigenvalues(tmp_path, capsys):
    output = output_of("{dim: 1, delta: 0.1, boundary: dirichlet, modes: 2}", tmp_path, capsys)
    assert keys_in(output)[:3] == ["eigenvalue_1", "eigenvalue_2", "error_estimate"]
    assert "Data:" not in output


@pytest.mark.parametrize("time", ["2", "[1, 2]"])
def test_a_run_in_time_speaks_of_time(tmp_path, capsys, monkeypatch, time):
    screen = io.StringIO()
    screen.isatty = lambda: True
    monkeypatch.setattr("ndtnn.jobs.callbacks.tqdm", partial(tqdm, file=screen, mininterval=0))
    output = output_of(ROD % 0 + f"initial: x\ntime: {time}", tmp_path, capsys)
    steps = metrics_of("run")["steps"]
    assert "Training" not in output
    assert "At t = 2:\n  probe_1" in output
    assert f"Stopped after {steps} time steps" in output
    frames = re.findall(
        r"Time stepping: +(\d+)%.*?time step (\d+), t = (\S+) of 2", screen.getvalue()
    )
    assert (frames[0][:2], frames[-1]) == (("0", "0"), ("100", str(steps), "2"))


def test_a_folder_whose_name_cp1252_lacks_is_printed_with_escapes(monkeypatch):
    monkeypatch.setattr(sys, "stdout", screen := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert train("dim=1", "hydra.run.dir='δ'") == train("resume='δ'") == 0
    assert screen.buffer.getvalue().count(rb"/\u03b4") == 2


def test_a_run_outlives_the_reader_of_its_output(tmp_path, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert train("dim=1", "hydra.run.dir=run") == 0
    assert "Run folder" in (tmp_path / "run/train.log").read_text()
