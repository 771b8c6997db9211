"""A steady run on ever finer lattices: its estimate, its limits, and its solution."""

import math
import pickle
import signal

import numpy as np
import pytest
import torch
from support import metrics_of, solve_and_listen, train

import ndtnn
from ndtnn import InputError
from ndtnn.cli.predict import main as predict
from ndtnn.planning import grid_formulation
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.comparisons import Comparison
from ndtnn.runs.grid.progress import Progress
from ndtnn.training.solver_module import SolverModule

DISC = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1"}
POISSON = DISC | {"delta": 0, "boundary": "dirichlet"}
LINE = {"dim": 1, "inside": "0.1 < x < 0.77", "delta": 0, "boundary": "dirichlet"}


def in_the_disc(count):
    radii, angles = np.random.default_rng(0).random((2, count))
    return np.sqrt(radii)[:, None] * np.c_[np.cos(2 * np.pi * angles), np.sin(2 * np.pi * angles)]


def cubic(x):
    """It solves −Δu = 4 + 8x on the disc."""
    return (1 - np.square(x).sum(-1)) * (1 + np.asarray(x)[..., 0])


def is_truthful(estimate, error):
    return estimate / 3 < error < 3 * estimate


@pytest.fixture(scope="module")
def solution():
    problem = POISSON | {"exact": "(1 - x^2 - y^2) * (1 + x)"}
    return ndtnn.solve(problem, tolerance=3e-3, probes=[[0.5, 0.1], [0, 0.8], [1, 0]])


def test_the_estimates_and_the_reported_errors_are_the_true_ones(solution):
    x, metrics = in_the_disc(4000), solution.metrics
    error = np.linalg.norm(solution(x) - cubic(x)) / np.linalg.norm(cubic(x))
    assert is_truthful(metrics["error_estimate"], error)
    assert metrics["l2_relative"] == pytest.approx(error, rel=0.1)
    assert metrics["l2_error"] == pytest.approx(error * math.sqrt(3 * math.pi / 8), rel=0.1)
    slopes = np.c_[1 - np.square(x).sum(1), 0 * x[:, 0]] - 2 * x * (1 + x[:, :1])
    gap = math.sqrt(math.pi * np.square(solution.gradient(x) - slopes).sum(1).mean())
    assert metrics["h1_error"] == pytest.approx(gap, rel=0.3)
    for k, point in enumerate([[0.5, 0.1], [0, 0.8]], 1):
        assert (
            abs(metrics[f"probe_{k}"] / cubic(point) - 1) < 3 * metrics[f"probe_{k}_error"] < 9e-3
        )
    assert abs(metrics["probe_3"]) / metrics["probe_3_scale"] < 3 * metrics["probe_3_error"] < 9e-3
    assert solution.flux(1) == pytest.approx(4 * math.pi, rel=3e-3)
    assert solution.integral() == pytest.approx(math.pi / 2, rel=3e-3)
    assert metrics["energy"] == pytest.approx(-4 * math.pi / 3, rel=3e-3)


def test_a_solution_is_stored_copied_and_exported_whole(solution, tmp_path, monkeypatch, capsys):
    x = np.r_[in_the_disc(20), [[0.6, 0.8], [0.9, 0.9], [np.nan, 0], [1e30, 0]]]
    values = solution(x, outside=7)
    assert values[-4:] == pytest.approx([0, 7, 7, 7], abs=2e-3)
    for copy in (ndtnn.load(solution.save(tmp_path)), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(copy(x, outside=7), values)
        assert (copy.dim, copy.delta, copy.integral()) == (2, 0, solution.integral())
    np.savetxt(tmp_path / "x.csv", x[:1], delimiter=",")
    monkeypatch.setattr("sys.argv", ["ndtnn-predict", str(tmp_path), str(tmp_path / "x.csv")])
    predict()
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(values[0])
    point = torch.tensor([0.3, 0.2], dtype=torch.float64, requires_grad=True)
    assert torch.equal(torch.autograd.grad(solution(point), point)[0], solution.gradient(point))
    with pytest.raises(InputError, match=r"point 22, \(0.9, 0.9\), is outside"):
        solution(x)
    assert 0 < abs(solution.residual(x[:20])).max() < 1e-2


@pytest.mark.parametrize(
    "source",
    [
        "1 + 1e4 * exp(-(x - 0.4321)^2 / 2e-4^2)",
        lambda x: 1 + 1e4 * np.exp(-np.square((x[:, 0] - 0.4321) / 2e-4)),
    ],
    ids=["formula", "function"],
)
def test_a_peak_that_the_first_lattices_miss_is_found(source):
    u = ndtnn.solve(LINE | {"source": source}, tolerance=1e-2)
    assert u.flux(1) == pytest.approx(0.67 + 2 * math.sqrt(math.pi), rel=1e-2)


def test_a_thin_barrier_is_found_and_a_peak_beyond_reach_is_warned_of():
    barrier = {"conductivity": "1 - 0.999 * (abs(x - 0.4321) < 2e-4)", "source": 0}
    u = ndtnn.solve(LINE | barrier | {"boundary": {"dirichlet": "x > 0.5"}}, tolerance=5e-2)
    assert u(0.3) == pytest.approx(0.2 / (0.67 + 0.4), rel=0.1)
    u, warnings = solve_and_listen(LINE | {"source": "1 + 1e7 * exp(-(x - 0.4321)^2 / 1e-14)"})
    assert "source has a feature about" in warnings
    assert (u.metrics["limited_by"], u.metrics["error_estimate"] > 0.3) == ("width", True)


@pytest.mark.parametrize(
    ("entries", "width"),
    [
        ({"boundary": {"dirichlet": "exp(-((x - 0.6)^2 + (y - 0.8)^2) / 4e-3^2)"}}, 4e-3),
        ({"boundary": {"dirichlet": "exp(-(x^2 + y^2) / 4e-3^2)"}}, math.inf),
        ({"conductivity": "1 + 1e3 * ((x - 0.21)^2 + y^2 < 1e-4)"}, 1e-2),
        ({"source": "x^2 + y^2 < 0.25"}, math.inf),
    ],
    ids=["on the boundary", "off it", "a small inclusion", "a large one"],
)
def test_a_feature_is_as_wide_as_it_is_where_it_is_used(entries, width):
    formulation = Plan(read_case(POISSON | entries), Settings()).formulation
    assert width <= formulation.sufficient_spacing <= 4 * width
    assert formulation.unresolved_share == 0


def test_the_papers_model_is_smoothed_and_measured_against_its_limit_as_on_a_box():
    problem = {"dim": 1, "delta": 0.1, "reaction": 1, "source": "exp(3 * x)", "exact": "local"}
    problem |= {"boundary": "neumann"}
    on_a_box = ndtnn.solve(problem | {"domain": [0, 0.77]}, model="tensor_train")
    u, x = ndtnn.solve(problem | {"inside": "x < 0.77"}, tolerance=1e-5), [0, 0.4, 0.75, 0.77]
    assert u.smoothed(x) == pytest.approx(on_a_box.smoothed(x), rel=1e-4)
    assert u.smoothed_gradient(x) == pytest.approx(on_a_box.smoothed_gradient(x), rel=1e-2)
    assert u.metrics["l2_error"] == pytest.approx(on_a_box.metrics["l2_error"], rel=0.03)


def test_tables_and_cells_need_cover_only_where_they_are_used():
    x, angles = in_the_disc(200), np.arange(40) * np.pi / 20
    rim = np.c_[np.cos(angles), np.sin(angles), np.cos(angles)]
    centres = np.linspace(-1, 1, 21)[1::2]
    conductivity = np.where(np.hypot(centres[:, None], centres) < 1, 2.0, np.nan)
    problem = POISSON | {
        "source": {"samples": np.c_[x, 8 + 16 * x[:, 0]]},
        "conductivity": {"cells": conductivity},
        "boundary": {"dirichlet": {"samples": rim}},
    }
    assert ndtnn.solve(problem, tolerance=1e-2)(x) == pytest.approx(cubic(x) + x[:, 0], abs=5e-3)
    with pytest.raises(InputError, match=r"source.* has no rows near \(-"):
        ndtnn.solve(POISSON | {"source": {"samples": np.c_[x, x[:, 0]][x[:, 0] > 0]}})


@pytest.mark.parametrize(
    ("entries", "settings", "message"),
    [
        ({"source": "sqrt(x - 0.2)"}, {}, r"source is not finite at \(0\.1"),
        ({"conductivity": "0.7 - x"}, {}, r"conductivity is -0\.0.* at \(0\.7.*above 0"),
        ({"source": {"cells": np.array([1, np.nan, 1])}}, {}, r"source is not finite at \(0\.5\)"),
        ({"dim": 2, "domain": [[[0, 1], [0, 1e-5]]]}, {}, r"1e\+05 times as long as it is wide"),
        ({"delta": 1e-6}, {}, r"delta=1e-06, .* too narrow .* or use delta=0"),
        ({}, {"model": "tnn"}, "model=tnn is not served with a uniform grid"),
        ({}, {"surrogate": "tnn"}, "surrogate is not served with a uniform grid"),
    ],
)
def test_refusals(entries, settings, message):
    with pytest.raises(InputError, match=message):
        ndtnn.solve(LINE | entries, **settings)


def test_a_tolerance_beyond_the_memory_ends_with_a_true_estimate(monkeypatch):
    monkeypatch.setattr(grid_formulation, "available_bytes", lambda device: 2**20)
    problem = LINE | {"exact": "sin(9 * x)", "conductivity": "x - 0.05"}
    u, warnings = solve_and_listen(problem, tolerance=1e-10)
    assert (u.metrics["limited_by"], "free some memory" in warnings) == ("memory", True)
    assert is_truthful(u.metrics["error_estimate"], u.metrics["l2_relative"])


def test_without_time_for_a_first_lattice_the_solution_is_zero(monkeypatch, tmp_path):
    monkeypatch.setattr("ndtnn.clock.TimeLimit._overrun", lambda limit, share: limit.training())
    u, warnings = solve_and_listen(LINE | {"source": 1}, max_seconds=1e-9, probes=[0.5])
    assert "there is no solution" in warnings
    assert ndtnn.load(u.save(tmp_path))([0.5, 0.9], outside=1).tolist() == [0, 1]


def test_a_job_resumes_on_the_same_bits(tmp_path, monkeypatch, capsys, no_wandb):
    step = SolverModule.training_step

    def interrupted_step(module, batch):
        if module.steps:
            signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ndtnn.jobs.run.save_pictures", lambda *_: {})
    (tmp_path / "p.yaml").write_text(str(LINE | {"exact": "sin(5 * x)"}))
    assert train("problem_file=p.yaml", "task=fit_source") == 2
    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", interrupted_step)
        assert train("problem_file=p.yaml", "tolerance=1e-6", "hydra.run.dir=run") == 143
    assert train("resume=run") == 0
    output, errors = capsys.readouterr()
    assert "Resuming after step 2," in output
    assert "task=fit_source is not served" in errors
    whole, x = ndtnn.solve("p.yaml", tolerance=1e-6), np.linspace(0.1, 0.77, 9)
    assert np.array_equal(ndtnn.load("run")(x), whole(x))
    history = np.genfromtxt("run/history.csv", delimiter=",", names=True)
    assert history["step"].tolist() == [*range(1, metrics_of("run")["steps"] + 1)]
    assert history["error_estimate"][-1] == whole.metrics["error_estimate"]
    assert history["nodes"][-1] == whole.metrics["nodes"]


def test_a_speck_in_a_wide_box_gets_a_lattice_of_its_own():
    speck = POISSON | {"inside": "(x - 0.8)^2 + (y + 0.2)^2 < 1e-10", "source": 4}
    u = pickle.loads(pickle.dumps(ndtnn.solve(speck, tolerance=1e-2)))
    assert u([0.8, -0.2]) / 1e-10 == pytest.approx(1, rel=1e-2)
    assert u.metrics["tolerance_met"]
    assert np.array_equal(u.boxes, [[[-1, 1], [-1, 1]]])


def test_specks_that_no_lattice_resolves_draw_a_warning(monkeypatch):
    monkeypatch.setattr(grid_formulation, "MOST_NODES", 2**10)
    specks = POISSON | {"inside": "(abs(x) - 0.83)^2 + (y - x)^2 < 1e-10", "source": 1}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        ndtnn.solve(specks)
    assert any("island" in str(warning.message) for warning in caught)


def test_the_default_limit_rises_to_avert_a_warning_and_stays_if_nothing_could(monkeypatch):
    monkeypatch.setattr(grid_formulation, "DEFAULT_NODES", 4000)
    monkeypatch.setattr(grid_formulation, "FIRST_CELLS", (64, 12, 12))
    within_reach = ndtnn.solve(POISSON | {"source": "cos(10 * x)"}).metrics
    assert within_reach["nodes"] > 6000
    assert within_reach["error_estimate"] < 1e-3
    with pytest.warns(ndtnn.AccuracyWarning, match="set tolerance"):
        hopeless = ndtnn.solve(POISSON | {"source": 1, "reaction": 1e6}).metrics
    assert 3000 < hopeless["nodes"] < 6000


def test_an_older_checkpoint_keeps_its_comparison_of_steps():
    carried = {"gap": 100.0, "difference": 1e-3, "is_by_steps": True}
    restored = Progress.from_state({"spacing": 0.1, "carried": carried}).carried
    assert Comparison(**restored["comparison"]) == Comparison(100.0, 1e-3)


def test_fractional_modes_on_coarse_lattices_keep_their_shape(monkeypatch):
    monkeypatch.setattr(grid_formulation, "FIRST_CELLS", (64, 12, 12))
    problem = DISC | {"operator": {"fractional": 0.5}, "exterior": 0, "modes": 3}
    u = ndtnn.solve(problem, tolerance=1e-2)
    assert u.metrics["nodes"] < 2000
    # The lowest eigenvalue of the Cauchy process in the unit disc.
    assert u.eigenvalues[0] == pytest.approx(2.00612, rel=3 * u.metrics["error_estimate"])


def test_a_probe_is_not_trusted_where_two_lattices_agree_by_chance():
    problem = DISC | {"operator": {"fractional": 0.5}, "exterior": 0, "source": 1}
    probes = np.array([[0, 0], [0.5, 0.2], [0.9, 0], [0, -0.99]])
    u = ndtnn.solve(problem, tolerance=1e-3, probes=probes.tolist())
    errors = abs(u.probes / (2 / np.pi * np.sqrt(1 - np.square(probes).sum(1))) - 1)
    assert (errors < [3 * u.metrics[f"probe_{k}_error"] for k in (1, 2, 3, 4)]).all()
