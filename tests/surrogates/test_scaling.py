"""The cost of the data, counted in calls, which no other job on the machine changes."""

import cProfile

import pytest
import torch
from support import seeded

from ndtnn.problem.description import read_case
from ndtnn.problem.formula.products import expand
from ndtnn.surrogates.half_sweep import HalfSweep
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.separate import separate


def all_fits(problem, dim=None):
    problem = read_case(problem, dim)
    parts = [(problem.source, Region(box)) for box in problem.domain.boxes]
    parts += [(c.data, region) for c in problem.conditions for region in Region.of_faces(c.faces)]
    return [separate(datum, region, 1e-7, seeded()) for datum, region in parts]


def calls(*arguments):
    expand.cache_clear()
    with cProfile.Profile() as profile:
        all_fits(*arguments)
    return sum(entry.callcount for entry in profile.getstats())


@pytest.mark.parametrize("name", ["neumann_nontensor", "dirichlet_tensor"])
def test_the_cost_is_linear_in_the_dimension(name):
    assert calls(name, 100) < 6 * calls(name, 25)


@pytest.mark.parametrize(
    ("odd_term", "sampled_too"), [("0", set()), ("exp(-1e4 * (x21 - 0.3)^2)", {19, 20, 21})]
)
def test_few_of_the_axes_that_enter_a_formula_alike_are_sampled(monkeypatch, odd_term, sampled_too):
    sampled, axis_basis = [], HalfSweep.axis_basis
    monkeypatch.setattr(
        HalfSweep, "axis_basis", lambda self, axis: sampled.append(axis) or axis_basis(self, axis)
    )
    source = f"1 / (2 + sum(x[i]) / d + {odd_term})"
    problem = read_case({"source": source, "boundary": [{"dirichlet": 0}]}, 48)
    fit = separate(problem.source, Region(problem.domain.bounds), 1e-5, seeded())
    assert sampled_too <= set(sampled)
    assert len(sampled) < (32 if sampled_too else 18)
    x, _ = sites = fit.surrogate.region.sample(200, seeded(1))
    x[:100, 20] = 0.3 + (x[:100, 20] - 0.5) / 20
    peak = (-1e4 * (x[:, 20] - 0.3) ** 2).exp() if sampled_too else 0
    torch.testing.assert_close(fit.surrogate(sites), 1 / (2 + x.mean(1) + peak), rtol=1e-4, atol=0)


def test_the_cost_is_linear_in_the_boxes():
    def comb(teeth):
        boxes = [[[2 * i, 2 * i + 1], [1, 3 + i % 3]] for i in range(teeth)]
        return {"domain": [[[0, 2 * teeth], [0, 1]], *boxes], "source": 1, "boundary": "dirichlet"}

    assert calls(comb(200)) < 12 * calls(comb(20))


def test_many_dimensions_against_derivatives_by_hand():
    dim = 150
    for fit in all_fits("neumann_nontensor", dim):
        x, normals = sites = fit.surrogate.region.sample(600, seeded(1))
        u = (x * x.roll(1, 1)).mean(1).exp()
        slopes = (x.roll(1, 1) + x.roll(-1, 1)) / dim
        expected = u * (1 - slopes.square().sum(1))
        if normals.any():
            expected = u * normals.sign() * slopes[torch.arange(len(x)), normals.abs() - 1]
        assert (fit.surrogate(sites) - expected).norm() < 2e-7 * expected.norm()


def test_products_at_the_largest_dimension():
    dim = 1024
    problem = read_case({"exact": "prod(cos(x[i]/9))", "boundary": "dirichlet"}, dim)
    source = separate(problem.source, Region(problem.domain.bounds), 1e-7, seeded())
    sites = source.surrogate.region.sample(20, seeded())
    expected = dim / 81 * (sites.points / 9).cos().prod(1)
    torch.testing.assert_close(source.surrogate(sites), expected, rtol=1e-10, atol=0)
