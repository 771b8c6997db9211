"""The steady solver, in two formats."""

import io
from functools import partial

import numpy as np
import pytest
import torch
from dense import mixed_case, points_in, relative
from support import prepared, seeded

from ndtnn.formats.catalogue import FormatChoice
from ndtnn.solvers.steady import SteadySolver

TRAIN, CELLS = (partial(SteadySolver, FormatChoice(name)) for name in ("train", "cells"))
WAVY_LSHAPE = mixed_case("lshape")[0] | {"source": "1e4 * sin(120*x)"}


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@pytest.mark.parametrize("kind", [TRAIN, CELLS], ids=["train", "cells"])
def test_a_solver_knows_its_distance_from_a_dense_solve(kind):
    problem, dense = mixed_case("lshape")
    plan, b = prepared(problem, delta=dense.delta, model="tensor_train", tolerance=1e-9)
    x = points_in(dense.boxes, 2000)
    solver, expected = kind(plan.equation, b, 1e-3, seeded()), dense.solve()(x)
    for tolerance in (1e-3, 1e-5, 1e-7):
        solver.reach(tolerance)
        error = relative(solver.function()(torch.from_numpy(x)), expected)
        assert solver.error <= tolerance
        assert 1 / 3 < solver.error / error < 3


@pytest.mark.parametrize(
    ("kind", "problem", "settings"),
    [
        (TRAIN, "dirichlet_nontensor", {"dim": 4, "delta": 0.2}),
        (TRAIN, WAVY_LSHAPE, {"delta": 0.015}),
        (CELLS, WAVY_LSHAPE, {"delta": 0.015}),
    ],
    ids=["a train whose ranks grow", "a train whose elements grow", "cells"],
)
def test_a_solver_restored_after_any_step_ends_on_the_same_bits(kind, problem, settings):
    plan, b = prepared(problem, model="tensor_train", tolerance=1e-5, **settings)
    x = torch.from_numpy(points_in(plan.equation.domain.unit_boxes))
    whole, states = kind(plan.equation, b, 1e-5, seeded()), []
    while whole.error > whole.aim:
        whole.step()
        states.append(through_a_file(whole.state()))
        assert not whole.limit
    assert len(states) > 1
    assert problem is not WAVY_LSHAPE or states[0]["format"]["mesh"] != states[-1]["format"]["mesh"]

    for state in states:
        resumed = kind(plan.equation, b, 1e-5, seeded())
        resumed.restore(state)
        resumed.reach(1e-5)
        assert (resumed.steps, resumed.error) == (whole.steps, whole.error)
        assert np.array_equal(resumed.function()(x), whole.function()(x))


@pytest.mark.parametrize("dim", [1, 3])
def test_a_train_keeps_no_tensor_of_inference_mode(dim):
    plan, b = prepared("neumann_nontensor", dim=dim, model="tensor_train", tolerance=1e-3)
    solver = TRAIN(plan.equation, b, 1e-3, seeded())
    for _ in range(2):
        solver.step()
        (part,) = solver.function().parts
        assert not any(map(torch.is_inference, [*solver.format.cores, *part.cores, *part.bases]))
