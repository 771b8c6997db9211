"""Time and modes for singular operators on solid unions, where a block is a sum of trains."""

import copy
from itertools import product

import numpy as np
import pytest
import torch
from dense import points_in, relative
from hypothesis import given
from hypothesis import strategies as st
from support import CPU, prepared, seeded

import ndtnn
from ndtnn.equations.cells import constant_on_cells
from ndtnn.formats.train.partition import Partition
from ndtnn.formats.train.train_space import SummandAxis
from ndtnn.solvers.eigen import Eigenpairs

HEAT = {"operator": {"laplacian": 1}, "exterior": 0}
SUM = {"model": {"max_rank": 100}}  # In dimension 3, a Tucker tensor would serve otherwise.
L_EIGENVALUES = [9.6397238440, 15.1972519265]  # The known values for three unit squares.


def prism(dim):
    return [box + [[0, 1]] * (dim - 2) for box in ([[0, 2], [0, 1]], [[0, 1], [1, 2]])]


@pytest.mark.parametrize("dim", [3, 4])
def test_a_prism_adds_its_axes_to_the_eigenvalues_of_the_l(dim):
    u = ndtnn.solve(HEAT | {"domain": prism(dim), "modes": 2}, tolerance=3e-3)
    excess = u.eigenvalues / (np.array(L_EIGENVALUES) + (dim - 2) * np.pi**2) - 1
    assert (excess > -1e-9).all()
    assert excess.max() < u.metrics["error_estimate"] < 3e-3


def test_boxes_apart_have_their_own_modes():
    domain = [[[0, 1]] * 5, [[2, 3.2], *[[0, 1]] * 4]]
    u = ndtnn.solve(HEAT | {"domain": domain, "modes": 3}, tolerance=1e-5)
    assert u.eigenvalues / np.pi**2 == pytest.approx([4 + 1 / 1.44, 5, 4 + 4 / 1.44], rel=1e-6)


def test_heat_in_a_prism_is_that_in_the_l_times_that_in_an_interval():
    problem = HEAT | {"time": 0.1}
    flat = ndtnn.solve(problem | {"domain": prism(2), "initial": 1}, tolerance=1e-3)
    u = ndtnn.solve(problem | {"domain": prism(3), "initial": "sin(pi*z)"}, tolerance=2e-2, **SUM)
    x = points_in(prism(3))
    for t in (0.002, 0.03, 0.1):
        known = flat(x[:, :2], t=t) * np.sin(np.pi * x[:, 2]) * np.exp(-(np.pi**2) * t)
        assert relative(u(x, t=t), known) < 3 * u.metrics["error_estimate"] < 0.06


def test_a_long_run_with_jumps_and_a_potential_ends_at_the_steady_solution():
    parts = [{"fractional": 0.3}, {"laplacian": 0.1}]
    problem = {"domain": prism(3), "operator": parts, "exterior": 2, "reaction": "x*z + y"}
    steady = ndtnn.solve(problem | {"source": 1}, tolerance=1e-3)
    u = ndtnn.solve(problem | {"source": 1, "initial": 2, "time": 50})
    x = points_in(prism(3))
    assert relative(u(x), steady(x)) < 2e-3


def test_a_search_restored_after_any_pass_ends_on_the_same_bits():
    plan, _ = prepared(HEAT | {"domain": prism(3), "modes": 1}, **SUM)
    given = (
        plan.equation,
        plan.new_format,
        constant_on_cells(plan.equation.cells, CPU),
        1,
        1e-3,
        seeded(),
    )
    whole, states = Eigenpairs(*given), []
    for _ in range(3):
        whole.step()
        states.append(copy.deepcopy(whole.state()))
    for state in states[:-1]:
        resumed = Eigenpairs(*given)
        resumed.restore(state)
        while resumed.steps < whole.steps:
            resumed.step()
        assert resumed.values == whole.values


@given(st.lists(st.lists(st.integers(1, 3), min_size=2, max_size=2), min_size=1, max_size=4))
def test_the_joined_cores_are_those_of_the_sum(ranks):
    random, size = seeded(), 5
    embeddings = [torch.linalg.qr(random.normal(size, 3)).Q for _ in ranks]
    axes = [SummandAxis(None, None, it) for it in embeddings]
    trains = [[random.normal(a, 3, b) for a, b in [(1, r), (r, s), (s, 1)]] for r, s in ranks]
    first, second = zip(*ranks, strict=True)
    partitions = [Partition(axes, *it) for it in [((), first), (first, second), (second, ())]]
    joined = [it.together(cores) for it, *cores in zip(partitions, *trains, strict=True)]

    def dense(cores):
        return torch.einsum("aib,bjc,ckd->ijk", *cores)

    pairs = zip(embeddings, trains, strict=True)
    assert torch.allclose(dense(joined), sum(dense([e @ it for it in own]) for e, own in pairs))
    assert all(map(torch.allclose, partitions[1].apart(joined[1]), [it[1] for it in trains]))


@pytest.mark.filterwarnings("ignore:at the centre")
def test_the_resonant_mode_has_its_size_though_no_patch_feels_it():
    """Just below the known lowest eigenvalue, u is (∫φ) φ / gap for its mode φ."""
    gap, line = 0.05, np.arange(0.02, 2, 0.04)
    problem = {"domain": prism(4), "source": 1, "reaction": gap - L_EIGENVALUES[0] - 2 * np.pi**2}
    u = ndtnn.solve(HEAT | problem, tolerance=1e-2)
    across = np.arange(0.025, 1, 0.05), [0.5]  # The last axis's sine peaks at 4/π there.
    points = [p for p in product(line, line, *across) if min(p[:2]) < 1]
    values = u(points)
    assert u.metrics["error_estimate"] < 1e-2
    assert gap * np.square(values).sum() / values.sum() == pytest.approx(4 / np.pi, rel=1e-2)
