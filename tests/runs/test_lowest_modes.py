"""The modes that are returned are the lowest ones, on any faces and in any order of the axes."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import solve_and_listen

from ndtnn.formats.train import train

LAPLACIAN = {"operator": {"laplacian": 1}}


def eigenvalues(problem, **chosen):
    u, heard = solve_and_listen(problem, **chosen)
    assert not heard
    return np.array(u.eigenvalues), u.metrics["error_estimate"]


def lowest_sums(ladders, count):
    sums = np.zeros(1)
    for ladder in ladders:
        sums = np.sort(np.add.outer(sums, ladder), None)[:count]
    return sums


def check_box(sides, exterior, count, **chosen):
    problem = LAPLACIAN | {"domain": [[[0, side] for side in sides]], "exterior": exterior}
    found, estimate = eigenvalues(problem | {"modes": count}, **chosen)
    waves = np.pi * (np.arange(count) + (exterior == 0))
    known = lowest_sums([(waves / side) ** 2 for side in sides], count)
    assert found == pytest.approx(known, rel=max(5 * estimate, 1e-12))


@pytest.mark.parametrize(
    ("sides", "exterior", "count"),
    [
        ([1 + 0.01 * axis for axis in range(12)], 0, 8),
        ([1, 1, 1.3, 1, 1], "insulated", 2),
        ([1, 1.05, 1.1, 1.15, 1.2], "insulated", 5),
        ([1] * 19 + [1.02], 0, 3),
        ([1], 0, 200),
    ],
    ids=["cluster", "long middle axis", "insulated", "twenty axes", "two hundred"],
)
def test_the_modes_of_a_box(sides, exterior, count):
    check_box(sides, exterior, count)


@settings(max_examples=6)
@given(
    st.lists(st.sampled_from([1, 1.001, 1.3, 2]), min_size=2, max_size=6),
    st.sampled_from([0, "insulated"]),
    st.integers(2, 7),
)
def test_the_modes_of_any_box(sides, exterior, count):
    check_box(sides, exterior, count, tolerance=1e-4)


def test_the_order_of_the_axes_does_not_matter_between_neumann_faces():
    def along(*sides, count):
        problem = {"domain": [[[0, side] for side in sides]], "boundary": "neumann"}
        return eigenvalues(problem | {"modes": count})[0]

    line = along(1, count=2)
    assert along(1, 1, 1, count=3) == pytest.approx([0, line[1], line[1]], rel=1e-5)
    assert along(1, 1, 2, count=2) == pytest.approx(along(2, count=2), rel=1e-5)


def test_a_torus_has_the_waves_of_all_its_axes():
    found, _ = eigenvalues({"dim": 3, "periodic": "all", "modes": 4, "delta": 0.02})
    first = -4 / 0.02**2 * np.expm1(-((0.02 * np.pi) ** 2))
    assert found == pytest.approx([0, first, first, first], rel=1e-8)


def test_the_levels_of_double_wells():
    x = np.linspace(-2, 2, 2001)[1:-1]
    waves = np.pi * np.arange(1, 121) / 4
    sines = np.sin(np.outer(x + 2, waves)) * np.sqrt(0.001)
    levels = np.linalg.eigvalsh(np.diag(waves**2) + sines.T * (100 * (x**2 - 1) ** 2) @ sines)
    problem = LAPLACIAN | {"domain": [[[-2, 2]] * 3], "exterior": 0, "modes": 9}
    found, estimate = eigenvalues(problem | {"reaction": "100*sum((x[i]^2 - 1)^2)"})
    known = sorted(map(sum, product(levels[:4], repeat=3)))[:9]
    assert found == pytest.approx(known, rel=5 * estimate)


@pytest.mark.parametrize("seconds", [1e-3, 0.05, None])
def test_a_narrow_well_in_a_long_interval(ticking_clock, seconds):
    problem = LAPLACIAN | {"domain": [[[-3000, 3000]]], "exterior": 0, "reaction": "x^2"}
    u, heard = solve_and_listen(problem, modes=1, max_seconds=seconds)
    assert u.metrics["tolerance_met"] or (seconds and "max_seconds" in heard)
    assert heard or u.eigenvalues == pytest.approx([1], rel=5 * u.metrics["error_estimate"])


@pytest.mark.parametrize("seconds", [0.01, None])
def test_a_high_fractional_mode_is_right_or_is_not_claimed(ticking_clock, seconds):
    """The fortieth eigenvalue is that of a Galerkin solve in weighted Jacobi polynomials."""
    ticking_clock.slowness = 3
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": 0.25}, "exterior": 0, "modes": 40}
    u, heard = solve_and_listen(problem, max_seconds=seconds)
    if seconds:
        assert not u.metrics["tolerance_met"]
        assert "max_seconds" in heard
    else:
        assert u.eigenvalues[-1] == pytest.approx(7.8894198, rel=1e-7)


def test_the_first_mesh_holds_the_modes_of_a_fractional_well():
    """On the whole line, the eigenvalues are the zeros of Ai′(−x) and Ai(−x) in turn."""
    problem = {"domain": [[[-20, 20]]], "operator": {"fractional": 0.5}, "exterior": 0}
    u, heard = solve_and_listen(problem | {"reaction": "x^2", "modes": 3})
    assert not heard
    assert u.eigenvalues == pytest.approx([1.01879297, 2.33810741, 3.24819758], rel=2e-7)
    assert u.metrics["steps"] == 1
    assert u.metrics["width"] < 230


def test_memory_limits_only_the_product_of_a_cores_ranks(monkeypatch):
    """Twenty modes in a cube need a rank above 14 beside an end's core, and far less elsewhere."""
    monkeypatch.setattr(train, "affordable_ranks", lambda *_: 12**2)
    check_box([1, 1, 1], 0, 20, tolerance=1e-3)


def test_the_estimate_is_for_the_worst_mode_between_layers():
    problem = {"dim": 1, "delta": 0.0918, "boundary": "dirichlet", "modes": 8}
    u, close = (solve_and_listen(problem, tolerance=own)[0] for own in (1e-5, 1e-9))
    x = (np.arange(2000)[:, None] + 0.5) / 2000
    error = np.sqrt(np.mean((abs(u.mode(8)(x)) - abs(close.mode(8)(x))) ** 2))
    assert error / 3 < u.metrics["error_estimate"] < 3 * error
