import math
from collections import defaultdict

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import seeded

from ndtnn import InputError
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.jets import differentiate
from ndtnn.problem.formula.parser import CALLABLE, OF_TWO, parse
from ndtnn.problem.formula.products import expand

X, Y, Z = 0.3, 0.5, 0.7
POINT = torch.tensor([[X, Y, Z]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e-3 + .5 + 2.", 2.501),
        ("-x^2", -(X**2)),
        ("2^3^2", 512),
        ("2**-x", 2**-X),
        ("x/y/z - x - y", X / Y / Z - X - Y),
        ("d * e * pi", 3 * math.e * math.pi),
        ("sum(x[i] * x[i+1])", X * Y + Y * Z + Z * X),
        ("prod(i + x[i-1])", (1 + Z) * (2 + X) * (3 + Y)),
        ("sum((x[i] - sum(x[i]) / d)^2)", 0.08),
        ("x[d+1] + x3", X + Z),
        ("max(x, y) - 2*min(x, z) + pow(x, y)", Y - 2 * X + X**Y),
        ("step(x - y) + sign(x - y) + ceil(x) + floor(-x)", -1),
        ("log10(100) + log2(8) + erfc(x)", 5 + math.erfc(X)),
        ("2*(x < 0.5) + 4*(y < 0.5) + 8*(y <= 0.5) + 16*(y > 0.5) + 32*(y >= 0.5)", 42),
        ("(0.2 < x < 0.4) + 2*(0.2 < y < 0.4) + 4*(x ≤ y ⩽ z) + 8*(z ≥ 1)", 5),
        ("x + 1 > 2*y", 1),
        ("x > 1 and y > 1 or not z > 1", 1),
        ("((x < 1) & (y > 1)) + 2*((x < 1) | (y < 1)) + 4*(~(x < 1))", 2),
        ("sum((i == 2)*x[i] + (i != d))", Y + 2),
        ("heaviside(y - 0.5, 0.25) + 2*heaviside(x, 0) + 4*heaviside(-x, 1)", 2.25),
        ("heaviside(y - 0.5) + heaviside(y - 0.5, z)", 1 + Z),
        ("SIN(π × X) − y²", math.sin(math.pi * X) - Y**2),
    ],
)
def test_value(text, expected):
    assert float(evaluate(parse(text, 3), POINT)) == pytest.approx(expected)


@pytest.mark.parametrize("name", sorted(set(CALLABLE) - {"sum", "prod"}))
def test_derivatives_agree_with_differences(name):
    node = parse(f"z * {name}(x*y + x/3{', z' * (name in OF_TWO)})", 3)
    jet = differentiate(node, POINT, order=2)
    for axis, step in enumerate(1e-4 * torch.eye(3, dtype=torch.float64)):
        up, down = float(evaluate(node, POINT + step)), float(evaluate(node, POINT - step))
        assert float(jet.first[axis]) == pytest.approx((up - down) / 2e-4, abs=1e-6)
        bend = (up - 2 * float(jet.value) + down) / 1e-8
        assert float(jet.second.get(axis, 0)) == pytest.approx(bend, abs=1e-5)


formulas = st.recursive(
    st.sampled_from(["x", "y", "z", "2", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds("{}({})".format, st.sampled_from(["sin", "exp", "-"]), inner),
        st.builds("({})**2".format, inner),
    ),
    max_leaves=6,
)


def sum_over_paths(train, points):
    totals = {0: torch.ones_like(points[:, 0])}
    for x, core in zip(points.T, train.spanning(0, points.shape[1]), strict=True):
        before, totals = totals, defaultdict(lambda: torch.zeros_like(points[:, 0]))
        for (source, target, factor), weight in core.items():
            totals[target] += before[source] * weight * evaluate(factor.node, x[:, None])
    return totals[0]


@given(formulas)
def test_a_formula_found_to_be_products_has_their_values(text):
    node, x = parse(text, 3), seeded().uniform(4, 3)
    if (train := expand(node)) is not None:
        torch.testing.assert_close(sum_over_paths(train, x), evaluate(node, x))
    else:
        assert len(node.axes) > 1


def test_the_exponential_of_a_long_sum_is_one_shallow_product():
    train = expand(parse("exp(1" + "+x-y" * 500 + ")", 3))
    assert [len(core) for core in train.cores] == [1, 1]
    assert float(sum_over_paths(train, POINT)) == pytest.approx(
        math.exp(1 + 500 * (X - Y)), abs=0, rel=1e-9
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sinn(x)", "unknown function 'sinn'; did you mean 'sin'"),
        ("pii * x", "unknown variable 'pii'; did you mean 'pi'"),
        ("x4", "no coordinate in dimension 3"),
        ("x[i]", "only inside sum"),
        ("x[0.5]", "whole number"),
        ("x == 0.5", "would depend on rounding; write a range"),
        ("x =< 0.5", "comparisons are written"),
        ("x and y < 1", "take comparisons"),
        ("x < 0.5 & y", "take comparisons"),
        ("2x", r"products are written with \*"),
        ("0,5", "decimals are written with a point"),
        ("(x", r"expected '\)' but found the end"),
        ("__import__('os').getcwd()", "unknown function '__import__'"),
        ("x.real", "expected an operator"),
        ("(" * 500 + "x" + ")" * 500, "nested more than 40 deep"),
        ("x+" * 6000 + "x", "the limit is 10000"),
        ("sum(" * 15 + "x[i]" + ")" * 15, "limit of 200000 operations"),
    ],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, 3)


@given(st.text("xyi123.e+-*/^()[], sumexp<>=&|~", max_size=20))
def test_any_text_is_a_formula_or_is_refused(text):
    try:
        assert evaluate(parse(text, 3), POINT).shape == (1,)
    except InputError as error:
        assert "formula" in str(error) or "coordinate" in str(error)
