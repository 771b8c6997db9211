"""The cost of the data, counted in calls, which no other job on the machine changes."""

import cProfile

import pytest
import torch
from support import seeded

from ndtnn.problem.description import read_case
from ndtnn.problem.formula.products import expand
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
