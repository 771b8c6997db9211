"""The work of a linear problem in time: few steps, and no search for a known eigenvalue."""

import numpy as np
import pytest
from dense import points_in, relative

import ndtnn
from ndtnn.runs import transient

pytestmark = pytest.mark.filterwarnings("error::ndtnn.AccuracyWarning")

HEAT = {"operator": {"laplacian": 1}, "exterior": 0}
WAVES = np.pi * np.arange(1, 400, 2)


@pytest.mark.parametrize(("tolerance", "most_steps"), [(1e-2, 3), (1e-4, 6)])
def test_a_quench_takes_few_steps_and_is_right_at_all_times(tolerance, most_steps):
    u = ndtnn.solve(HEAT | {"dim": 2, "initial": 1, "time": 0.1}, tolerance=tolerance)
    x = points_in([[[0, 1], [0, 1]]], 500)
    assert u.metrics["steps"] <= most_steps
    for t in np.geomspace(1e-3, 0.1, 12):
        known = (np.sin(x[..., None] * WAVES) @ (4 / WAVES * np.exp(-t * WAVES**2))).prod(1)
        assert relative(u(x, t=t), known) < u.metrics["error_estimate"] < tolerance


def test_the_elements_are_watched_before_the_initial_layer_ends():
    """The front leaves the graded elements late in the layer."""
    u = ndtnn.solve(HEAT | {"dim": 1, "exterior": 1, "initial": 0, "time": 0.32}, tolerance=1e-5)
    x, t = points_in([[[0, 1]]], 500), 0.0032
    known = 1 - np.sin(x * WAVES) @ (4 / WAVES * np.exp(-t * WAVES**2))
    assert relative(u(x, t=t), known) < 1e-5


def test_a_solution_that_a_ramp_starts_from_rest_has_its_digits_early():
    u = ndtnn.solve(HEAT | {"dim": 1, "source": "t^4", "initial": 0, "time": 1}, tolerance=1e-2)
    x, t, ages = points_in([[[0, 1]]], 500), 0.01, (np.arange(2000) + 0.5) / 2e5
    responses = np.exp(-np.outer(WAVES**2, ages)) @ (t - ages) ** 4 / 2e5
    assert relative(u(x, t=t), np.sin(x * WAVES) @ (4 / WAVES * responses)) < 1e-2


@pytest.mark.filterwarnings("ignore:at the centre")
def test_a_loose_tolerance_skips_no_pulse():
    """The source takes back all that it has given, so a long step's moments hardly show it."""
    source = "-4000 * (t - 0.8) * exp(-((t - 0.8) / 0.02)^2)"
    problem = {"dim": 1, "operator": {"laplacian": 1}, "boundary": "neumann", "initial": 1}
    u = ndtnn.solve(problem | {"source": source, "time": 1}, tolerance=0.1)
    assert u([0.3], t=0.8) == pytest.approx(1.8, rel=0.1)


def test_a_step_that_its_first_sweep_solves_still_refines_its_elements():
    """The initial wave dies, and the driven one that takes over needs more functions."""
    torus = {"domain": [[[0, 1.03], [0, 0.827]]], "periodic": "all", "delta": 0.0213}
    data = {"source": "37 * cos(2*pi*x/1.03) * exp(-48*t)", "initial": "cos(6*pi*y/0.827)"}
    assert ndtnn.solve(torus | data, time=0.0431, tolerance=1e-4).metrics["tolerance_met"]


@pytest.mark.parametrize(
    "faces",
    [
        {"exterior": 0, "reaction": -3},
        {"boundary": "neumann"},
        {"boundary": [{"where": "x = 0", "dirichlet": 0}, {"neumann": 0}], "reaction": 0.5},
        {"exterior": 0, "periodic": ["x2"], "capacity": 4},
    ],
)
def test_a_known_lowest_eigenvalue_is_the_one_that_a_search_finds(monkeypatch, faces):
    class FoundError(Exception):
        pass

    def compare(run):
        plan, equation = run.plan, run.plan.equation
        one = transient.constant_on_cells(equation.cells, plan.device)
        found = transient.slowest_decay(equation, plan.new_format, one, plan.random)
        assert equation.scales.lowest_eigenvalue == pytest.approx(found, rel=1e-2, abs=1e-9)
        raise FoundError

    monkeypatch.setattr(transient.TransientRun, "_lowest_eigenvalue", compare)
    problem = {"domain": [[[0, 2], [0, 0.5]]], "operator": {"laplacian": 0.3}, "initial": "x"}
    with pytest.raises(FoundError):
        ndtnn.solve(problem | faces, time=1)


@pytest.mark.filterwarnings("ignore:at the centre")
def test_a_drift_carries_no_coarse_error_out_of_the_initial_layer():
    def waves(x, t):
        oblique = np.sin(2 * np.pi * (x[:, 0] + 2 * x[:, 1] - 2 * t)) * np.exp(-0.02 * np.pi**2 * t)
        return oblique + 0.3 * np.cos(6 * np.pi * (x[:, 0] - t)) * np.exp(-0.036 * np.pi**2 * t)

    torus = {
        "dim": 2,
        "periodic": "all",
        "operator": [{"laplacian": 1e-3}, {"advection": [1, 0.5]}],
    }
    initial = "sin(2*pi*(x + 2*y)) + 0.3*cos(6*pi*x)"
    with pytest.warns(ndtnn.AccuracyWarning, match="^at the centre"):
        u = ndtnn.solve(torus | {"initial": initial, "time": 5}, tolerance=0.1)
    x = points_in([[[0, 1], [0, 1]]], 500)
    for t in np.linspace(0.05, 5, 8):
        assert relative(u(x, t=t), waves(x, t)) < u.metrics["error_estimate"] < 0.1
