"""Kernels with a horizon on a line, against closed forms and a dense midpoint rule."""

import numpy as np
import pytest

import ndtnn
from ndtnn.equations.jumps.horizons import horizon_of
from ndtnn.problem.operators import Radial, _profile

X = np.linspace(0.003, 0.997, 41)


def box_kernel(horizon):
    return {"kernel": f"3 / {horizon}^3 * (r < {horizon})"}


def box_symbol(horizon, wave):
    return 6 / horizon**2 * (1 - np.sinc(wave * horizon / np.pi))


def dense(cells, horizon, *, insulated, keep=lambda x: x > 0):
    """Galerkin's matrix for constants on even cells, whose ends include the horizon."""
    x, reach = (np.arange(cells) + 0.5) / cells, round(horizon * cells)
    steps = np.abs(np.subtract.outer(*[np.flatnonzero(keep(x))] * 2))
    jumps = 3 / horizon**3 / cells * np.clip(reach + 0.5 - steps, 0, 1)
    return x[keep(x)], np.diag(jumps.sum(1) if insulated else 0 * jumps[0] + 6 / horizon**2) - jumps


@pytest.mark.parametrize(
    ("kernel", "breaks", "rate"),
    [
        ("(r < 0.15)", [0.15], 0.3),
        ("max(1 - r / 0.1, 0)", [0.1], 0.1),
        ("(r < 0.1) + 3 * (r > 0.05) * (r < 0.07)", [0.05, 0.07, 0.1], 0.32),
        ("sqrt(max(1 - r^2, 0))", None, np.pi / 2),
    ],
)
def test_a_kernel_is_cut_where_it_breaks(kernel, breaks, rate):
    horizon = horizon_of(Radial(1.0, _profile(kernel, 1, "kernel")), 1, 1.0)
    assert horizon.rate_on_a_line == pytest.approx(rate, rel=1e-10)
    assert breaks is None or horizon.breaks == pytest.approx(breaks, rel=1e-10)


def test_a_tail_that_underflows_is_no_horizon():
    assert horizon_of(Radial(1.0, _profile("exp(-r^2)", 1, "kernel")), 1, 1.0) is None


@pytest.mark.parametrize("horizon", [1e-3, 0.2, 1.7])
@pytest.mark.parametrize("outside", [{"exterior": "cos(2*pi*x + 1)"}, {"periodic": "all"}])
def test_a_wave_is_multiplied_by_the_symbol(horizon, outside):
    source = f"{box_symbol(horizon, 2 * np.pi) + 1} * cos(2*pi*x + 1)"
    problem = {"dim": 1, "operator": box_kernel(horizon), "reaction": 1, "source": source}
    u = ndtnn.solve(problem | outside, tolerance=1e-7)
    assert u(X) == pytest.approx(np.cos(2 * np.pi * X + 1), abs=1e-6)


def test_the_kinks_behind_the_ends_are_resolved_and_stored(tmp_path):
    problem = {"dim": 1, "operator": box_kernel(0.15), "exterior": 0, "source": "1 + 3*x"}
    u = ndtnn.load(ndtnn.solve(problem, tolerance=1e-8).save(tmp_path))
    (_, coarse), (x, fine) = (dense(cells, 0.15, insulated=False) for cells in (300, 900))
    coarse, fine = np.linalg.solve(coarse, 1 + 3 * x[1::3]), np.linalg.solve(fine, 1 + 3 * x)
    assert u(x[1::3]) == pytest.approx((9 * fine[1::3] - coarse) / 8, abs=2e-8)
    assert np.abs(u.residual(X)).max() < 1e-7 * 6 / 0.15**2  # Beside the rate of jumps.


@pytest.mark.parametrize(("gap", "zeros"), [(0.05, 1), (0.11, 2)])
def test_no_jump_crosses_a_gap_that_is_wider_than_the_horizon(gap, zeros):
    rooms = {"domain": [[[0, 0.4]], [[0.4 + gap, 1]]], "exterior": "insulated", "modes": 3}
    u = ndtnn.solve(rooms | {"operator": box_kernel(0.1)}, tolerance=1e-6)
    _, matrix = dense(600, 0.1, insulated=True, keep=lambda x: (x < 0.4) | (x > 0.4 + gap))
    assert u.eigenvalues == pytest.approx(np.linalg.eigvalsh(matrix)[:3], rel=1e-3, abs=1e-9)
    assert (u.eigenvalues == 0).sum() == zeros


def test_a_wave_travels_and_decays_beside_a_laplacian_and_a_drift():
    operator = [box_kernel(0.3), {"laplacian": 0.5}, {"advection": 2}]
    problem = {"dim": 1, "periodic": "all", "initial": "sin(2*pi*x)", "time": 0.02}
    u, rate = ndtnn.solve(problem | {"operator": operator}), box_symbol(0.3, 2 * np.pi)
    expected = np.exp(-0.02 * (rate + 2 * np.pi**2)) * np.sin(2 * np.pi * (X - 0.04))
    assert u(X) == pytest.approx(expected, abs=1e-5)
