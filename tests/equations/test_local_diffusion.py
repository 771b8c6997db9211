"""A Laplacian with a conductivity or a matrix, and data derived from `exact`, on known answers."""

import pickle
import sys

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn
from ndtnn import AccuracyWarning, InputError
from ndtnn.equations.interfaces import exponents
from ndtnn.problem.formula.derivatives import derivative
from ndtnn.problem.formula.evaluate import evaluate
from ndtnn.problem.formula.parser import parse
from ndtnn.problem.formula.tree import FUNCTIONS

sys.path.insert(0, str(ROOT / "scripts"))
from audits.references.corners import Corner

POINTS = np.random.default_rng(0).random((4000, 2))
HELD = {"dim": 2, "operator": {"laplacian": 1}, "exterior": 0}
DRIVEN = [{"where": "x = 0", "dirichlet": 0}, {"where": "x = 1", "dirichlet": 1}, {"neumann": 0}]
LAYERS = np.exp(3 * np.random.default_rng(1).normal(size=40))


def error_of(u, known, points=POINTS):
    return np.linalg.norm(u(points) - known(points)) / np.linalg.norm(known(points))


@pytest.mark.parametrize(
    ("conductivity", "layers"),
    [
        ("1 + 1e6 * step(x - 0.4)", [1] * 2 + [1 + 1e6] * 3),
        (lambda x: np.where(x[:, 0] < 0.25, 30, 2), [30, 2, 2, 2]),
        ({"cells": LAYERS}, LAYERS),
        ({"samples": np.array([[0, 5], [0.5, 5], [0.5, 1], [1, 1]])}, [5, 1]),
    ],
)
def test_layers_conduct_in_series(conductivity, layers):
    problem = {"dim": 1, "operator": {"laplacian": 3}, "conductivity": conductivity}
    u = ndtnn.solve(problem | {"boundary": DRIVEN[:2]}, tolerance=1e-5)
    resistances = np.cumsum([0, *1 / np.array(layers)]) / len(layers)
    edges = np.linspace(0, 1, len(resistances))
    assert (
        error_of(
            u, lambda x: np.interp(x[:, 0], edges, resistances / resistances[-1]), POINTS[:, :1]
        )
        < 1e-5
    )
    assert u.flux(1) == pytest.approx(3 / resistances[-1], rel=1e-4)


def test_a_checkerboard_has_kelloggs_solution():
    values = [10, 1, 10, 1]
    corner = Corner(values, [0.4, 0.5])
    problem = {"dim": 2, "delta": 0, "conductivity": corner.by_quadrant(values)}
    u = ndtnn.solve(problem | {"boundary": {"dirichlet": corner.formula()}}, tolerance=3e-3)
    assert 1 / 3 < error_of(u, corner) / u.metrics["error_estimate"] < 3


def test_a_perfect_conductor_does_not_magnify_the_error_of_a_flux():
    """By Keller's duality, a square inclusion's conductance is one over that of its inverse."""
    square, fluxes = "(0.3 < x < 0.7) * (0.3 < y < 0.7)", []
    for a in (f"1 + 99999 * {square}", f"1 - 0.99999 * {square}"):
        problem = {"dim": 2, "delta": 0, "conductivity": a, "boundary": DRIVEN}
        fluxes.append(ndtnn.solve(problem, tolerance=1e-3).flux(1))
    assert fluxes[0] * fluxes[1] == pytest.approx(1, abs=2e-3)


def test_a_corner_that_cannot_be_resolved_is_named():
    problem = HELD | {"conductivity": "1 + 999 * step((x - 0.4) * (y - 0.5))", "source": 1}
    with pytest.warns(AccuracyWarning) as caught:
        ndtnn.solve(problem, tolerance=5e-3)
    assert any("like r^0.04," in str(warning.message) for warning in caught)


def test_the_exponents_of_corners():
    quadrants = np.exp(3 * np.random.default_rng(2).normal(size=(4, 6)))
    expected = [Corner(own, [0, 0]).exponent for own in quadrants.T]
    assert exponents(torch.from_numpy(quadrants)).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    "nu",
    [
        [["2 + 2*x", "1 + x"], ["x + 1", "1 + x"]],
        lambda x: np.array([[2, 1], [1, 1]]) * (1 + x[:, :1, None]),
    ],
)
def test_a_matrix_that_varies(nu):
    """u = sin(πx) sin(πy/2) on a box of unequal sides, with its source worked out by hand."""
    s, c = "sin(pi*x) * sin(pi*y/2)", "cos(pi*x) * cos(pi*y/2)"
    slopes = "2*pi * cos(pi*x) * sin(pi*y/2) + pi/2 * sin(pi*x) * cos(pi*y/2)"
    source = f"(1 + x) * pi^2 * (2.25 * {s} - {c}) - ({slopes})"
    problem = {"domain": [[[0, 1], [0, 2]]], "operator": {"laplacian": nu}, "exterior": 0}
    u = ndtnn.solve(problem | {"source": source, "exact": s}, tolerance=1e-7)
    assert u.metrics["l2_relative"] < 1e-7
    assert np.abs(pickle.loads(pickle.dumps(u)).residual(0.1 + 0.8 * POINTS[:9])).max() < 1e-3


def test_the_modes_of_unequal_axes():
    parts = [{"laplacian": [1, 0]}, {"laplacian": [0, 1], "weight": 0.01}]
    u = ndtnn.solve(HELD | {"operator": parts, "conductivity": 2, "modes": 3})
    assert u.eigenvalues / (2 * np.pi**2) == pytest.approx([1.01, 1.04, 1.09], rel=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {},  # The exterior is derived.
        {
            "boundary": [
                {"where": "x = 0", "dirichlet": "exact"},
                {"where": "y = 1", "robin": 2},
                "neumann",
            ],
            "capacity": "1 + y",
            "reaction": lambda x: x[:, 0],
            "exact": "(exp(x) * sin(2*y) + 1) * (1 + t)",
            "time": 0.5,
        },
    ],
)
def test_a_local_operator_derives_its_data(changes):
    nu = [["1 + x*y", "x/3"], ["x/3", 2]]
    parts = [{"laplacian": nu}, {"advection": ["y", 1]}, {"transport": ["x", "-y"], "weight": 2}]
    problem = {"dim": 2, "operator": parts, "conductivity": "2 + x", "exact": "exp(x) * sin(2*y)"}
    assert ndtnn.solve(problem | changes, tolerance=1e-4).metrics["l2_relative"] < 1e-4


@pytest.mark.parametrize("text", [*(f"{name}(x * y)" for name in FUNCTIONS), "x^2.5 % 0.3", "y^x"])
def test_a_derivative_agrees_with_differences(text):
    node, points = parse(text, 2), torch.from_numpy(0.1 + 0.8 * POINTS[:5])
    step = torch.tensor([1e-6, 0], dtype=torch.float64)
    differences = (evaluate(node, points + step) - evaluate(node, points - step)) / 2e-6
    assert evaluate(derivative(node, 0), points).tolist() == pytest.approx(
        differences.tolist(), abs=1e-8
    )


@pytest.mark.parametrize(
    ("nu", "message"),
    [
        ([1, 2, 3], "length 3, but the domain has dimension 2"),
        ([[1, 0], [0]], "row 2: the list has length 1"),
        ([[1, 0.2], [0.3, 1]], "not symmetric: entry 1, 2 is 0.2 and entry 2, 1 is 0.3"),
        ([[1, "x"], ["y", 1]], r"not symmetric.* at \("),
        ([[1, 2], [2, 1]], "not positive definite: .* is -1; raise the diagonal"),
        ([[1, "2*x"], ["2*x", 1]], r"not positive definite at \(1, "),
        ([1, 0], "is 0 on axis 2, and a degenerate diffusion is not served"),
        (["(x - 0.5)^2", 1], "reaches 0 on axis 1"),
        (["x", 1], r"vanishes on the face x1 = 0, .* distance\^0.0, .* 'neumann: 0'"),
        (["x - 0.5", 1], r"entry 1\) is -0.5"),
        ({"cells": [1, 2]}, "go in 'conductivity'"),
    ],
)
def test_a_bad_matrix_is_refused(nu, message):
    with pytest.raises(InputError, match=message):
        ndtnn.solve(HELD | {"operator": {"laplacian": nu}})


def test_a_conductivity_needs_a_laplacian():
    with pytest.raises(InputError, match="belongs to a 'laplacian' part"):
        ndtnn.solve(HELD | {"operator": {"gaussian": 0.1}, "conductivity": 2})
