import math

import numpy as np
import pytest
import torch
from dense import points_in, relative
from support import seeded

import ndtnn
from ndtnn.problem.data import PythonFunction
from ndtnn.problem.description import read_case
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.separate import separate


def true_error(fit, datum):
    sites = fit.surrogate.region.sample(3000, seeded(9))
    return relative(fit.surrogate(sites), datum(*sites).numpy())


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("neumann_tensor", "exact"),
        ("dirichlet_tensor", "exact"),
        ("neumann_nontensor", "cross"),
        ("dirichlet_nontensor", "cross"),
    ],
)
def test_source_and_all_faces_meet_the_tolerance(name, method):
    problem = read_case(name, 6)
    (condition,) = problem.conditions
    for datum, region in (
        (problem.source, Region(problem.domain.bounds)),
        (condition.data, *Region.of_faces(condition.faces)),
    ):
        fit = separate(datum, region, 1e-8, seeded())
        assert fit.method == method
        assert true_error(fit, datum) < (3e-8 if method == "cross" else 1e-13)


def test_reported_error_is_the_true_one():
    problem = read_case({"dim": 4, "source": "1 / (1 + sum(x[i]^2))", "boundary": "dirichlet"})
    fit = separate(problem.source, Region(problem.domain.bounds), 1e-3, seeded())
    assert fit.error == pytest.approx(true_error(fit, problem.source), rel=0.3)
    assert fit.error > 1e-6


def test_boundary_data_are_sampled_only_on_the_boundary_and_sparingly():
    def samples_needed(dim):
        seen = []

        def function(x):
            assert ((x == 0) | (x == 1)).any(1).all()
            seen.append(len(x))
            return np.cos(x.mean(1))

        region = Region(
            ((0.0, 1.0),) * dim, tuple(side * i for i in range(1, dim + 1) for side in (-1, 1))
        )
        assert separate(PythonFunction("g", function), region, 1e-8, seeded()).error < 1e-8
        return sum(seen)

    assert samples_needed(32) < 16 * samples_needed(8)


@pytest.mark.parametrize(
    ("source", "integral"),
    [
        ("1 + 1e12 * exp(-((x - 0.31)^2 + (y - 0.72)^2) / 1e-12)", 1 + math.pi),
        ("1 + 1e-8 / (1e-8 + (x - 0.31)^2 + (y - 0.72)^2)^2", 1 + math.pi),
        ("step(x - 0.3) * abs(y - 0.25)", 0.7 * (0.25**2 + 0.75**2) / 2),
        ("1e6 * step(1e-6 - abs(x - 0.4))", 2),
    ],
)
def test_narrow_and_rough_sources_are_resolved(source, integral):
    problem = read_case({"dim": 2, "source": source, "boundary": "dirichlet"})
    surrogate = separate(problem.source, Region(problem.domain.bounds), 1e-5, seeded()).surrogate
    first, second = (axis.panels.weights @ axis.inside for axis in surrogate.axes)
    assert float(
        torch.einsum("a,xar,b,rby->", first, surrogate.cores[0], second, surrogate.cores[1])
    ) == pytest.approx(integral, rel=1e-3)


def test_a_source_that_cannot_be_resolved_is_reported():
    disc = {"dim": 2, "source": "step(0.1 - (x - 0.4)^2 - (y - 0.5)^2)", "boundary": "dirichlet"}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        u = ndtnn.solve(disc, delta=0.2, model="tnn")  # Without a network it takes the grid.
    assert "source is poorly fitted" in str(caught[0].message)
    assert u.metrics["limited_by"] == "data fit"


def test_a_harmonic_exact_solution_has_a_source_of_zero():
    u = ndtnn.solve({"dim": 2, "exact": "log((x + 1)^2 + y^2)", "boundary": "dirichlet"})
    x = points_in([[[0.2, 0.8]] * 2])
    assert u.metrics["source_fit_error"] == 0
    assert relative(u(x), np.log((x[:, 0] + 1) ** 2 + x[:, 1] ** 2)) < 0.02
