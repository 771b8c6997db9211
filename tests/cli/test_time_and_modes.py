"""Runs in time and for modes, through the commands."""

import io
import os
import signal
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from dense import points_in
from PIL import Image
from support import metrics_of, start_train, train, wait_until, wandb_items, wandb_records

import ndtnn
from ndtnn.cli import predict


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def heat():
    return ndtnn.solve("heat", dim=2, tolerance=1e-3)


def test_a_run_in_time_logs_curves_and_an_animation(capsys):
    Path("p.yaml").write_text("dim: 2\nexact: exp(-t) * (1 + x*y)\nboundary: neumann\ntime: 5")
    settings = ["time=2", "probes=[centre]", "tolerance=1e-4", "hydra.run.dir=run"]
    assert train("problem_file=p.yaml", *settings) == 0
    assert "probe_1 " in capsys.readouterr().out
    u, records = ndtnn.load("run"), wandb_records("run")
    rows = [wandb_items(it.history.item) for it in records if it.HasField("history")]
    curves = {row["t"]: row for row in rows if "t" in row}
    assert list(curves) == list(u.times[1:])
    for t, row in curves.items():
        assert row["integral"] == pytest.approx(u.integral(t=t), rel=1e-4)
        assert row["probe_1"] == pytest.approx(u([0.5, 0.5], t=t), rel=1e-4)
    against_time = {it.metric.name for it in records if it.metric.step_metric == "t"}
    assert {"integral", "norm", "rank", "step_size", "error_estimate", "l2_error"} < against_time
    assert "video-file" in str(rows[-1])
    assert {it.stem for it in Path("run").glob("*.png")} == {
        "solution",
        "error",
        "history",
        "strip",
    }
    with Image.open("run/animation.gif") as film:
        assert film.n_frames > 20


def test_a_run_for_modes_shows_and_exports_them(no_wandb, capsys):
    assert train("problem=fractional_modes", "dim=1", "modes=2", "hydra.run.dir=run") == 0
    assert "eigenvalue_1           2.315547" in capsys.readouterr().out
    assert Path("run/modes.png").exists()
    predict.main(["run", "--mode", "2", "--grid", "7"])
    x, values = np.loadtxt(io.StringIO(capsys.readouterr().out), delimiter=",", skiprows=1).T
    assert np.array_equal(values, ndtnn.load("run").mode(2)(x))
    assert values == pytest.approx(-values[::-1], abs=1e-6)


def test_times_as_csv_and_npz(heat, capsys):
    heat.save("run")
    Path("p.csv").write_text("0.1,0.2\n0.7,0.3")
    predict.main(["run", "p.csv", "--time", "0", "0.03"])
    header, *lines = capsys.readouterr().out.splitlines()
    rows = np.loadtxt(lines, delimiter=",")
    assert (header, list(rows[:, 2])) == ("x1,x2,t,u", [0, 0, 0.03, 0.03])
    assert rows[:, 3] == pytest.approx([heat(it[:2], t=it[2]) for it in rows])
    predict.main(["run", "--grid", "5", "--gradient", "--time", "0.02", "0.1", "-o", "u.npz"])
    with np.load("u.npz") as stored:
        assert (list(stored["t"]), stored["gradient"].shape) == ([0.02, 0.1], (2, 5, 5, 2))
        assert stored["u"][0, 1, 3] == pytest.approx(heat([0.25, 0.75], t=0.02))


@pytest.mark.parametrize(
    "text",
    [
        "Time (s);x;y\n0,05;0,1;0,2\n0,01;0,7;0,3\n0,05;1;1",
        '"x","y","t"\n"0.1","0.2","0.05"\n"0.7","0.3","0.01"\n"1","1","0.05"',
    ],
)
def test_points_may_have_their_own_times(heat, capsys, text):
    heat.save("run")
    Path("p.csv").write_text(text)
    predict.main(["run", "p.csv"])
    rows = np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",")
    assert rows[:, -1] == pytest.approx(
        [heat([0.1, 0.2], 0.05), heat([0.7, 0.3], 0.01), heat([1, 1], 0.05)]
    )


def test_a_column_that_may_be_a_temperature_is_not_guessed_at(heat, capsys):
    heat.save("run")
    Path("p.csv").write_text("X,Y,T\n0.1,0.2,0.05")
    with pytest.raises(SystemExit, match="2"):
        predict.main(["run", "p.csv"])
    assert "time or a temperature" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        (["probes=0.3,0.3,0.9"], "list of points"),
        (["probes=[0.3,", "0.3,", "0.9]"], "list of points"),
        (["probes=(0.3,0.3,0.9)"], "list of points"),
        (["initial=1"], "++problem.initial="),
    ],
)
def test_slips_on_the_command_line(capsys, typed, advice, no_wandb):
    assert train(*typed) == 2
    assert advice in capsys.readouterr().err


def test_a_series_for_paraview(heat):
    heat.save("run")
    predict.main(["run", "--grid", "4", "-o", "film/a&b.pvd"])
    frames = ElementTree.parse("film/a&b.pvd").findall("Collection/DataSet")
    assert [float(it.get("timestep")) for it in frames] == pytest.approx(np.linspace(0, 0.1, 21))
    mesh = meshio.read(f"film/{frames[5].get('file')}")
    assert mesh.point_data["u"].ravel() == pytest.approx(heat(mesh.points[:, :2], t=0.025))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--time 0.05 0.2 -o u.pvd", "0.2 is outside the span"),
        ("--time 0 0.1 -o u.vtu", "write a series to a .pvd"),
        ("--mode 2 -o u.csv", "has no modes"),
    ],
)
def test_a_refused_export_writes_nothing(heat, capsys, options, message):
    heat.save("run")
    with pytest.raises(SystemExit, match="2"):
        predict.main(["run", *options.split()])
    assert message in capsys.readouterr().err
    assert [it.name for it in Path().iterdir()] == ["run"]


@pytest.mark.parametrize(
    ("problem", "dim", "stop", "code"),
    [("heat", 5, signal.SIGTERM, 143), ("fractional_modes", 3, signal.SIGKILL, -9)],
)
def test_a_stopped_process_resumes_on_the_same_bits(
    no_wandb, warm_python, capsys, problem, dim, stop, code, no_pictures
):
    settings = [f"problem={problem}", f"dim={dim}", "logging.checkpoint_seconds=1e-3"]
    process = start_train(*settings, "hydra.run.dir=run", cwd=Path.cwd(), python=warm_python)
    wait_until(lambda: Path("run/history.csv").exists() or process.poll() is not None)
    os.killpg(process.pid, stop)
    assert (process.communicate()[1], process.returncode) == ("", code)
    assert not Path("run/metrics.json").exists()
    assert train("resume=run") == 0
    assert "after step 0," not in capsys.readouterr().out
    resumed, whole = ndtnn.load("run"), ndtnn.solve(problem, dim=dim)
    x, t = points_in(whole.boxes), 0.0007 if problem == "heat" else None
    assert np.array_equal(resumed(x, t), whole(x, t))
    assert np.array_equal(resumed(x), whole(x))
    assert metrics_of("run")["steps"] == whole.metrics["steps"]
