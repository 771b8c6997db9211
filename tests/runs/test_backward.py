"""Gradients in parameters that are tensors, against closed forms."""

import copy
import gc
import math
import pickle
import warnings
import weakref
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.autograd import grad

import ndtnn
from ndtnn import AccuracyWarning, InputError
from ndtnn.runs.gradients import adjoint
from ndtnn.runs.nearby import Solved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE = {"dim": 1, "delta": 0}
# u = x (1 − x) / (2 k) + g x.
ROD = LINE | {
    "conductivity": "k",
    "source": 1,
    "boundary": [{"where": "x = 0", "dirichlet": 0}, {"dirichlet": "g"}],
    "probes": [[0.25]],
}


def leaf(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def assert_agrees(found, exact, *leaves):
    """In value, and in the gradient of a sum with unequal weights."""
    assert found.dtype == torch.float64
    weights = torch.arange(1.0, found.numel() + 1).view_as(found)
    got, wanted = (
        [own, *grad((own * weights).sum(), leaves, retain_graph=True, materialize_grads=True)]
        for own in (found, exact.double())
    )
    torch.testing.assert_close(got, wanted, rtol=1e-4, atol=1e-6)


@pytest.fixture(scope="module")
def rod():
    """Its parameters are the entries of a float32 vector, one of them through a function."""
    c = torch.nn.Parameter(torch.tensor([0.5, 0.25]))
    return ndtnn.solve(ROD, parameters={"k": c[0] + 1.5, "g": c[1:]}), c


def test_all_that_is_read_off_a_steady_solution(rod):
    (u, c), x = rod, leaf([0.25, 0.5, 1.0])
    k, g = c.double()[0] + 1.5, c.double()[1]
    exact, slope = x * (1 - x) / (2 * k) + g * x, (1 - 2 * x) / (2 * k) + g
    assert_agrees(u(x), exact, c, x)
    assert_agrees(u([[0.25]]), exact[:1], c)
    assert_agrees(u(x + 0.5, outside=3)[2], 3 + 0 * k, c, x)
    assert_agrees(u.integral() * u(0.5), (1 / (12 * k) + g / 2) * exact[1], c)
    assert_agrees(u.probes, exact[:1], c)
    assert_agrees(u.flux(1), k * g + 0.5, c)
    assert_agrees(u.gradient(x)[:, 0], slope, c, x)
    assert_agrees(grad(u(x).sum(), x, create_graph=True)[0], slope, c, x)
    assert_agrees(u.parameters["k"], k, c)
    assert_agrees(u(0.0), 0 * k, c)
    assert u(torch.empty(0, 1)).shape == (0,)


def test_outside_the_graph_it_is_a_plain_solution(rod, tmp_path):
    u = rod[0]
    others = [u.detach(), copy.deepcopy(u), pickle.loads(pickle.dumps(u))]
    for other in [*others, ndtnn.load(u.save(tmp_path))]:
        assert isinstance(other([[0.5]]), np.ndarray)
        assert (other.integral(), other.parameters) == (u.integral().item(), {"k": 2, "g": 0.25})
    with torch.no_grad():
        assert (type(u([[0.5]])), type(u.probes), type(u.flux(1))) == (
            np.ndarray,
            np.ndarray,
            float,
        )


def test_jacobians_and_repeated_passes(rod):
    (u, c), x = rod, torch.tensor([0.25, 0.5, 0.75, 0.875])
    values = u(x)
    first, second = (
        torch.stack([grad(value, c, retain_graph=True)[0] for value in values]) for _ in range(2)
    )
    assert torch.equal(first, second)
    torch.testing.assert_close(first, torch.stack([x * (x - 1) / 8, x], 1), rtol=1e-4, atol=0)
    assert grad(values.sum() * math.nan, c)[0].isnan().all()


def test_second_derivatives_are_refused(rod):
    u, c = rod
    (first,) = grad(u(0.5), c, create_graph=True)
    with pytest.raises(InputError, match="second derivatives through a solve are not served"):
        grad(first[0], c)


def test_a_solution_inside_a_function_is_detached(rod):
    with pytest.warns(UserWarning, match="source: a tensor in its function requires grad"):
        ndtnn.solve(ROD | {"source": lambda x: np.sin(rod[0](x))}, parameters={"k": 1, "g": 0})


def test_all_calls_share_one_adjoint_solve(monkeypatch):
    """In float32 the last point is outside the domain."""
    k, q, x = leaf(2.0), leaf(3.0), torch.tensor([0.1, 0.2, 0.3])
    problem = {"domain": [[[0, 0.3]]], "conductivity": "k", "source": "q", "boundary": "dirichlet"}
    u = ndtnn.solve(problem, delta=0, parameters={"k": k, "q": q})
    monkeypatch.setattr(adjoint, "gradient", solves := Mock(wraps=adjoint.gradient))
    monkeypatch.delattr(Solved, "derivatives")
    exact = q / k * (x * (0.3 - x) / 2 + 0.01125 + 0.3**3 / 12)
    assert_agrees(u(x) + u(0.15) + u.integral(), exact, k, q)
    assert solves.call_count == 1


def test_an_order():
    """Getoor's solution, (1 − x²)^s / Γ(2s + 1)."""
    s, x = leaf(0.6), torch.tensor([0.0, 0.5, 0.9], dtype=torch.float64)
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": "s"}, "exterior": 0, "source": 1}
    u = ndtnn.solve(problem, parameters={"s": s})
    assert_agrees(u(x), (1 - x**2) ** s / (2 * s + 1).lgamma().exp(), s)


def test_a_probe_that_moves_with_the_domain():
    a = leaf(2.0)
    problem = {"domain": [[[0, "a"]]], "source": 1, "boundary": "dirichlet", "probes": [["a/4"]]}
    assert_agrees(ndtnn.solve(problem, delta=0, parameters={"a": a}).probes[0], 3 * a**2 / 32, a)


def test_eigenvalues_and_modes():
    k, length = leaf(2.0), leaf(1.5)
    problem = {"domain": [[[0, "length"]]], "conductivity": "k", "boundary": "dirichlet"}
    u = ndtnn.solve(problem, delta=0, modes=2, parameters={"k": k, "length": length})
    waves = math.pi * torch.tensor([1, 2], dtype=torch.float64) / length
    assert_agrees(u.eigenvalues, k * waves**2, k, length)
    assert_agrees(u.mode(2)(0.3) ** 2, 2 / length * (0.3 * waves[1]).sin() ** 2, k, length)
    assert "eigenvalue=8.77" in repr(u)
    assert u.plot().axes


def test_in_time_and_after_a_change_in_place():
    k, x = leaf(0.5), torch.tensor([0.3, 0.5], dtype=torch.float64)
    problem = LINE | {"conductivity": "k", "initial": "sin(pi*x)", "boundary": "dirichlet"}
    u = ndtnn.solve(problem, time=0.1, parameters={"k": k})
    decays = [(-(math.pi**2) * (k + 0) * t).exp() for t in (0.04, 0.1)]
    with torch.no_grad():
        k += 1
    assert_agrees(u(x, t=0.04), decays[0] * (math.pi * x).sin(), k)
    assert_agrees(u.integral(), decays[1] * 2 / math.pi, k)
    with pytest.warns(UserWarning, match="t requires grad, but is detached"):
        u(x, t=leaf(0.04))
    with pytest.warns(UserWarning, match="initial: the earlier solution requires grad"):
        assert not torch.is_tensor(
            ndtnn.solve(LINE | {"initial": u, "boundary": "dirichlet"}, time=1e-3)(0.5)
        )


def test_a_training_loop_recovers_a_parameter_and_keeps_no_run():
    log_k, losses, runs = leaf(0.5), [], []
    optimizer = torch.optim.LBFGS([log_k], max_iter=6, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        u = ndtnn.solve(ROD, parameters={"k": log_k.exp(), "g": 0})
        losses.append((u(0.5) / (1 / 24)).log() ** 2)
        runs.append(weakref.ref(u.detach()))
        losses[-1].backward()
        return losses[-1].item()

    optimizer.step(loss)
    assert log_k.exp().item() == pytest.approx(3, rel=1e-4)
    gc.collect()
    assert [run() for run in runs] == [None] * len(losses)


def test_the_gradient_of_a_poor_solve_warns():
    q = leaf(1.0)
    problem = LINE | {"source": "q * x", "boundary": "dirichlet"}
    with pytest.warns(AccuracyWarning):
        u = ndtnn.solve(problem, tolerance=1e-16, optimizer={"max_steps": 1}, parameters={"q": q})
    with pytest.warns(AccuracyWarning, match="the gradient is of a solve that missed"):
        u(0.5).backward()


def test_tensors_elsewhere_are_detached_with_one_warning_each():
    w, network = leaf(1.0), torch.nn.Linear(1, 1).double()

    def differentiates_in_its_points(x):
        with torch.enable_grad():
            x = torch.from_numpy(x).requires_grad_()
            return w.detach() * grad(x.square().sum(), x)[0]

    problem = ndtnn.Problem(
        domain=[[[0, w]]],
        operator=[{"laplacian": w}, {"advection": lambda x: float(w) * x}],
        conductivity={"cells": w * torch.ones(2)},
        reaction=lambda x: network(torch.from_numpy(x)).numpy() ** 2,
        source=differentiates_in_its_points,
        boundary=[{"dirichlet": lambda x: w}],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = ndtnn.solve(problem, tolerance=1e-3 * w)
    messages = [str(own.message) for own in caught if "but is detached" in str(own.message)]
    assert sorted(message.partition(": a tensor")[0] for message in messages) == [
        "boundary rule 1 (dirichlet)",
        "conductivity",
        "domain",
        "operator",
        "operator part 2: advection",
        "reaction",
        "tolerance",
    ]
    assert all("parameters={'k': tensor}" in message for message in messages)
    assert u(1.0) == pytest.approx(1)
    with torch.no_grad():
        assert isinstance(ndtnn.solve(ROD, delta=0 * w, parameters={"k": w, "g": 0}).flux(1), float)


def test_a_fit_detaches_its_tensors():
    rows, parameters = [[0.5, 1 / 24]], {"k": {"start": leaf(2.9)}, "g": leaf(0.0)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        u = ndtnn.solve(ROD | {"observations": rows * 2}, parameters=parameters)
    messages = [str(own.message) for own in caught if "but is detached" in str(own.message)]
    assert [message[:13] for message in messages] == ["parameters: k", "parameters: g"]
    assert u.parameters == {"k": pytest.approx(3, rel=1e-4), "g": 0}


def test_the_papers_model():
    """With Neumann faces a uniform source gives u = q / κ, at any δ."""
    q, kappa = leaf(3.0), leaf(2.0)
    problem = {"dim": 2, "source": "q", "reaction": "kappa", "boundary": "neumann"}
    u = ndtnn.solve(problem, delta=0.3, parameters={"q": q, "kappa": kappa})
    assert_agrees(u([0.2, 0.7]) + u.smoothed([0.1, 0.4]), 2 * q / kappa, q, kappa)
