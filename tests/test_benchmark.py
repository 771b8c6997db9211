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


def only_row(path):
    lines = [it for it in path.read_text(encoding="utf-8").splitlines() if it.startswith("| ")]
    return dict(zip(*(line[2:-2].split(" | ") for line in lines), strict=True))


@pytest.mark.parametrize("problem", ["neumann_nontensor", "dirichlet_nontensor"])
def test_the_system_that_amen_gets_has_our_solution(part, problem, tmp_path):
    system = part("trials.system").TrainSystem(problem, 2, 1e-6)
    matrix = torch.einsum("aijb,bklc->ikjl", *system.operator()).flatten(2).flatten(0, 1)
    load = torch.einsum("aib,bkc->ik", *system.load())
    u = torch.linalg.solve(matrix, load.flatten()).view_as(load)
    cores = [u[None], torch.eye(u.shape[1], dtype=u.dtype)[..., None]]
    values, table = part("trials.values"), tmp_path / "values.csv"
    values.tabulate(problem, 2, 1e-8, table)
    assert values.error(system.function(cores), table) < 1e-6


def test_a_section_measures_errors_by_known_values(tmp_path, warm_python):
    value = float(ndtnn.solve("neumann_tensor", dim=2)([[0.3, 0.2]])[0])
    rows = ["x1,x2,u", *[f"0.3,0.2,{2 * value}"] * 2]
    (tmp_path / "neumann_tensor_d2_delta0.05.csv").write_text("\n".join(rows))
    case = ("--problems", "neumann_tensor", "--dims", 2, "--repeats", 1)
    done = benchmark(
        "thousand", *case, "--known", tmp_path, "--output", tmp_path, python=warm_python
    )
    assert done.returncode == 0, done.stderr
    assert only_row(tmp_path / "thousand.md")["Error"] == "5.0e-1"


@pytest.mark.skipif(not find_spec("torchtt"), reason="needs the benchmark extra")
def test_amen_is_tuned_to_the_level(tmp_path):
    case = ("--problems", "dirichlet_nontensor", "--dims", 3, "--levels", 1e-4, "--repeats", 1)
    done = benchmark("amen", *case, "--output", tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(only_row(tmp_path / "amen.md")["AMEn's error"]) <= 1e-4
    assert (tmp_path / "amen.png").exists()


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
