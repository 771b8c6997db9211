from itertools import pairwise

import pytest
import torch
from dense import SHAPES, mixed_case
from hypothesis import given
from hypothesis import strategies as st
from support import prepared, seeded

from ndtnn.formats.train.enrichment import with_rank
from ndtnn.formats.train.local_operator import LocalOperator
from ndtnn.formats.train.preconditioners import BandedCholesky, FastDiagonal
from ndtnn.formats.train.sweeper import LocalSolve, Sweeper
from ndtnn.linalg.conjugate_gradients import conjugate_gradients
from ndtnn.spaces.projection import ProjectedEquation
from ndtnn.spaces.space import Space
from ndtnn.tensors.algebra import distance, norm

MODELS = ["tnn", "tensor_train"]


@torch.no_grad()
def started(problem, model, **settings):
    plan, b = prepared(
        problem,
        delta=0.2,
        model={"name": model, "rank": 3, "width": 8, "features": "sine"},
        **settings,
    )
    network = plan.network(3, plan.features.mesh(6), seeded())
    axes = plan.features.axis_functions(network.features)
    space = Space.spanned_by(axes, plan.equation, plan.equation.operator, b.whole)
    start = space.project(network.function([axis.panels for axis in axes]))
    return plan, b, network, Sweeper(space, with_rank(space, start, 3, seeded()))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", SHAPES)
def test_autograd_gradient_vanishes_for_the_output_layer_just_solved(shape, model):
    plan, b, network, sweeper = started(mixed_case(shape)[0], model)

    def gradients():
        network.set_cores(sweeper.space.output_layers(sweeper.cores))
        features = plan.features.axis_functions(network.features)
        energy = ProjectedEquation.project(plan.equation.operator, b.whole, features).energy(
            network.cores()
        )
        return torch.autograd.grad(energy, network.output)[0].flatten(1).norm(dim=1)

    before = gradients()
    sweeper.solve(0, LocalSolve())
    after = gradients()
    assert after[0] < 1e-6 * before[0]  # Nearly dependent sines cancel eight digits.
    assert after[1] > 1e-3 * before[1]


@pytest.mark.parametrize("model", MODELS)
def test_sweeps_lower_the_energy_that_they_report(model):
    *_, sweeper = started("dirichlet_nontensor", model, dim=4)
    energies = []
    for _ in range(5):
        sweeper.sweep(LocalSolve(1e-4, relaxation=1.5, reduction=0.1))
        energies.append(sweeper.energy())
    assert all(later < earlier for earlier, later in pairwise(energies))
    assert energies[-1] == pytest.approx(float(sweeper.space.projected.energy(sweeper.cores)))


@pytest.mark.parametrize("model", MODELS)
def test_more_rank_leaves_the_function_as_it_is(model):
    *_, sweeper = started("neumann_tensor", model, dim=4)
    u = sweeper.space.function(sweeper.cores)
    wider = sweeper.space.function(with_rank(sweeper.space, sweeper.cores, 7, seeded()))
    assert wider.rank == 7
    assert distance(u, wider) < 1e-12 * norm(u)


@given(st.integers(0, 99), st.integers(1, 4), st.integers(1, 4))
def test_local_solve_agrees_with_a_dense_one(seed, left, right):
    random = seeded(seed)
    roots = [random.normal(3, size, size + 3) for size in (left, 5, right)]
    operator, load = (
        LocalOperator(*(root @ root.mT for root in roots)),
        random.normal(left, 5, right),
    )
    matrix = torch.einsum("eab,ecd,efg->acfbdg", *operator).reshape(load.numel(), -1)
    precondition = FastDiagonal(operator, [slice(0, 2), slice(2, 5)], load, None)
    solution = conjugate_gradients(operator, precondition, load, 1e-13, 500).solution
    torch.testing.assert_close(solution.flatten(), torch.linalg.solve(matrix, load.flatten()))


def banded_system(stiffness, shift, seed):
    """A TNN's local system whose middle is in its modes, and the same as a dense matrix."""
    random, size = seeded(seed), len(stiffness)
    root = random.normal(2, 4, 7)
    middle = torch.stack([torch.ones_like(stiffness).diag(), stiffness.diag()])
    operator = LocalOperator(stiffness.new_ones(2, 1, 1), middle, root @ root.mT)
    matrix = sum(map(torch.kron, middle, operator.right))
    if shift is not None:
        matrix += shift.repeat_interleave(4).diag()
    return operator, matrix, random.normal(1, size, 4)


BANDS = [slice(0, 1), slice(1, 4), slice(4, 6)]


@given(st.integers(0, 99), st.booleans())
def test_banded_modes_invert_the_system_where_each_band_has_one_stiffness(seed, damped):
    stiffness = torch.tensor([1e-3, 1, 1, 1, 50, 50], dtype=torch.float64)
    shift = 0.3 * stiffness if damped else None
    operator, matrix, load = banded_system(stiffness, shift, seed)
    solution = BandedCholesky(operator, BANDS, shift)(load)
    torch.testing.assert_close(solution, torch.linalg.solve(matrix, load.flatten()).view(1, 6, 4))


@given(st.integers(0, 99))
def test_bands_within_a_factor_two_invert_the_system_within_a_factor_two(seed):
    stiffness = torch.tensor([1e-3, 1, 1.3, 2, 50, 100], dtype=torch.float64)
    operator, matrix, _ = banded_system(stiffness, None, seed)
    precondition = BandedCholesky(operator, BANDS, None)
    product = torch.stack([precondition(row.view(1, 6, 4)).flatten() for row in matrix])
    spectrum = torch.linalg.eigvals(product).real
    assert 1 / 2 < spectrum.min() < spectrum.max() < 2
