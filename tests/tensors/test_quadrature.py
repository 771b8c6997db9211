import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import CPU, seeded

from ndtnn.tensors.quadrature import Panels


@given(order=st.integers(1, 32), count=st.integers(1, 7))
def test_rule_is_exact_to_degree_twice_the_order_less_one(order, count):
    panels = Panels.covering([0, 0.3, 1], 1 / count, order, CPU)
    assert float(panels.weights @ panels.nodes ** (2 * order - 1)) == pytest.approx(1 / (2 * order))


def test_node_values_give_the_function_and_its_derivative_everywhere():
    panels = Panels.covering([0, 2], 0.3, 16, CPU)
    values, x = (7 * panels.nodes).sin()[:, None], 2 * seeded().uniform(50)
    torch.testing.assert_close(
        panels.interpolate(values, x)[:, 0], (7 * x).sin(), atol=1e-12, rtol=0
    )
    slopes = panels.interpolate(panels.differentiate(values), x)[:, 0]
    torch.testing.assert_close(slopes, 7 * (7 * x).cos(), atol=1e-10, rtol=0)
