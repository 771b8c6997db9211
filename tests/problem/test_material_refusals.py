"""Materials and faces that cannot be solved are refused with the key and the fix."""

import numpy as np
import pytest
from dense import LSHAPE

import ndtnn
from ndtnn.problem.description import read_case

REST = {"dirichlet": 0}
X = np.linspace(0, 1, 30)


def where(text):
    return {"boundary": [{"where": text, "neumann": 1}, REST]}


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"conductivity": 0}, "conductivity is 0; it must be above 0"),
        ({"conductivity": "x - 0.5"}, r"conductivity is -0.5 at .*above 0"),
        ({"conductivity": "x > 0.5"}, "conductivity is 0 at .*above 0"),
        ({"conductivity": "1 - 2 * exp(-1e6 * (x - 0.3)^2)"}, "conductivity is -1 at"),
        ({"conductivity": lambda p: p[:, 1] - 0.1}, "conductivity is -.*above 0"),
        ({"dim": 1, "conductivity": {"samples": np.c_[X, X - 1]}}, "conductivity.* is -1 at"),
        ({"capacity": -1}, "capacity is -1; it must be above 0"),
        ({"capacity": "x - 0.5", "modes": 1}, "capacity is -0.5 at .*above 0"),
        ({"reaction": "5000 * x"}, "reaction varies.*too much for delta=0.05; use delta=0.02 or"),
        ({"boundary": {"robin": -2}}, r"\(robin\) is -2 .*0 or more"),
        ({"boundary": {"robin": "y - 0.5"}}, r"\(robin\) is -0.5 .*0 or more"),
        ({"boundary": {"robin": None}}, "'robin' has no value; write"),
        ({"boundary": {"ambient": 1}}, "'robin' with 'ambient'"),
        ({"boundary": {"neumann": 1, "ambient": 1}}, "'ambient' belongs to 'robin'"),
        (where("y = 0 and 2 < x < 3"), "rule 1.*misses its face, which has 0 < x1 < 1"),
        (where("y = 0 and 0.6 < x < 0.4"), "rule 1.*misses its face"),
        (where("y = 0 and y < 1"), "across its own plane"),
        (where("x + 0.5"), "expected a plane"),
        ({"domain": LSHAPE, "periodic": ["x"]}, "periodic: not every box spans x1 from 0 to 1"),
        ({"periodic": ["z"]}, "periodic.*z"),
        ({"periodic": ["x"]} | where("x = 0"), "rule 1.*periodic axis x1.*remove the rule"),
        ({"source": 3, "boundary": {"neumann": -0.5}}, "do not balance.* add up to 1, not 0"),
        ({"source": 2, "boundary": {"robin": 0}}, "do not balance.* add up to 2, not 0"),
        ({"source": "x", "periodic": "all"}, "do not balance.* add up to 0.5, not 0"),
        (
            {"dim": 1, "domain": [[[0, 1]], [[2, 3]]], "source": "x - 1.5", "boundary": "neumann"},
            "do not balance.* add up to -1, not 0",
        ),
        ({"exact": "x", "conductivity": lambda p: 1 + p[:, 0]}, "source.*write it out"),
    ],
)
def test_refusals(entries, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve({"dim": 2, "boundary": [REST]} | entries)


def test_a_large_reaction_is_served_where_the_conductivity_is_large_too():
    problem = {"dim": 1, "conductivity": "1 + 999 * x", "reaction": "5000 * x", "source": 1}
    assert ndtnn.solve(problem | {"boundary": REST}, model="tensor_train").metrics["tolerance_met"]


@pytest.mark.parametrize(
    ("text", "span"),
    [
        ("y = 0 and 0.25 < x < 0.5", (0.25, 0.5)),
        ("0.5 >= X1 >= 1/4 AND x2 == 0", (0.25, 0.5)),
        ("(y = 0) & (x > 0.25) & (x ≤ 0.5)", (0.25, 0.5)),
        ("y = 0 and x < 0.5", (0, 0.5)),
        ("y = 0 and 0.25 <= x < 7", (0.25, 1)),
    ],
)
def test_spellings_of_a_range(text, span):
    (face,) = read_case({"dim": 2} | where(text)).conditions[0].faces
    assert (face.host[0], face.axis, face.position) == (span, 1, 0)
