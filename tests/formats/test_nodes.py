"""The nodes of full tensors, against the linear right-hand side and against closed forms."""

import math

import pytest
import torch
from support import prepared, seeded

from ndtnn.clock import NEVER
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.systems.linear import LinearSystem

ELL = [[[1, 5], [0, 1]], [[1, 3], [1, 2]]]
MODELS = {"cells": {"delta": 0.1, "conductivity": 3}, "masked": {"operator": {"laplacian": 3}}}


def space(problem, name):
    """The format of a problem, on its first mesh, and its pencil."""
    plan, b = prepared(problem, tolerance=1e-7)
    unknown = FormatChoice(name).build(plan.equation, b, 1e-3, 1, seeded())
    unknown.mesh = unknown._first_mesh(LinearSystem(b, 1.0, is_final=True), NEVER)
    return unknown, unknown._pencil(tuple(unknown.mesh), True)


@pytest.mark.parametrize("name", MODELS)
def test_values_at_the_nodes_give_the_load_of_a_linear_datum(name):
    def problem(factor):
        source = f"{factor} * exp(y) * (x < 2.3) + {factor} * 100 * exp(-1e4 * (x - 4)^2)"
        rules = [{"where": "x = 1", "dirichlet": 0}, {"neumann": f"{factor} * cos(x + y)"}]
        return {"domain": ELL, "source": source, "boundary": rules, **MODELS[name]}

    (unknown, pencil), b = space(problem("u"), name), prepared(problem(1), tolerance=1e-7)[1]
    inside, faces = pencil.nodes(None), pencil.nodes(1)
    x, y = inside.points().T
    load = inside.load((y.exp() * (x < 2.3) + 100 * (-1e4 * (x - 4) ** 2).exp())[None])
    load += faces.load(faces.points().sum(1).cos()[None])
    expected = b.scale * unknown._tested(b, tuple(unknown.mesh))
    assert (load - expected).norm() < 1e-7 * expected.norm()
    assert float(inside.integral(x[None])) == pytest.approx(16)
    assert float(faces.integral(faces.points()[None, :, 0] * 0 + 1)) == pytest.approx(10)

    unknown.block = seeded().normal(1, pencil.size)
    u = unknown.function(torch.ones(1, dtype=torch.float64))
    expected = u(unknown.equation.domain.to_unit(inside.points()))
    assert torch.allclose(inside.values(unknown.block)[0], expected)
    assert torch.allclose(faces.values(unknown.block)[0], faces.values_of(u))


@pytest.mark.parametrize("name", MODELS)
def test_smoothing_wraps_and_is_exact_at_any_width(name):
    rules = [{"where": "y = 0", "dirichlet": 0}, {"neumann": "smooth(u, 1)"}]
    problem = {"domain": [[[0, 2 * math.pi], [0, 1]]], "periodic": ["x"], "boundary": rules}
    pencil = space(problem | {"source": "u * cos(x)"} | MODELS[name], name)[1]
    inside = pencil.nodes(None)
    for width in (1e-5, 0.2, 3):
        for target in (inside, pencil.nodes(1)):
            x, y = target.points().T
            mass = ((y / width / 2**0.5).erf() - ((y - 1) / width / 2**0.5).erf()) / 2
            found = inside.smoothed(inside.points()[None, :, 0].cos(), width, target)
            assert (found - x.cos() * math.exp(-(width**2) / 2) * mass).abs().max() < 1e-7
