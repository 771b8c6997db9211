"""Problems with an `operator`, against closed forms, Fourier integrals and dense solves."""

import math

import numpy as np
import pytest
from dense import points_in, relative

import ndtnn
from ndtnn.equations.jumps.gaussian_sums import WaveRange, as_gaussians
from ndtnn.problem.domain import Domain
from ndtnn.problem.operators import read_operator

L_SHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
# Each kind of part, with its symbol in s = |ξ|². That of the kernel is for d = 1.
PARTS = {
    "fractional": ({"fractional": 0.3}, lambda s: s**0.3),
    "tempered": (
        {"fractional": 0.6, "tempering": 3, "weight": 0.5},
        lambda s: ((9 + s) ** 0.6 - 9**0.6) / 2,
    ),
    "gaussian": ({"gaussian": 0.2, "weight": 4}, lambda s: 4 * (1 - np.exp(-0.02 * s))),
    "kernel": ({"kernel": "exp(-r / 0.1)"}, lambda s: 0.2 * (1 - 1 / (1 + 0.01 * s))),
    "function": ({"kernel": lambda r: np.exp(-r / 0.1)}, lambda s: 0.2 * s / (100 + s)),
    "laplacian": ({"laplacian": 0.01, "weight": 2}, lambda s: 0.02 * s),
}


def gauss(edges, order=12):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (np.array(edges)[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def bell(x, width):
    return np.exp(-(x**2).sum(1) / (2 * width**2))


def applied_to_bell(symbol, x, width):
    """The inverse Fourier transform of the symbol times the bell's, in one or three dimensions."""
    k, weights = gauss([0, *2.0 ** np.arange(-20, 0), *range(1, 10)], 16)
    phases = np.outer(np.linalg.norm(x, axis=1), k / width)
    waves = np.cos(phases) if x.shape[1] == 1 else k**2 * np.sinc(phases / np.pi)
    return waves @ (weights * symbol((k / width) ** 2) * np.exp(-(k**2) / 2)) * math.sqrt(2 / np.pi)


@pytest.mark.parametrize(("kind", "dim"), [*((it, 1) for it in [*PARTS, "all"]), ("tempered", 3)])
def test_each_part_has_its_symbol(kind, dim):
    """A bell that is next to zero outside the domain solves the problem with its own image."""
    operator, symbols = zip(*(PARTS.values() if kind == "all" else [PARTS[kind]]), strict=True)
    tolerance, width = 1e-5 if dim == 1 else 1e-3, 0.3
    problem = ndtnn.Problem(
        domain=[[[-2, 1.8]] * dim],
        operator=operator,
        exterior=0,
        source=lambda x: applied_to_bell(lambda s: sum(it(s) for it in symbols), x, width),
    )
    u = ndtnn.solve(problem, tolerance=tolerance)
    x = points_in([[[-0.6, 0.6]] * dim])
    assert relative(u(x), bell(x, width)) < 3 * tolerance


@pytest.mark.parametrize("dim", [2, 3, 10])
def test_the_fit_of_a_kernel_has_its_fourier_transform(dim):
    length, s = 0.05, np.geomspace(1e-2, 1e8, 200)
    mass = (2 * length) ** dim * math.pi ** ((dim - 1) / 2) * math.gamma((dim + 1) / 2)
    parts = read_operator({"kernel": f"exp(-r / {length})"}, Domain((((0, 1),) * dim,)), "problem")
    fit = as_gaussians(parts, WaveRange((1.0,) * dim, 1.0), 1e-6)
    assert fit.error <= 1e-6
    assert fit(s) == pytest.approx(mass * (1 - (1 + length**2 * s) ** (-(dim + 1) / 2)), rel=2e-6)


@pytest.mark.parametrize("order", [0.1, 0.25, 0.5, 0.75, 0.95])
def test_the_closed_form_on_an_interval_and_the_estimate(order):
    problem = {"domain": [[[-1, 1]]], "operator": {"fractional": order}, "exterior": 0, "source": 1}
    u = ndtnn.solve(problem, tolerance=1e-6)
    distances, weights = gauss([0, *2.0 ** np.arange(-46, 1)])
    exact = (distances * (2 - distances)) ** order / math.gamma(1 + 2 * order)
    squares = sum(weights @ (u(side * (1 - distances)) - exact) ** 2 for side in (-1, 1))
    error = math.sqrt(squares / (2 * weights @ exact**2))
    assert error < 1e-6
    assert error / 3 < u.metrics["error_estimate"] < 3 * error


@pytest.mark.parametrize("model", ["auto", "tnn"])
def test_units_and_the_exterior_scale_and_shift_the_solution(model):
    problem = {"operator": {"fractional": 0.5}, "exterior": 2e-6, "source": 1}
    u = ndtnn.solve(problem | {"domain": [[[3e-6, 7e-6]]]}, model=model, tolerance=1e-4)
    x = np.linspace(3.1e-6, 6.9e-6, 20)
    assert relative(u(x), 2e-6 + np.sqrt((x - 3e-6) * (7e-6 - x))) < 3e-4


@pytest.mark.parametrize(
    ("domain", "operator", "moment"),
    [
        ([[[0, 1]] * 5], {"gaussian": 0.1, "weight": 50}, 5 * 50 * 0.1**2),
        (L_SHAPE, {"kernel": "1000 * exp(-r / 0.05)"}, 1000 * 12 * math.pi * 0.05**4),
    ],
    ids=["gaussian", "kernel"],
)
def test_a_quadratic_patch(domain, operator, moment):
    """L|x|² is minus the kernel's second moment."""
    problem = {"domain": domain, "operator": operator, "exterior": "sum(x[i]^2)", "source": -moment}
    u, x = ndtnn.solve(problem, tolerance=1e-4), points_in(domain)
    assert relative(u(x), (x**2).sum(1)) < 1e-4


@pytest.mark.parametrize("exterior", [0.7, "insulated"])
def test_a_dense_solve_on_a_union(exterior):
    domain, deviation, rate = [*L_SHAPE, [[1.1, 1.4], [0.2, 0.7]]], 0.15, 6
    rules = [[gauss(ends, 14) for ends in box] for box in domain]
    x = np.concatenate([np.dstack(np.meshgrid(a, b)).reshape(-1, 2) for (a, _), (b, _) in rules])
    weights = np.concatenate([np.outer(b, a).ravel() for (_, a), (_, b) in rules])
    squares = ((x[:, None] - x) ** 2).sum(2)
    jumps = rate * weights * np.exp(-squares / (2 * deviation**2)) / (2 * np.pi * deviation**2)
    leaving, outside = (0, 0) if exterior == "insulated" else (rate - jumps.sum(1), exterior)
    matrix = np.diag(jumps.sum(1) + leaving + 1 + x[:, 0] * x[:, 1]) - jumps
    expected = np.linalg.solve(matrix, np.cos(3 * x[:, 0]) + x[:, 1] + leaving * outside)
    problem = ndtnn.Problem(
        domain=domain,
        operator={"gaussian": deviation, "weight": rate},
        exterior=exterior,
        reaction="1 + x*y",
        source="cos(3*x) + y",
    )
    assert relative(ndtnn.solve(problem, tolerance=1e-6)(x), expected) < 2e-6


def test_a_dense_fractional_solve_on_two_intervals():
    """On (−1, 1), (−Δ)^½ takes sin nθ to n sin nθ / sin θ, with x = cos θ."""
    n = np.arange(1, 41)
    angles = n * np.pi / (len(n) + 1)
    sines, weights = np.sin(np.outer(angles, n)), np.sin(angles) * np.pi / (len(n) + 1)
    x, y = 0.5 + 0.5 * np.cos(angles), 2.1 + 0.9 * np.cos(angles)
    own, far = n * sines / np.sin(angles)[:, None], -1 / (np.pi * (x[:, None] - y) ** 2)
    matrix = np.block(
        [[own / 0.5, 0.9 * far * weights @ sines], [0.5 * far.T * weights @ sines, own / 0.9]]
    )
    expected = np.linalg.solve(matrix, 1 + np.r_[x, y]).reshape(2, -1) @ sines.T
    problem = {"operator": {"fractional": 0.5}, "exterior": 0, "source": "1 + x"}
    u = ndtnn.solve(problem | {"domain": [[[0, 1]], [[1.2, 3]]]}, tolerance=1e-6)
    assert relative(u(np.r_[x, y]), expected.ravel()) < 1e-5


def test_an_insulated_laplacian_on_a_union():
    wave = "cos(2*pi*x) * cos(2*pi*y)"
    problem = {"domain": L_SHAPE, "operator": {"laplacian": 1}, "exterior": "insulated"}
    u = ndtnn.solve(problem | {"reaction": 1, "source": f"(1 + 8*pi^2) * {wave}"})
    x = points_in(L_SHAPE)
    assert relative(u(x), np.cos(2 * np.pi * x).prod(1)) < 2e-4


def test_the_residual_of_a_fractional_part():
    problem = {"dim": 1, "operator": {"fractional": 0.5}, "exterior": 0, "reaction": "1 + x"}
    u = ndtnn.solve(problem | {"source": "exp(x)"}, tolerance=1e-6)
    # The solution for another source leaves a residual that is far from zero, and known.
    other = ndtnn.solve(problem | {"source": "exp(x) + sin(5*x)"}, tolerance=1e-6)
    x = np.linspace(0.1, 0.9, 9)
    assert np.abs(u.residual(x)).max() < 1e-3
    crossed = ndtnn.Solution(u._equation, other._function, u._right_hand_side, {})
    assert crossed.residual(x) == pytest.approx(np.sin(5 * x), abs=1e-3)


def test_the_residual_of_a_rough_solve_against_quadrature():
    problem = {"dim": 2, "operator": {"gaussian": 0.2, "weight": 3}, "exterior": 2, "source": "x"}
    u = ndtnn.solve(problem | {"reaction": 0.5}, model={"rank": 1}, tolerance=0.5)
    nodes, weights = gauss(np.linspace(0, 1, 21))
    y, x = np.dstack(np.meshgrid(nodes, nodes)).reshape(-1, 2), points_in(u.boxes, 5)
    densities = np.exp(-((x[:, None] - y) ** 2).sum(2) / 0.08) / (0.08 * np.pi)
    mean = 2 + densities @ (np.outer(weights, weights).ravel() * (u(y) - 2))
    expected = 3 * (u(x) - mean) + 0.5 * u(x) - x[:, 0]
    assert np.abs(expected).max() > 1e-3
    assert u.residual(x) == pytest.approx(expected, abs=1e-5)


def test_a_reaction_may_be_a_python_function_or_a_table():
    problem = {"dim": 1, "operator": {"laplacian": 1}, "exterior": 0}
    problem["source"] = "(pi^2 + 20*x^2) * sin(pi*x)"
    x = np.linspace(0, 1, 60)
    for reaction in (lambda x: 20 * x[:, 0] ** 2, {"samples": np.c_[x, 20 * x**2]}):
        u = ndtnn.solve(problem | {"reaction": reaction}, tolerance=1e-3)
        assert relative(u(x), np.sin(np.pi * x)) < 2e-3
        assert u.metrics["coefficient_fit_error"] < 1e-3


def test_a_sharp_cut_off_is_reported_with_its_error_in_many_dimensions():
    problem = {"dim": 4, "operator": {"kernel": "100 * (r < 0.5)"}, "exterior": 0, "source": 1}
    with pytest.warns(ndtnn.AccuracyWarning) as caught:
        u = ndtnn.solve(problem, tolerance=1e-3)
    assert any("Gaussians fit the kernel poorly" in str(it.message) for it in caught)
    assert (u.metrics["tolerance_met"], u.metrics["limited_by"]) == (False, "operator fit")
    assert u.metrics["error_estimate"] > 1e-3


@pytest.mark.parametrize(("order", "has_slopes"), [(0.5, False), (0.75, True)])
def test_exact_only_measures_and_an_infinite_h1_error_is_left_out(order, has_slopes):
    problem = {"dim": 1, "operator": {"fractional": order}, "exterior": 0, "source": 1}
    u = ndtnn.solve(problem | {"exact": 1}, tolerance=1e-4)
    x, weights = gauss([0, *2.0 ** np.arange(-30, 0)])
    closed_form = (x * (1 - x)) ** order / math.gamma(1 + 2 * order)
    distance = math.sqrt(2 * weights @ (closed_form - 1) ** 2)
    assert u.metrics["l2_error"] == pytest.approx(distance, rel=1e-3)
    assert ("h1_error" in u.metrics) == has_slopes
