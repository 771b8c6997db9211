import pytest
from support import seeded

from ndtnn.problem.description import read_case
from ndtnn.surrogates.lowest import lowest
from ndtnn.surrogates.region import Region


@pytest.mark.parametrize(
    ("datum", "dim", "value", "place"),
    [
        ("sum(x[i]) - 1", 200, -1, 0),
        ("sum((x[i] - 0.25)^2) + 3", 20, 3, 0.25),
        (lambda x: 11.9 - x.sum(1), 12, -0.1, 1),
        ("1 - 2 * exp(-1e8 * sum((x[i] - 0.3)^2))", 2, -1, 0.3),
    ],
    ids=["corner", "bowl", "function", "well"],
)
def test_a_minimum_that_random_points_miss_is_found(datum, dim, value, place):
    problem = read_case({"dim": dim, "source": datum, "boundary": "dirichlet"})
    least, point = lowest(problem.source, Region(problem.domain.boxes[0]), seeded())
    assert least == pytest.approx(value, abs=1e-3)
    assert point.tolist() == pytest.approx([place] * dim, abs=1e-3)
