"""The misfit of a solution, and its picture beside the observations."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import ndtnn
from ndtnn.problem.observations import Observations
from ndtnn.results.fit_views import fit_history, fit_picture
from ndtnn.results.observed import attach
from ndtnn.results.painter import paint

WALLS = {"delta": 0, "boundary": "dirichlet", "dim": 1}


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def contents(u):
    return fit_picture(u, u._observations).contents


def test_a_stored_solution_draws_its_data_on_a_line(tmp_path):
    x = np.array([0, 0.25, 0.25, 0.5, 1.00002])
    table = {"x": x, "u": 4 * x * (1 - x.clip(0, 1)) + 0.1, "sigma": 0 * x + 0.05}
    u = ndtnn.solve(WALLS | {"source": 8, "observations": table})
    assert u.metrics["misfit"] == pytest.approx(0.1, rel=1e-5)
    upper, lower = pickle.loads(pickle.dumps(ndtnn.load(u.save(tmp_path)))).plot(fit=True).axes
    data, model = upper.lines
    assert data.get_ydata() == pytest.approx(table["u"])
    along = model.get_xdata()
    assert model.get_ydata() == pytest.approx(4 * along * (1 - along), abs=1e-5)
    assert np.ptp(upper.collections[0].get_segments(), axis=1)[:, 1] == pytest.approx(0.1)
    assert lower.lines[1].get_ydata() == pytest.approx(2, rel=1e-4)
    assert len(u.plot(fit=True, ax=plt.subplot(212)).axes[-1].lines) == 2
    with pytest.raises(ndtnn.InputError, match="leave out t"):
        u.plot(fit=True, t=1)

    u.metrics |= {"parameter_k": 2.0, "parameter_k_error": 0.5, "parameter_q": 1.0}
    assert contents(u)["title"].endswith("misfit 0.1\nk = 2 ± 0.5")
    history = fit_history(u, [{"step": k, "misfit": 1 / k, "parameter_k": k} for k in (1, 2)])
    assert history.contents["parameters"] == {"k": [(1, 1), (2, 2)]}
    assert paint(history).startswith(b"\x89PNG")


def test_in_time_the_fewer_curves_are_drawn_or_else_a_map():
    u = ndtnn.solve(WALLS | {"initial": "sin(pi*x)", "time": 0.1}, tolerance=1e-4)
    with pytest.raises(ndtnn.InputError, match="no observations"):
        u.plot(fit=True)
    many, few = np.linspace(0, 1, 40), np.tile([0.5, 1], 20)
    for x, t, names, labels in [
        (few / 2, many / 10, ("t", "u"), ["x₁ = 0.25", "x₁ = 0.5"]),
        (many, few / 10, ("x₁", "u"), ["t = 0.05", "t = 0.1"]),
        (many, many / 10, ("model", "data"), [""]),
    ]:
        attach(u, Observations(x[:, None], t, np.sin(np.pi * x) * np.exp(-(np.pi**2) * t), None))
        found = contents(u)
        assert u.metrics["misfit"] < 1e-4
        assert (found["names"], [own.label for own in found["series"]]) == (names, labels)
        for own in found["series"]:
            assert np.interp(own.abscissae, *own.curve) == pytest.approx(own.values, abs=2e-4)
    assert u.plot(fit=True).axes[2].get_ylabel() == "t"


def test_rounded_rows_on_a_circle_are_read_on_it():
    rows = [[0.3827, 0.9239, 0], [0, 0, 1], [0.5, 0, 0.75]]
    disc = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1", "source": 4}
    assert ndtnn.solve(WALLS | disc | {"observations": rows}).metrics["misfit"] < 1e-3
    free = {"source": "q", "parameters": {"q": {"start": 1}}, "observations": [[0.8, 0.8, 0]]}
    with pytest.raises(ndtnn.InputError, match=r"^problem: observations: the row at index 0"):
        ndtnn.solve(WALLS | disc | free)


def test_eigenvalues_are_drawn_against_their_numbers():
    u = ndtnn.solve(WALLS | {"modes": 3, "observations": {"mode": [2], "value": [40]}})
    (series,) = contents(u)["series"]
    assert series.residuals == pytest.approx([40 - 4 * np.pi**2], rel=1e-3)
    assert series.curve[1] == pytest.approx((np.pi * series.curve[0]) ** 2, rel=1e-4)


def test_a_run_that_does_not_reach_its_rows_has_no_misfit():
    problem = WALLS | {"initial": 1, "time": 1, "observations": [[0.5, 1, 0]]}
    with pytest.warns(ndtnn.AccuracyWarning):
        assert np.isnan(ndtnn.solve(problem, max_seconds=1e-9).metrics["misfit"])
