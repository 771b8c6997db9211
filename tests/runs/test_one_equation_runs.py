"""Runs with drift, growth and materials that are broken off, resumed, or held as a train."""

import signal
import sys

import numpy as np
import pytest
from dense import points_in
from support import ROOT, metrics_of, train

import ndtnn
from ndtnn import AccuracyWarning
from ndtnn.clock import Deadline, OutOfTimeError, TimeLimit
from ndtnn.solvers.steady import SteadySolver
from ndtnn.training.solver_module import SolverModule

sys.path.insert(0, str(ROOT / "scripts"))
from audits.references.corners import Corner

WELL = "operator: [{laplacian: 0.1}, {transport: [y - x, -y]}], boundary: neumann"


@pytest.mark.parametrize(
    "problem",
    [
        f"dim: 2, {WELL}",
        "dim: 2, source: exp(x*y), boundary: dirichlet, delta: 0.2, exact: local",
    ],
    ids=["density", "local"],
)
def test_a_run_resumes_on_the_same_bits(
    tmp_path, monkeypatch, capsys, no_wandb, problem, no_pictures
):
    step = SolverModule.training_step

    def interrupted_step(module, batch):
        if len(module.trainer.callbacks) > 1:  # The local solve has no observer.
            signal.raise_signal(signal.SIGTERM)
        step(module, batch)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.yaml").write_text(f"{{{problem}}}")
    with monkeypatch.context() as patch:
        patch.setattr(SolverModule, "training_step", interrupted_step)
        settings = "problem_file=p.yaml model=tensor_train tolerance=1e-3 hydra.run.dir=broken"
        assert train(*settings.split()) == 143
    assert train("resume=broken") == 0
    assert "Resuming after step 1," in capsys.readouterr().out

    whole = ndtnn.solve("p.yaml", model="tensor_train", tolerance=1e-3)
    x = points_in(whole.boxes)
    assert np.array_equal(ndtnn.load("broken")(x), whole(x))
    assert metrics_of("broken").get("l2_error") == whole.metrics.get("l2_error")


def test_a_step_that_overruns_every_deadline_leaves_the_last_solution(monkeypatch):
    step = SteadySolver.step

    def late_step(solver, deadline):
        if solver.steps:
            monkeypatch.setattr(TimeLimit, "_overrun", lambda *_: Deadline.after(-1))
            raise OutOfTimeError
        step(solver, deadline)

    monkeypatch.setattr(SteadySolver, "step", late_step)
    problem = {"dim": 2, "operator": {"laplacian": 1}, "exterior": 0, "source": 1}
    with pytest.warns(AccuracyWarning, match="max_seconds"):
        u = ndtnn.solve(problem, model="tensor_train", tolerance=1e-8, max_seconds=1000)
    assert u([0.5, 0.5]) == pytest.approx(0.07367, rel=0.01)


def test_the_error_of_a_huge_solution_is_relative_to_it():
    problem = {"dim": 1, "operator": {"laplacian": 1}, "reaction": -610, "source": 0, "time": 1}
    problem |= {"exterior": 0, "exact": "exp((610 - pi^2) * t) * sin(pi * x)"}
    metrics = ndtnn.solve(problem, tolerance=1e-3).metrics
    assert metrics["l2_relative"] == pytest.approx(metrics["l2_error"] / metrics["norm"], rel=1e-3)


def test_a_train_keeps_the_energy_of_a_checkerboards_corner():
    values = [100, 1, 100, 1]
    corner = Corner(values, [0.4, 0.5])
    problem = {"dim": 2, "delta": 0, "conductivity": corner.by_quadrant(values)}
    problem["boundary"] = {"dirichlet": corner.formula()}
    u = ndtnn.solve(problem, tolerance=1e-2, model={"max_rank": 200})
    x = np.random.default_rng(0).random((4000, 2))
    error = np.linalg.norm(u(x) - corner(x)) / np.linalg.norm(corner(x))
    assert error < 2.5 * u.metrics["error_estimate"]
