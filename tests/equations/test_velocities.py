"""Reading a drift, and its TT operator."""

import numpy as np
import pytest
import torch

from ndtnn.equations.pointwise import Residual
from ndtnn.errors import InputError
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings, read_settings
from ndtnn.problem.description import read_case
from ndtnn.runs.loads import DataSeparator
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.separated import Separated
from ndtnn.tensors.tt_operator import bond_ranks


def chain(x):
    return -x + 0.4 * np.pad(x[:, 1:], ((0, 0), (0, 1)))


def far_apart(x):
    return np.stack([np.sin(x[:, 0] + x[:, 3]), 2 + 0 * x[:, 0], 0 * x[:, 0], x[:, 0] * x[:, 2]], 1)


def problem_with(dim, **part):
    return {"dim": dim, "domain": [-1, 2], "operator": [{"laplacian": 1}, part], "exterior": 0}


@pytest.mark.parametrize(
    ("dim", "kind", "written", "velocity", "divergence", "most_rank"),
    [
        (12, "transport", "-x[i] + 0.4 * (i < d) * x[i+1]", chain, -12, 4),
        (3, "advection", chain, chain, 0, 4),
        (8, "transport", "sum(x[i]) - x[i]", lambda x: x.sum(1)[:, None] - x, 0, 5),
        (4, "advection", ["sin(x1 + x4)", 2, 0, "x1 * x3"], far_apart, 0, 5),
    ],
)
def test_the_operator_is_right_and_compact(dim, kind, written, velocity, divergence, most_rank):
    plan = plan_for(read_case(problem_with(dim, **{kind: written})), read_settings({}, Settings))
    separator = DataSeparator(plan)
    equation = plan.with_loads([*map(separator.load, separator.parts())]).equation
    assert max(max(bond_ranks(blocks)) for blocks in equation.operator) <= most_rank

    panels, slopes = (
        Panels(torch.tensor([0.0, 1.0], dtype=torch.float64)),
        np.linspace(-0.5, 0.4, dim),
    )
    u = Piecewise(
        [Separated.product([panels] * dim, [(3 * k * panels.nodes).exp() for k in slopes])]
    )
    points = torch.tensor(np.random.default_rng(0).random((20, dim)))
    quotients = Residual(equation, u.times(0))(u, points) / u(points)
    expected = velocity(3 * points.numpy() - 1) @ slopes + divergence - slopes @ slopes
    assert quotients.numpy() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ([1, 2, 3], "length 3, but the domain has dimension 2"),
        ("t * x[i]", "'t' may stand only in"),
        (lambda x, t: x, r"must take \(x\)"),
        ("-x", "along all 2 axes; give a list"),
        ([1, [2]], "component 2: expected a number"),
        (lambda x: x[:, 0], "one column for each axis"),
        ([0, "log(y)"], r"component 2\) is not finite at x2 ="),
    ],
)
def test_a_bad_velocity_is_refused(written, message):
    with pytest.raises(InputError, match=message):
        plan_for(read_case(problem_with(2, transport=written)), read_settings({}, Settings))
