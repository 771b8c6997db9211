"""The store between solves: it saves work, and nothing else shows that it is there."""

import gc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch

import ndtnn
from ndtnn.tensors import pair_integrals, reuse
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.reuse import STORE, reused

LINE = {"domain": [[[-1, 1]]], "operator": {"fractional": 0.6}, "exterior": 0}
POINTS = torch.linspace(-1, 1, 9, dtype=torch.float64)[:, None]


@pytest.fixture
def doubled():
    @reused
    def function(x):
        function.calls += 1
        return 2 * x

    function.calls = 0
    return function


def solved(source, **entries):
    return ndtnn.solve(LINE | {"source": source, **entries}, tolerance=1e-3)


def answer(source, **entries):
    u = solved(source, **entries)
    return u(POINTS).tolist(), u.metrics["error_estimate"], u.metrics["residual_mean"]


def test_a_change_in_place_reaches_no_other_call(doubled):
    x = torch.ones(2)
    doubled(x).zero_()
    doubled(x).zero_()
    assert (doubled(x.clone()).tolist(), doubled.calls) == ([2, 2], 1)
    x.numpy()[0] = 5
    assert doubled(x).tolist() == [10, 2]


def test_autograd_sees_no_store(doubled):
    with torch.inference_mode():
        doubled(torch.ones(2))
    assert not doubled(torch.ones(2)).is_inference()
    assert doubled(torch.ones(2, requires_grad=True)).requires_grad
    assert torch.func.vmap(doubled)(torch.ones(3, 2)).shape == (3, 2)


def test_a_copy_shares_what_the_result_shares():
    twice = reused(lambda own: [replace(own, values=2 * own.values)] * 2)
    for _ in range(2):
        panels = Panels(torch.tensor([0.0, 1.0]), 1)
        first, second = twice(AxisFunctions(panels, torch.ones(1, 1)))
        assert first is second
        assert first.panels is panels


def test_large_results_leave_first(doubled, monkeypatch):
    monkeypatch.setattr(reuse, "STORE_BYTES", 100_000)
    for size in range(5000, 5020):
        doubled(torch.ones(size))
        if size % 10 == 0:
            doubled(torch.ones(1))
        assert STORE.bytes <= 100_000
    assert doubled.calls == 21


def test_another_source_needs_no_pair_integrals_and_gets_the_same_bits(monkeypatch):
    alone = answer("2 + sin(x)")
    STORE.clear()
    solved("1 + cos(x)")
    monkeypatch.delattr(pair_integrals, "_moments")
    assert answer("2 + sin(x)") == alone


def test_threads_get_the_same_bits():
    sources = ["2 + sin(x)", "exp(x)"]
    with ThreadPoolExecutor() as pool:
        together = list(pool.map(answer, sources))
    STORE.clear()
    assert together == [*map(answer, sources)]


def test_a_kernel_may_change_behind_its_function():
    weight = [1.0]
    operator = {"kernel": lambda r: weight[0] * np.exp(-(r**2))}
    before = solved(1, operator=operator)(POINTS)
    weight[0] = 2.0
    assert torch.allclose(solved(1, operator=operator)(POINTS), before / 2, rtol=2e-3)


@pytest.mark.parametrize(
    "entries", [{}, {"operator": {"laplacian": 1}, "time": 1, "initial": "cos(pi*x/2)"}]
)
def test_a_solve_leaves_no_tensors_but_its_solution(entries):
    def tensor_bytes():
        tensors = (own for own in gc.get_objects() if type(own) is torch.Tensor)
        return sum(own.nbytes for own in tensors if own.layout == torch.strided)

    solved("exp(x)", **entries)  # It makes the quadrature rules.
    gc.disable()
    try:
        before = tensor_bytes()
        u = solved("exp(x)", **entries)
        assert tensor_bytes() - before < 40_000
        assert u.metrics["tolerance_met"]
    finally:
        gc.enable()
