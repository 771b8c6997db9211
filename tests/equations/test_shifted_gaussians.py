"""Gaussians with a width for each axis and a shift, against Nyström's method in NumPy."""

import numpy as np
import pytest

import ndtnn


def nodes_on(boxes, panels):
    """A composite Gauss rule on each box: (N, d) nodes and (N,) weights."""
    x, w = np.polynomial.legendre.leggauss(10)
    nodes, weights = [], []
    for box in boxes:
        edges = [np.linspace(low, high, panels + 1) for low, high in box]
        axes = [(e[:-1, None] + np.diff(e)[:, None] * (x + 1) / 2).ravel() for e in edges]
        sizes = [(np.diff(e)[:, None] * w / 2).ravel() for e in edges]
        nodes.append(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(box)))
        weights.append(np.prod(np.meshgrid(*sizes, indexing="ij"), 0).ravel())
    return np.concatenate(nodes), np.concatenate(weights)


def relative_error(found, expected, weights):
    return np.sqrt(weights @ (found - expected) ** 2 / (weights @ expected**2))


LINE, ELL = [[[0, 2]]], [[[0, 2], [0, 1]], [[0, 1], [1, 2]]]


@pytest.mark.parametrize(
    ("boxes", "panels", "sigma", "shift", "exterior"),
    [
        (LINE, 50, [0.02], [0.7], 2),
        (LINE, 50, [0.02], [-1.3], "insulated"),
        (LINE, 20, [0.1], [3], "exp(x)"),
        (ELL, 2, [0.6, 0.25], [0.3, -0.4], "insulated"),
        (ELL, 2, [0.6, 0.25], [0.3, -0.4], "exp(x)"),
    ],
)
def test_a_steady_solution_is_that_of_a_dense_solve(
    boxes, panels, sigma, shift, exterior, tmp_path
):
    x, weights = nodes_on(boxes, panels)
    z = (x[:, None] - x - shift) / sigma
    density = np.exp(-(z**2).sum(-1) / 2) / np.prod(np.sqrt(2 * np.pi) * np.array(sigma))
    arriving, load = 3 * density * weights, np.cos(x.sum(1))
    leaving = 3 * weights @ density if exterior == "insulated" else np.full(len(x), 3.0)
    if exterior == "exp(x)":
        load += 3 * np.exp(x[:, 0] - shift[0] + sigma[0] ** 2 / 2) - arriving @ np.exp(x[:, 0])
    elif exterior != "insulated":
        load += exterior * (3 - arriving.sum(1))
    expected = np.linalg.solve(np.diag(leaving + 0.5) - arriving, load)

    operator = {"gaussian": sigma, "shift": shift, "weight": 3}
    problem = {"domain": boxes, "operator": operator, "exterior": exterior, "reaction": 0.5}
    u = ndtnn.solve(problem | {"source": "cos(sum(x[i]))"}, tolerance=1e-5)
    assert relative_error(u(x), expected, weights) < min(1e-5, 3 * u.metrics["error_estimate"])
    if exterior == "insulated":
        assert 0.5 * u.integral() == pytest.approx(weights @ load, abs=1e-5)
    u.save(tmp_path / "u.pt")
    assert np.abs(ndtnn.load(tmp_path / "u.pt").residual(x[::37])).max() < 1e-3


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"gaussian": [0.1, 0.2, 0.3]}, "gaussian: the list has length 3.*one number for each"),
        ({"gaussian": 0.1, "shift": [1]}, "shift: the list has length 1.*a single number"),
        ({"gaussian": [0.1, -1]}, "the deviation is -1; give one above 0"),
        ({"fractional": 0.5, "shift": 1}, "'shift' belongs to a gaussian part"),
    ],
)
def test_bad_widths_and_shifts_are_refused(part, message):
    with pytest.raises(ndtnn.InputError, match=message):
        ndtnn.solve({"dim": 2, "operator": part, "exterior": 0, "source": 1})


def test_a_shift_that_traps_mass_at_an_insulated_face_has_no_steady_state():
    problem = {"dim": 1, "operator": {"gaussian": 0.05, "shift": 0.5}, "exterior": "insulated"}
    with pytest.raises(ndtnn.InputError, match="no jump lands in the domain; give a reaction"):
        ndtnn.solve(problem | {"source": "x - 0.5"})


def test_insulated_jumps_keep_the_integral_while_they_move_it():
    operator = [{"gaussian": 0.1, "shift": 0.3}, {"laplacian": 1e-3}]
    problem = {"domain": [[[0, 4]]], "operator": operator, "exterior": "insulated", "time": 0.2}
    u = ndtnn.solve(problem | {"initial": "exp(-(x - 1)^2 / 0.08)"}, tolerance=1e-5)
    x, weights = nodes_on(problem["domain"], 40)
    assert u.integral() == pytest.approx(np.sqrt(0.08 * np.pi), rel=1e-5)
    assert weights @ (x[:, 0] * u(x)) / u.integral() == pytest.approx(1 + 0.3 * 0.2, rel=3e-5)
