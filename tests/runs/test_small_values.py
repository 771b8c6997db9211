"""Probes whose values are far below the solution's size, against closed forms."""

import math

import numpy as np
import pytest
from support import solve_and_listen

LINE = {"dim": 1, "operator": {"laplacian": 1}}


def errors_of(u):
    return np.array([u.metrics[f"probe_{k + 1}_error"] for k in range(len(u.probes))])


@pytest.mark.parametrize(("order", "gap"), [(0.7, 1e-7)])
def test_a_probe_beside_a_fractional_wall_has_its_own_error(order, gap):
    """On (−1, 1) with the source 1, u = (1 − x²)^α / Γ(2α + 1)."""
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": order}, "exterior": 0, "source": 1}
    u, _ = solve_and_listen(problem, probes=[[1 - gap]], tolerance=1e-2)
    known = (gap * (2 - gap)) ** order / math.gamma(2 * order + 1)
    assert abs(u.probes[0] / known - 1) < 5 * u.metrics["probe_1_error"] < 0.5
    assert "probe_1_scale" not in u.metrics


def test_a_probe_in_a_tail_is_right_or_says_that_it_is_not():
    """u = cosh(100 (x − ½)) / cosh(50), which float64 loses in the middle."""
    x = np.array([0.1, 0.5])
    problem = LINE | {"exterior": 1, "reaction": 1e4}
    u, heard = solve_and_listen(problem, probes=x[:, None].tolist(), tolerance=1e-4)
    assert u.probes[0] == pytest.approx(np.cosh(40) / np.cosh(50), rel=1e-4)
    assert errors_of(u)[1] > 0.1
    assert "probe 2 missed" in heard


def test_a_probe_on_a_zero_names_its_scale_and_one_beside_it_keeps_its_own():
    x = np.array([0.5, 0, 0.5001])
    problem = LINE | {"exterior": 0, "source": "4*pi^2*sin(2*pi*x)"}
    u, heard = solve_and_listen(problem, probes=x[:, None].tolist(), tolerance=1e-5)
    assert not heard
    assert u.probes == pytest.approx(np.sin(2 * np.pi * x), rel=1e-5, abs=1e-9)
    assert [f"probe_{k}_scale" in u.metrics for k in (1, 2, 3)] == [True, True, False]
