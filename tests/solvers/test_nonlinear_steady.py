"""Steady sources that depend on u: branches, poor guesses, folds, and what the user is told."""

import math
import pickle

import numpy as np
import pytest
import torch
from support import seeded, solve_and_listen

import ndtnn
from ndtnn.linalg.davidson import leftmost
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.runs.choice import run_for
from ndtnn.solvers.continuation import followed
from ndtnn.training.solver_module import SolverModule

HELD = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0}
INSULATED = HELD | {"exterior": "insulated"}
X = np.linspace(0, 1, 201)[:, None]
FOLD = 3.513830719  # Of Bratu's problem on the unit interval.


def error(u, exact):
    return np.linalg.norm(u(X) - exact) / np.linalg.norm(exact)


def bratu(z, size=1.0):
    """The source and the solution. The branches meet at z = 1.19968."""
    source = f"{size * 8 * (z / math.cosh(z)) ** 2} * exp(u / {size})"
    return source, 2 * size * np.log(math.cosh(z) / np.cosh(z * (2 * X[:, 0] - 1)))


@pytest.mark.parametrize(("z", "size"), [(0.5, 1e-40), (1.19, 1.0)])
def test_the_lower_branch_up_to_the_fold(z, size):
    source, exact = bratu(z, size)
    u, warnings = solve_and_listen(HELD | {"source": source}, tolerance=1e-6)
    assert error(u, exact) < 3 * u.metrics["error_estimate"] < 3e-6
    assert not warnings


def test_a_guess_chooses_the_upper_branch_and_probes_stay_on_it():
    source, exact = bratu(2.0)
    problem = HELD | {"source": source, "initial": 3, "probes": [[0.005]]}
    u, warning = solve_and_listen(problem, tolerance=1e-6)
    assert error(u, exact) < 2e-6
    assert u.probes[0] == pytest.approx(exact[1], rel=2e-6)
    assert "unstable" in warning
    assert "'initial'" in warning


def test_a_useless_guess_gives_way_to_continuation():
    source, exact = bratu(0.8)
    u, warning = solve_and_listen(HELD | {"source": source, "initial": 1000}, tolerance=1e-5)
    assert error(u, exact) < 1e-5
    assert "'initial' led to no steady state" in warning


def test_just_past_its_onset_a_population_has_its_digits():
    """The source's errors are magnified a thousand times, and u is nearly the first mode."""
    problem = HELD | {"dim": 2, "source": "19.76 * u * (1 - u)", "initial": 1}
    peak = (1 - 2 * math.pi**2 / 19.76) * (3 * math.pi / 8) ** 2
    assert ndtnn.solve(problem, tolerance=1e-3)([0.5, 0.5]) == pytest.approx(peak, rel=1e-3)


def test_past_the_fold_there_is_no_solution():
    with pytest.raises(ndtnn.InputError, match=f"no solution.*fold at about {FOLD / 3.6:.3f}"):
        ndtnn.solve(HELD | {"source": "3.6 * exp(u)"}, tolerance=1e-3)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (INSULATED | {"source": "exp(u)"}, "grows without bound"),
        (HELD | {"source": "sqrt(1 + u) - 100"}, "source has no finite value at u = -1"),
    ],
)
def test_a_failure_without_a_fold_claims_no_more_than_that(problem, cause):
    with pytest.raises(ndtnn.InputError, match=f"did not converge.*{cause}"):
        ndtnn.solve(problem, tolerance=1e-3)


def test_the_trivial_state_is_named_with_its_rate_and_a_small_guess_leaves_it():
    problem = HELD | {"dim": 2, "source": "30 * u * (1 - u)"}
    u, warning = solve_and_listen(problem, tolerance=1e-3)
    assert "trivial" in warning
    assert f"about {30 - 2 * math.pi**2:.0f};" in warning
    u, warnings = solve_and_listen(problem | {"initial": 0.1}, tolerance=1e-3)
    assert not warnings
    # Tested with the lowest mode, the equation says ⟨φ, u²⟩ / ⟨φ, u⟩ = 1 − 2π² / 30.
    points = np.stack(np.meshgrid(*[X[1::4, 0]] * 2), -1).reshape(-1, 2)
    mode, values = np.sin(np.pi * points).prod(1), u(points)
    assert mode @ values**2 / (mode @ values) == pytest.approx(1 - 2 * math.pi**2 / 30, rel=2e-3)


def test_a_guess_that_ignores_the_walls_survives_a_train_s_first_sweep():
    problem = HELD | {"dim": 5, "source": "80 * u * (1 - u)", "initial": 1}
    u, warnings = solve_and_listen(problem, tolerance=1e-2)
    assert 1 - 5 * math.pi**2 / 80 < u([0.5] * 5) < 1
    assert not warnings


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({"source": "u - u^3", "initial": -0.5}, -1),  # Newton's step would land on +1.
        ({"source": "1000 - 5.67e-8 * u^4"}, (1000 / 5.67e-8) ** 0.25),  # A singular start.
        ({"source": "2 - exp(u)", "initial": 40}, math.log(2)),
    ],
)
def test_an_insulated_body_needs_no_balance(changes, value):
    u, warnings = solve_and_listen(INSULATED | changes, tolerance=1e-6)
    assert error(u, value + 0 * X[:, 0]) < 1e-6
    assert not warnings


def test_the_paper_s_model_needs_none_either():
    problem = {"dim": 1, "delta": 0.05, "boundary": "neumann", "source": "8 - u^3"}
    assert error(ndtnn.solve(problem, tolerance=1e-6), 2 + 0 * X[:, 0]) < 1e-6


def test_a_conserved_mean_is_that_of_the_guess():
    source, guess = "u - u^3 - integral(u - u^3)", "0.2 + 0.5 * cos(pi * x)"
    problem = INSULATED | {"operator": {"laplacian": 1e-3}, "source": source, "initial": guess}
    u = ndtnn.solve(problem, tolerance=1e-4)
    assert error(u, np.tanh((0.6 - X[:, 0]) / math.sqrt(2e-3))) < 3e-4


def test_near_a_fold_the_operator_is_fitted_closer():
    problem = HELD | {"operator": {"fractional": 0.5}, "source": "0.82 * exp(u)"}
    u, close = (ndtnn.solve(problem, tolerance=tolerance) for tolerance in (1e-3, 3e-5))
    assert error(u, close(X)) < 3 * u.metrics["error_estimate"] < 3e-3


@pytest.mark.parametrize("fold", [1e-3, 0.5, 0.999, 1.001])
def test_a_continuation_finds_the_fold_of_a_parabola(fold):
    end = followed(lambda strength: (1 - strength / fold) ** -0.5 if strength < fold else None)
    assert end == (pytest.approx(min(fold, 1)), fold < 1)


def test_a_branch_that_merely_fails_has_no_fold():
    assert not followed(lambda strength: 1.0 if strength < 0.3 else None).is_fold


def test_the_leftmost_eigenvalue_may_be_complex():
    matrix = torch.arange(60.0, dtype=torch.float64).square().diag() + seeded().normal(60, 60) / 9
    matrix[:2, :2] = matrix.new_tensor([[-1, 2], [-2, -1]])
    gains, start = 1 / (matrix.diagonal().abs() + 1), seeded(1).normal(1, 60)
    found = leftmost(lambda x: x @ matrix.T, torch.clone, gains.mul, start * gains)
    assert found.is_converged
    assert found.value == pytest.approx(float(torch.linalg.eigvals(matrix).real.min()), rel=1e-2)


def test_a_run_resumes_on_the_same_bits(monkeypatch):
    problem = HELD | {"dim": 2, "source": "5 * exp(u)", "initial": "3 * sin(pi * x) * sin(pi * y)"}
    plan, states = Plan(read_case(problem), Settings(tolerance=1e-3)), []
    run, step = run_for(plan), SolverModule.training_step

    def remembering(module, batch):
        step(module, batch)
        states.append(pickle.dumps(run.state()))

    monkeypatch.setattr(SolverModule, "training_step", remembering)
    u, resumed = run.solve(), run_for(plan)
    assert len(states) > 1
    resumed.restore(pickle.loads(states[0]))
    again = resumed.solve()
    assert np.array_equal(again(X.repeat(2, 1)), u(X.repeat(2, 1)))
    assert again.metrics["warnings"] == u.metrics["warnings"]
    assert "unstable" in str(u.metrics["warnings"])
