import pytest
from support import prepared

from ndtnn.equations.sharp_places import sharp_places


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("exp(x) * sin(9*y)", [[], []]),
        ("(x < 0.3) * (1 + y)", [[0.3], []]),
        ("(x < 0.5) + abs(y - 1.4)", [[0.5], [0.7]]),
        ("(0.21 < x < 0.77) * y", [[0.21, 0.77], []]),
    ],
)
def test_jumps_and_kinks_are_found_in_unit_coordinates(source, expected):
    problem = {"domain": [[[0, 1], [0, 2]]], "operator": {"fractional": 0.5}, "exterior": 0}
    _, load = prepared(problem | {"source": source})
    assert sharp_places(load.whole) == [pytest.approx(it, abs=1e-4) for it in expected]
