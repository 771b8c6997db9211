"""Fourier's method on a torus: its symbols, its series, and which problems it takes."""

import math
from collections import Counter

import numpy as np
import pytest
import torch

import ndtnn
from ndtnn.grids.fourier.discretisation import Fourier
from ndtnn.grids.problem import GridProblem
from ndtnn.planning.plan import Plan
from ndtnn.planning.settings import Settings
from ndtnn.problem.description import read_case
from ndtnn.systems.nonlinear import Newton
from ndtnn.systems.picard import Picard
from ndtnn.systems.sources import SampledSources

TORUS = {"domain": [[[-1, 1], [0, 3]]], "periodic": "all", "source": "u - u^3"}
WAVE = np.array([2 * np.pi, -4 * np.pi / 3])
SQUARE = WAVE @ WAVE
J1 = np.mean(
    np.cos((angles := np.linspace(0, 2 * np.pi, 64, False)) - 0.4 * SQUARE**0.5 * np.sin(angles))
)


@pytest.mark.parametrize(
    ("part", "eigenvalue"),
    [
        ({"fractional": 0.3, "tempering": 2}, (4 + SQUARE) ** 0.3 - 4**0.3),
        ({"laplacian": [[2, 0.5], [0.5, 1]]}, WAVE @ np.array([[2, 0.5], [0.5, 1]]) @ WAVE),
        ({"advection": [1, 2], "weight": 3}, 3j * WAVE @ [1, 2]),
        (
            {"gaussian": [0.1, 0.2], "shift": [0.3, 0]},
            1 - np.exp(-np.square(WAVE * [0.1, 0.2]).sum() / 2 - 0.3j * WAVE[0]),
        ),
        ({"kernel": "exp(-3 * r)"}, 2 * np.pi * (1 / 9 - 3 / (9 + SQUARE) ** 1.5)),
        ({"kernel": "r < 0.4"}, np.pi * (0.16 - 0.8 * J1 / SQUARE**0.5)),
    ],
)
def test_a_wave_has_its_eigenvalue_and_the_inverse_is_exact(part, eigenvalue):
    case = read_case(TORUS | {"operator": part})
    grid = Fourier(GridProblem(case, None, 1e-8, torch.device("cpu")), 0.2)
    wave = np.exp(1j * grid.points.numpy() @ WAVE)
    image = grid.apply(torch.tensor(wave.real)) / grid.weights
    assert image.numpy() == pytest.approx((eigenvalue * wave).real, abs=1e-9 * abs(eigenvalue))
    u = torch.tensor(np.random.default_rng(0).standard_normal(len(wave)))
    assert torch.allclose(grid.direct(2.0)(grid.apply(u) + 2 * grid.masses * u), u)


def test_the_series_passes_through_any_values_and_is_the_same_on_a_finer_lattice():
    problem = GridProblem(
        read_case(TORUS | {"operator": {"laplacian": 1}}), None, 1, torch.device("cpu")
    )
    coarse, fine = Fourier(problem, 0.25), Fourier(problem, 0.2)
    series, u = coarse.reconstruction, torch.tensor(np.random.default_rng(0).random(96))
    assert torch.allclose(series(u, u[:0], coarse.points), u)
    assert torch.allclose(series(u, u[:0], fine.points), series.on(fine.lattice, u))


@pytest.mark.parametrize(
    ("changes", "is_spectral"),
    [
        ({}, True),
        ({"source": "(2 + sin(pi * x)) * u^2", "capacity": "2 + cos(pi * x)"}, True),
        ({"source": "sin(pi * x)"}, False),
        ({"initial": "x"}, False),
        ({"initial": "1 + exp(-1e6 * (x - 0.303)^2)"}, False),
        ({"source": "(x > 0) * u^2"}, False),
        ({"conductivity": "2 + sin(pi * x)"}, False),
    ],
)
def test_only_a_smooth_nonlinear_problem_takes_the_grid(changes, is_spectral):
    problem = TORUS | {"operator": {"laplacian": 1}, "initial": "cos(pi * x)", "time": 1}
    assert Plan(read_case(problem | changes), Settings()).is_on_grid == is_spectral


def test_a_drifting_pattern_has_eight_digits_and_is_stored(tmp_path):
    """The reference is Runge and Kutta's method on 64 waves."""
    problem = {
        "domain": [[[0, 2 * math.pi]]],
        "periodic": "all",
        "operator": [{"fractional": 0.7, "weight": 0.2}, {"advection": [0.5]}],
        "source": "u * (2 + cos(x - t) - smooth(u^2, 0.5)) - integral(u) / 10",
        "initial": "exp(sin(x))",
        "time": 1,
    }
    x, k, count = np.linspace(0, 2 * np.pi, 64, False), np.arange(33), 500

    def times(symbol, v):
        return np.fft.irfft(symbol * np.fft.rfft(v))

    def rate(t, v):
        source = v * (2 + np.cos(x - t) - times(np.exp(-(k**2) / 8), v**2)) - np.pi * v.mean() / 5
        return source - times(0.2 * k**1.4 + 0.5j * k, v)

    v, h = np.exp(np.sin(x)), 1 / count
    for t in h * np.arange(count):
        a = rate(t, v)
        b = rate(t + h / 2, v + h / 2 * a)
        c = rate(t + h / 2, v + h / 2 * b)
        v = v + h / 6 * (a + 2 * b + 2 * c + rate(t + h, v + h * c))
    ndtnn.solve(problem, tolerance=1e-8).save(tmp_path / "u.pt")
    u = ndtnn.load(tmp_path / "u.pt")
    assert np.linalg.norm(u(x[:, None]) - v) / np.linalg.norm(v) < 1e-8
    assert u.metrics["error_estimate"] < 1e-8
    assert u.gradient(x[:, None])[:, 0] == pytest.approx(times(1j * k, v), abs=1e-6)
    assert u.integral() == pytest.approx(2 * np.pi * v.mean(), rel=1e-8)


def test_picards_iteration_needs_no_help_and_agrees_with_newtons_method(monkeypatch):
    problem = {
        "dim": 1,
        "periodic": "all",
        "operator": [{"fractional": 0.8, "weight": 0.004}, {"advection": [0.1]}],
        "capacity": 2,
        "reaction": -0.2,
        "source": "u - u^3",
        "initial": "0.3 * sin(2 * pi * x) + 0.05",
        "time": 12,
    }
    x, calls = np.linspace(0, 1, 50)[:, None], Counter()
    for kind, name in ((Newton, "solve"), (SampledSources, "at")):
        monkeypatch.setattr(kind, name, _counted(getattr(kind, name), calls))
    u = ndtnn.solve(problem, tolerance=1e-4)
    assert not calls["solve"]
    assert calls["at"] < 12 * u.metrics["steps"]

    monkeypatch.setattr(Picard, "_map", lambda *_: lambda sources: sources.block + 1)  # It stalls.
    assert ndtnn.solve(problem, tolerance=1e-4)(x) == pytest.approx(u(x), abs=1e-6)
    assert calls["solve"]


def test_picards_iteration_leaves_no_noise_ahead_of_a_front():
    """At x = ½, u starts from 1e-13 and stays so small that the linear equation holds."""
    problem = {"dim": 1, "periodic": "all", "operator": {"laplacian": 1e-3}, "time": 0.5}
    problem |= {"source": "20 * u * (1 - u)", "initial": "exp(15 * (cos(2 * pi * x) - 1))"}
    y = np.linspace(0, 1, 2001)
    heat = np.exp(-((y - 0.5) ** 2) / 2e-3)
    known = np.exp(10 + 15 * (np.cos(2 * np.pi * y) - 1)) @ heat / heat.sum()
    assert ndtnn.solve(problem, tolerance=1e-6)([0.5]) == pytest.approx(known, rel=2e-3)


def _counted(method, calls):
    def counted(*arguments):
        calls[method.__name__] += 1
        return method(*arguments)

    return counted
