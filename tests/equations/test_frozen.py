"""The residual and the steady fluxes count a source that depends on u, also after loading."""

import numpy as np
import pytest

import ndtnn

NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)
X, WEIGHTS = (NODES[:, None] + 1) / 2, WEIGHTS / 2
RULES = [{"where": "x = 0", "dirichlet": 1}, {"neumann": "0.5^4 - u^4"}]
INSIDE = [[0.02], [0.3], [0.6], [0.99]]


def test_fluxes_balance_a_local_source_with_its_integral_and_its_smoothing(tmp_path):
    source = "x + 20 / (1 + u^2) - u * smooth(u, 0.1) + integral(u^2)"
    u = ndtnn.solve({"dim": 1, "delta": 0, "source": source, "boundary": RULES}, tolerance=1e-8)
    v = u(X)
    kernel = np.exp(-((X - X.T) ** 2) / 0.02) / np.sqrt(0.02 * np.pi)
    supplied = 0.5 + WEIGHTS @ (20 / (1 + v**2) - v * (kernel @ (WEIGHTS * v)) + v**2)
    assert u.flux(2) == pytest.approx(u([1.0]) ** 4 - 0.5**4, rel=1e-7)
    assert u.flux(1) + u.flux(2) == pytest.approx(supplied, rel=1e-7)
    assert np.abs(u.residual(INSIDE)).max() < 1e-3
    assert ndtnn.load(u.save(tmp_path)).residual(INSIDE) == pytest.approx(u.residual(INSIDE))


def test_the_papers_residual_has_the_smoothed_data_of_any_time(tmp_path):
    problem = {"dim": 1, "source": "20 * t / (1 + u^2)", "boundary": RULES, "initial": 1}
    u = ndtnn.load(ndtnn.solve(problem | {"time": [1, 2]}, tolerance=1e-6).save(tmp_path))
    assert max(np.abs(u.residual(INSIDE, t)).max() for t in (1.5, 2)) < 1e-2


def test_a_python_function_is_not_stored(tmp_path):
    u = ndtnn.solve({"dim": 1, "delta": 0, "source": lambda u: np.exp(u), "boundary": "dirichlet"})
    assert abs(u.residual([0.4])) < 1e-3
    loaded = ndtnn.load(u.save(tmp_path))
    assert loaded([0.4]) == u([0.4])
    with pytest.raises(ndtnn.InputError, match="source is a Python function of u"):
        loaded.residual([0.4])
