"""Modes, against closed forms and the dense equation's eigenvalues."""

from itertools import product

import numpy as np
import pytest
from dense import gauss, points_in, relative
from dense_materials import Material, Rule, constant
from hypothesis import given, settings
from hypothesis import strategies as st
from support import solve_and_listen

import ndtnn

pytestmark = pytest.mark.filterwarnings("error::ndtnn.AccuracyWarning")

HELD = {"operator": {"laplacian": 1}, "exterior": 0}
L_SHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]


@settings(max_examples=5)
@given(st.lists(st.floats(0.5, 3), min_size=1, max_size=3), st.integers(1, 8))
def test_a_box_has_the_laplacians_eigenvalues(sides, count):
    u = ndtnn.solve(HELD | {"domain": [[[0, it] for it in sides]]}, modes=count, tolerance=1e-5)
    waves = np.array([*product(range(1, 9), repeat=len(sides))]) * np.pi / sides
    assert u.eigenvalues == pytest.approx(np.sort((waves**2).sum(1))[:count], rel=1e-6)
    x = points_in(u.boxes)
    first = (np.sqrt(2 / np.array(sides)) * np.sin(np.pi * x / sides)).prod(1)
    assert u(x) == pytest.approx(first, abs=1e-4)


def test_an_eigenvalue_that_repeats_is_found_each_time():
    u = ndtnn.solve(HELD | {"dim": 6}, modes=7)
    assert u.eigenvalues == pytest.approx(np.pi**2 * np.array([6] + [9] * 6), rel=1e-6)
    x = points_in(u.boxes, 400)
    known = np.sin(np.pi * x).prod(1)[:, None] * 16 * np.cos(np.pi * x)
    found = np.stack([u.mode(k)(x) for k in range(2, 8)], 1)
    rotation = np.linalg.lstsq(known, found, rcond=None)[0]
    assert rotation.T @ rotation == pytest.approx(np.eye(6), abs=1e-4)


def test_the_cauchy_process_on_an_interval():
    """From Kulczycki, Kwaśnicki, Małecki and Stós (2010).

    `modes(0.5, 100)` of scripts/audits/references/jacobi.py gives the same eleven digits.
    """
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": 0.5}, "exterior": 0}
    assert ndtnn.solve(problem, modes=1).eigenvalues == pytest.approx([1.1577738837], rel=1e-7)


def test_a_union_of_materials_against_the_dense_equation(tmp_path):
    rules = [{"where": "x = 1", "robin": 3, "ambient": 0}, {"neumann": 0}]
    problem = {"domain": L_SHAPE, "conductivity": "1 + x", "boundary": rules, "modes": 3}
    ndtnn.solve(problem, delta=0.25).save(tmp_path)
    u, rule = ndtnn.load(tmp_path), Rule("robin", [[[1, 1], [0, 0.5]]], constant(0), constant(3))
    dense = Material(L_SHAPE, 0.25, [rule], conductivity=lambda p: 1 + p[:, 0])
    diagonal, links, _, mass = dense.rows(dense.nodes)
    roots = np.sqrt(dense.weights * mass)
    values, vectors = np.linalg.eigh(
        roots[:, None] * (np.diag(diagonal) - links) / mass[:, None] / roots
    )
    assert u.eigenvalues == pytest.approx(values[:3], rel=1e-6)
    for k, vector in enumerate(vectors.T[:3] / roots, 1):
        found = u.mode(k)(dense.nodes)
        known = vector * np.sign(vector @ found) / np.sqrt(dense.weights @ vector**2)
        assert (
            np.sqrt(dense.weights @ (found - known) ** 2) < 3 * u.metrics["error_estimate"] < 3e-5
        )
    assert u.integral() > 0
    assert u.metrics["eigenvalue_3"] == u.eigenvalues[2]


def test_each_insulated_island_has_a_mode_that_never_decays():
    problem = {"domain": [[[0, 1]], [[3, 4]]], "boundary": "neumann", "modes": 3}
    u = ndtnn.solve(problem, tolerance=1e-5)
    assert u.eigenvalues == pytest.approx([0, 0, np.pi**2], rel=0.1, abs=1e-8)


def test_modes_past_the_rate_of_jumps_do_not_exist():
    problem = {"dim": 1, "operator": {"gaussian": 0.3}, "exterior": 0}
    with pytest.raises(ndtnn.InputError, match=r"only 6 mode.*continuous; use modes=6"):
        ndtnn.solve(problem, modes=8, tolerance=1e-3)
    x, weights = gauss([[0, 1]], 40)
    jumps = np.exp(-((x - x.T) ** 2) / 0.18) / np.sqrt(0.18 * np.pi) * weights
    known = np.sort(1 - np.linalg.eigvals(jumps).real)[:6]
    assert ndtnn.solve(problem, modes=6, tolerance=1e-4).eigenvalues == pytest.approx(known)


def test_far_too_many_modes_are_refused_too():
    with pytest.raises(ndtnn.InputError, match="only 6 mode"):
        ndtnn.solve({"dim": 1, "boundary": "dirichlet", "delta": 0.2}, modes=40)


def test_a_limit_on_the_time_does_not_pass_off_the_continuum_as_modes(ticking_clock):
    problem = {"dim": 1, "operator": {"gaussian": 0.3}, "exterior": 0, "modes": 8}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        u = ndtnn.solve(problem, max_seconds=1e-3, tolerance=1e-12)
    assert "only 6 mode(s)" in str(caught[-1].message)
    assert not u.metrics["tolerance_met"]


@pytest.mark.parametrize("boxes", [1, 2])
def test_modes_that_are_starved_of_rank_blame_it_and_know_their_error(boxes):
    domain = [[[0, 1], [0, 1], [0, 1]], [[1, 2], [0, 0.5], [0, 1]]][:boxes]
    problem = {"domain": domain, "operator": {"laplacian": 1}, "exterior": 0, "modes": 2}
    problem |= {"reaction": "100*(x - y*z)^2"}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        u = ndtnn.solve(problem, model={"name": "tensor_train", "max_rank": 2})
    assert "held back by rank; raise model.max_rank" in str(caught[0].message)
    known, x = ndtnn.solve(problem, tolerance=3e-3), points_in(domain)
    error = max(relative(abs(u.mode(k)(x)), abs(known.mode(k)(x))) for k in (1, 2))
    assert error / 3 < u.metrics["error_estimate"] < 10 * error


def test_modes_that_run_out_of_steps_do_not_blame_the_clock():
    _, heard = solve_and_listen("fractional_modes", dim=2, optimizer={"max_steps": 1})
    assert "held back by steps" in heard
    assert "max_seconds" not in heard
