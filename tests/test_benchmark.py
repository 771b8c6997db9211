"""The benchmark runs, and compares like with like. No test here judges a speed."""

import importlib
import subprocess
import sys
from argparse import Namespace
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn


@pytest.fixture
def part(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return lambda name: importlib.import_module(f"benchmarks.{name}")


def benchmark(*arguments, python=sys.executable):
    command = [python, ROOT / "scripts/benchmark.py", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True)


def only_row(folder):
    """Of the summary."""
    text = (folder / "summary.md").read_text(encoding="utf-8")
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    return dict(zip(*(line[2:-2].split(" | ") for line in lines), strict=True))


@pytest.mark.parametrize("problem", ["neumann_nontensor", "dirichlet_nontensor"])
def test_the_system_that_amen_gets_has_our_solution(part, problem, tmp_path):
    system = part("trials.system").TrainSystem(problem, 2, 1e-6)
    matrix = torch.einsum("aijb,bklc->ikjl", *system.operator()).flatten(2).flatten(0, 1)
    load = torch.einsum("aib,bkc->ik", *system.load())
    u = torch.linalg.solve(matrix, load.flatten()).view_as(load)
    cores = [u[None], torch.eye(u.shape[1], dtype=u.dtype)[..., None]]
    table = tmp_path / "values.csv"
    part("trials.values").tabulate(problem, 2, 1e-8, table)
    assert part("trials.known").error(system.function(cores), table) < 1e-6


def test_a_section_measures_errors_by_known_values(tmp_path, warm_python):
    value = float(ndtnn.solve("neumann_tensor", dim=2)([[0.3, 0.2]])[0])
    rows = ["x1,x2,u", *[f"0.3,0.2,{2 * value}"] * 2]
    (tmp_path / "neumann_tensor_d2_delta0.05.csv").write_text("\n".join(rows))
    case = ("--problems", "neumann_tensor", "--dims", 2, "--repeats", 1)
    done = benchmark(
        "thousand", *case, "--known", tmp_path, "--output", tmp_path, python=warm_python
    )
    assert done.returncode == 0, done.stderr
    assert only_row(tmp_path)["Error"] == "5.0e-1"


@pytest.mark.skipif(not find_spec("torchtt"), reason="needs the benchmark extra")
def test_amen_is_tuned_to_the_level(tmp_path, warm_python):
    case = ("--problems", "dirichlet_nontensor", "--dims", 3, "--levels", 1e-4, "--repeats", 1)
    done = benchmark("amen", *case, "--output", tmp_path, python=warm_python)
    assert done.returncode == 0, done.stderr
    row = only_row(tmp_path)
    assert float(row["Our error"]) <= float(row["Its error"]) <= 1e-4
    assert (tmp_path / "amen.png").exists()


@pytest.mark.filterwarnings("ignore:at the centre")
@pytest.mark.parametrize(("name", "time"), [("quench", 0.1), ("phases", 1), ("fokker_planck", 0.2)])
def test_the_known_values_are_those_of_our_problem(part, name, time, tmp_path, monkeypatch):
    if name == "fokker_planck":
        pytest.importorskip("scipy")
    problem, table = getattr(part("problems"), name.upper()), tmp_path / "values.csv"
    monkeypatch.setitem(problem, "time", time)
    monkeypatch.setattr(part("trials.references"), "FINE_FOURIER", {"nodes": 32, "steps": 8})
    getattr(part("trials.references"), name)(table)
    assert part("trials.known").error(ndtnn.solve(problem, tolerance=1e-2), table) < 2e-3


def test_scikit_fem_is_tuned_to_four_digits(part, tmp_path):
    pytest.importorskip("skfem")
    peer, table = part("sections.quench").PEERS[0], tmp_path / "values.csv"
    part("trials.references").quench(table)
    [result] = part("trials.timing").peer(peer.module, [peer.tuned], table, repeats=1)
    assert 5e-5 < result["error"] < 1e-4


@pytest.mark.parametrize(
    ("theirs", "verdict"),
    [
        ({"error": 2e-3, "seconds": 8.0}, "8.00× faster"),
        ({"error": 1e-4, "seconds": 1.0}, "**2.00× slower**"),
        ({"error": 1e-4, "seconds": 24.0, "cut_off": True}, "at least 12.0× faster"),
        ({"error": 1e-6, "seconds": 8.0}, "2.00× faster, but less accurate"),
    ],
)
def test_our_loosest_solve_that_is_as_accurate_counts(part, theirs, verdict):
    ladder = [
        {"tolerance": tolerance, "error": tolerance / 10, "seconds": seconds}
        for tolerance, seconds in [(1e-2, 1.0), (1e-3, 2.0), (1e-4, 4.0)]
    ]
    assert part("peers").beside("", "", theirs, ladder)["ndtnn is"] == verdict


def test_a_missing_peer_is_skipped(part, tmp_path, capsys):
    peers, bench = part("peers"), part("bench").Bench(Namespace(wait=0), tmp_path)
    absent = peers.Peer("Absent", "absent_package", "absent", {}, [])
    assert list(peers.compare(bench, "quench", "", {}, [1e-3], [absent])) == []
    assert "Skipped absent_package" in capsys.readouterr().err


def test_every_section_runs_once_by_default_and_the_main_ones_first(part):
    sections = part("sections")
    assert sorted(sections.chosen([])) == sections.names()
    assert sections.chosen([])[: len(sections.MAIN)] == sections.chosen(["main"])


def test_our_adam_step_is_timed(part, monkeypatch):
    monkeypatch.setattr(part("trials.adam"), "OUR_STEPS", 2)
    assert part("trials.adam").our_step_seconds(2) > 0


def test_a_problem_that_a_section_states_is_run(part, tmp_path):
    bench = part("bench").Bench(Namespace(wait=0), tmp_path)
    run = bench.run(**part("sections.scaling").comb(2), **part("bench").TRAIN)
    assert (run.metrics["delta"], run.metrics["tolerance_met"]) == (0.1, True)
    assert 0.1 < run.process.gigabytes < 2


@pytest.mark.parametrize(("wait", "kept"), [(60, 0.0), (0, 1.0)])
def test_a_disturbed_run_is_repeated_if_there_is_time(part, monkeypatch, tmp_path, wait, kept):
    monkeypatch.setattr(part("machine"), "is_quiet", lambda: True)
    runs = (part("processes").Process("", 1.0, 1.0, others) for others in (1.0, 0.0))
    assert part("bench").Bench(Namespace(wait=wait), tmp_path).timed(runs.__next__).others == kept


def test_no_section_adds_torch_to_the_memory_that_it_measures():
    code = "import benchmark, sys; benchmark.parser(); print('torch' in sys.modules)"
    command = [sys.executable, "-c", code]
    assert subprocess.check_output(command, cwd=ROOT / "scripts", text=True) == "False\n"


@pytest.mark.parametrize("arguments", [["scalling"], ["--repeats", 0], ["--known", "nowhere"]])
def test_bad_arguments_are_refused(arguments):
    done = benchmark(*arguments)
    assert done.returncode == 2
    assert str(arguments[0]) in done.stderr.splitlines()[-1]


def test_walks_on_spheres_give_the_closed_form_on_an_interval(part):
    walks = part("trials.spheres").walked([[0.1], [0.5], [0.8]], seconds=0)
    assert walks["values"] == pytest.approx([0.3, 0.5, 0.4], rel=0.08)


def test_walks_on_spheres_agree_with_our_solution_on_a_cube(part):
    points = np.array([[0.5, 0.5, 0.5], [0.1, 0.6, 0.3], [0.9, 0.95, 0.2]])
    starts, random = np.tile(points, (100_000, 1)), np.random.default_rng(0)
    means = part("trials.spheres").exit_times(starts, random).reshape(-1, 3).mean(0)
    u = ndtnn.solve("fractional_poisson", tolerance=1e-3)
    assert u(points) == pytest.approx(means, rel=0.01)


def test_the_walks_for_heat_agree_with_our_solution(part):
    points = [[0.1, 0.05], [0.9, 0.95], [0.5, 0.2]]
    starts, random = np.tile(points, (4000, 1)), np.random.default_rng(0)
    means = part("trials.jumps").final_values(starts, random).reshape(-1, 3).mean(0)
    assert ndtnn.solve("heat", dim=2)(points) == pytest.approx(means, rel=0.01)


def test_the_radial_solve_agrees_with_allen_cahn_in_the_plane(part):
    known = part("trials.radial").allen_cahn_at_the_centre(2)
    assert ndtnn.solve("allen_cahn", dim=2, tolerance=1e-4).probes == pytest.approx(known, rel=1e-4)
