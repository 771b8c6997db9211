"""Elements and nodes find the details of a source that depends on u, and of its solution."""

import numpy as np
import pytest
import torch
from support import prepared, seeded

import ndtnn
from ndtnn.formats.base import Format
from ndtnn.formats.catalogue import FormatChoice
from ndtnn.planning.planning import plan_for
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.solvers.nonlinear_steady import NonlinearSteadySolver

LOCAL = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0}
PAPER = {"dim": 1, "delta": 0.05, "boundary": [{"dirichlet": 0}]}
SOURCES = {
    "1 + 20 * u * (1 - u) * (x < 0.3)": lambda x, u: 1 + 20 * u * (1 - u) * (x < 0.3),
    "1e3 * exp(-u - 1e6 * (x - 0.3)^2)": lambda x, u: 1e3 * np.exp(-u - 1e6 * (x - 0.3) ** 2),
    "5 + 5 * abs(u - 0.3)": lambda x, u: 5 + 5 * abs(u - 0.3),
    "python": lambda x, u: 5 * (x.ravel() < 0.3) * np.exp(-u),
}
Y = (np.arange(4000) + 0.5) / 4000  # The midpoint rule, in which 0.3 is an edge.


def local_inverse(f):
    """The solution of −u″ = f between walls."""
    twice = (np.cumsum(np.cumsum(f)) - np.cumsum(f)) / len(Y) ** 2
    return Y * np.mean((1 - Y) * f) - twice


@pytest.fixture(scope="module")
def paper_inverse():
    """Nyström's method for the paper's model, with the source and the result at Y."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    x, w = (np.arange(20)[:, None] + (nodes + 1) / 2).ravel() / 20, np.tile(weights / 40, 20)
    delta = PAPER["delta"]

    def kernel(a, b):
        return np.exp(-((a[:, None] - b) ** 2) / delta**2) / (delta * np.pi**0.5)

    def diagonal(a):
        return 4 / delta**2 * kernel(a, x) @ w + 2 / delta * kernel(a, np.array([0, 1])).sum(1)

    inverse = np.linalg.inv(np.diag(diagonal(x)) - 4 / delta**2 * kernel(x, x) * w)
    inverse = inverse @ kernel(x, Y) / len(Y)
    series = (np.polynomial.legendre.legvander(own, 7) for own in (40 * Y[:200] - 1, nodes))
    at_y = np.kron(np.eye(20), next(series) @ np.linalg.inv(next(series)))
    return lambda f: at_y @ (inverse @ f)


@pytest.mark.parametrize("source", SOURCES)
def test_jumps_peaks_and_kinks_count_in_the_estimate(source, paper_inverse):
    function = SOURCES[source]
    written = function if source == "python" else source
    models = (LOCAL, local_inverse, "masked"), (PAPER, paper_inverse, "cells")
    for problem, inverse, full in models:
        expected = 0 * Y
        for _ in range(70):
            expected += (inverse(function(Y, expected)) - expected) / 2
        plan, b = prepared(problem | {"source": written}, tolerance=1e-5)
        for name in ("train", full) if "abs" in source else (full,):
            solver = NonlinearSteadySolver(FormatChoice(name), plan.equation, b, 1e-5, seeded())
            solver.reach(1e-5)
            u = solver.function()(torch.tensor(Y)[:, None]).numpy()
            error = np.linalg.norm(u - expected) / np.linalg.norm(expected)
            assert solver.error <= 1e-5
            assert error < max(3 * solver.error, 3e-6)  # The midpoint rule is no closer.


def test_the_layers_of_a_stiff_reaction_are_resolved():
    u = ndtnn.solve(LOCAL | {"source": "2e10 * (u - u^3)", "initial": 1})
    x = np.geomspace(1e-7, 0.5, 50)
    assert u(x[:, None]) == pytest.approx(np.tanh(1e5 * x), abs=5e-3)
    assert u.metrics["error_estimate"] < 1e-5


def test_a_front_leaves_no_fine_elements_behind(monkeypatch):
    meshes, coarsen = [], Format.coarsen

    def watched(unknown, *arguments, **keywords):
        meshes.append(unknown.mesh[0])
        coarsen(unknown, *arguments, **keywords)

    monkeypatch.setattr(Format, "coarsen", watched)
    problem = {
        "domain": [[[0, 80]]],
        "operator": {"laplacian": 1},
        "boundary": [{"neumann": 0}],
        "source": "u * (1 - u) * (u - 0.1)",
        "initial": "1 / (1 + exp((x - 20) / sqrt(2)))",
        "time": 55,
    }
    u, x = ndtnn.solve(problem, tolerance=1e-3), np.linspace(0, 80, 400)
    front = 20 + 55 * 0.4 * 2**0.5
    assert u(x[:, None]) == pytest.approx(1 / (1 + np.exp((x - front) / 2**0.5)), abs=3e-3)
    lengths = [80 * (high - low) for (low, high), _ in meshes[-1] if low < 0.3]
    assert min(lengths) >= 20


def test_jumps_choose_the_format_and_the_tolerance():
    def plan(source, **more):
        return plan_for(read_case(LOCAL | {"dim": 2, "source": source} | more, None), Settings())

    assert plan("exp(u) * (x < 0.7)").format_name == "train"
    assert plan("exp(u) * (x + y < 0.7)").format_name == "grid"
    assert plan("1 + 3 * (u < 0.5)").target == 1e-3
    assert plan("1 + u * max(2 * u, 0) - min(u, x)").target == 1e-5
    assert plan("u * (x < t)", initial=1, time=1).target == 1e-3
    assert plan("u * (x < 0.5) * (t < 0.5)", initial=1, time=1).target == 1e-5


def test_a_curved_jump_in_u_reaches_three_digits_in_the_plane():
    """Against finite volumes with Euler's steps."""
    cells, steps, time = 160, 400, 0.2
    x = (np.arange(cells) + 0.5) / cells
    points = np.stack(np.meshgrid(x, x, indexing="ij"), -1)
    v = np.exp(-8 * (points**2).sum(-1))
    for _ in range(steps):
        w = np.pad(v, 1, "edge")
        laplacian = cells**2 * (w[2:, 1:-1] + w[:-2, 1:-1] + w[1:-1, 2:] + w[1:-1, :-2] - 4 * v)
        v = v + time / steps * (0.01 * laplacian + (v > 0.5) - v)
    front = {"source": "(u > 0.5) - u", "initial": "exp(-8 * (x^2 + y^2))", "time": time}
    u = ndtnn.solve({"dim": 2, "operator": {"laplacian": 0.01}, "boundary": "neumann"} | front)
    assert u.metrics["tolerance_met"]
    assert np.linalg.norm(u(points.reshape(-1, 2)) - v.ravel()) < 1e-3 * np.linalg.norm(v)
