"""Boundary rules beside a Laplacian, their fluxes and the free level, against closed forms."""

import math

import numpy as np
import pytest
from support import solve_and_listen

import ndtnn

E = math.e
L_SHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
APART = [[[0, 1], [0, 1]], [[2, 3], [0, 1]]]
WALL, INSULATED = {"dirichlet": 0}, {"neumann": 0}
LAPLACIAN = {"laplacian": 1}


def solve(problem, tolerance=1e-6):
    return ndtnn.solve({"dim": 2, "operator": LAPLACIAN} | problem, tolerance=tolerance)


def fluxes(u, count, **when):
    return [u.flux(k, **when) for k in range(1, count + 1)]


def test_all_kinds_of_rule_in_other_units(tmp_path):
    """u = (1 + x) exp(y/2), with two walls that meet at a corner."""
    rules = [
        {"where": "x = 0", "dirichlet": "exp(y/2)"},
        {"where": "y = 2", "dirichlet": f"(1 + x)*{E}"},
        {"where": "x = 3", "neumann": lambda x: 5 * np.exp(x[:, 1] / 2)},
        {"robin": "1 + x^2", "ambient": "(1 + x)*(1 - 2.5/(1 + x^2))"},
    ]
    problem = {"domain": [[[0, 3], [0, 2]]], "operator": {"laplacian": 5}, "boundary": rules}
    u = solve(problem | {"exact": "(1 + x)*exp(y/2)", "source": "-1.25*(1 + x)*exp(y/2)"})
    assert u.metrics["l2_relative"] < 1e-6
    expected = [10 * (E - 1), -18.75 * E, -10 * (E - 1), 18.75]
    assert fluxes(u, 4) == pytest.approx(expected, rel=1e-6)
    u.save(tmp_path / "u.pt")
    stored = ndtnn.load(tmp_path / "u.pt")
    assert stored.flux(4) == u.flux(4)
    assert abs(stored.residual([[1.3, 0.7]])[0]) < 1e-4


def test_walls_that_meet_share_the_source():
    rules = [{"where": "x = 0"} | WALL, {"where": "y = 0"} | WALL, WALL]
    u = solve({"boundary": rules, "source": 1})
    assert fluxes(u, 3) == pytest.approx([0.25, 0.25, 0.5], rel=2e-6)


@pytest.mark.parametrize("beta", [1e-3, 1e7])
def test_robin_faces_in_many_dimensions(beta):
    rules = [{"where": f"x1 = {end}", "robin": beta, "ambient": 1 - end} for end in (0, 1)]
    exact = f"(1 + {beta}*(1 - x1))/(2 + {beta})"
    u = solve({"dim": 6, "boundary": [*rules, INSULATED], "exact": exact, "source": 0})
    assert u.metrics["l2_relative"] < 1e-6
    assert fluxes(u, 3) == pytest.approx(np.array([-1, 1, 0]) * beta / (2 + beta), rel=1e-6)


def test_data_and_fluxes_in_time():
    """u = sin(x) cos(t), under a capacity of 2."""
    rules = [
        {"where": "x = 0"} | WALL,
        {"robin": 3, "ambient": "cos(t)*(sin(1) + cos(1)/3)"},
    ]
    data = {"exact": "sin(x)*cos(t)", "source": "sin(x)*(cos(t) - 2*sin(t))", "capacity": 2}
    u = solve({"dim": 1, "boundary": rules, "time": 1} | data)
    assert u.metrics["l2_relative"] < 1e-6
    for t in (0.3, 1):
        expected = [math.cos(t), -math.cos(1) * math.cos(t)]
        assert fluxes(u, 2, t=t) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("dim", "tolerance"), [(2, 1e-5), (4, 3e-3)])
def test_a_wall_that_ends_within_a_face(dim, tolerance):
    """Motz's singularity, in a masked tensor and in a sum of trains."""

    def root(x):
        return np.sqrt(x[:, 1] - 0.5 + 1j * x[:, 0])

    r = "sqrt(x1^2 + (x2 - 0.5)^2)"
    rules = [
        {"where": "x1 = 0 and x2 < 0.5"} | WALL,
        {"where": "x1 = 1", "neumann": f"sqrt(({r} - x2 + 0.5)/8)/{r}"},
        {"where": "x2 = 1", "neumann": f"sqrt(({r} + 0.5)/8)/{r}"},
        {"where": "x2 = 0", "neumann": f"-x1/sqrt(8*({r} + 0.5))/{r}"},
        INSULATED,
    ]
    u, x = (
        solve({"dim": dim, "boundary": rules}, tolerance),
        np.random.default_rng(0).random((9000, dim)),
    )
    error = np.linalg.norm(u(x) - root(x).real) / np.linalg.norm(root(x).real)
    assert error / 3 < u.metrics["error_estimate"] < min(3 * error, tolerance)
    assert u.flux(1) == pytest.approx(0.5**0.5, rel=tolerance)


def test_a_wall_that_ends_beside_a_robin_face():
    """The Robin rule's flux is also the integral of β u, by the midpoint rule in s = √(y − ½)."""
    rules = [{"where": "x = 0 and y < 0.5", "dirichlet": 1}, {"where": "x = 0", "robin": 3}]
    u, s = solve({"boundary": [*rules, INSULATED]}, 1e-4), (np.arange(500) + 0.5) / 500
    leaving = 3 * np.mean(u(np.c_[0 * s, 0.5 + s**2 / 2]) * s)
    assert fluxes(u, 2) == pytest.approx([-leaving, leaving], rel=1e-4)


def test_a_part_of_a_wall_may_cross_the_seam_of_a_periodic_axis():
    def strips(*ranges):
        rules = [{"where": f"x = 0 and {own}"} | WALL for own in ranges]
        return solve({"periodic": "y", "boundary": [*rules, INSULATED], "source": 1}, 1e-3)

    middle, split = strips("0.25 < y < 0.75"), strips("y < 0.25", "y > 0.75")
    x = np.array([[0.1, 0.1], [0.05, 0.45], [0.9, 0.3]])
    assert split(x) == pytest.approx(middle(x + np.array([0, 0.5])), rel=1e-3)
    assert fluxes(split, 2) == pytest.approx([0.5, 0.5], rel=1e-3)


def test_jumps_beside_rules():
    """Gaussian jumps leave a linear function alone."""
    operator = [LAPLACIAN, {"gaussian": 0.1, "weight": 10}]
    rules = [
        {"where": "x = 0", "dirichlet": "y"},
        {"where": "y = 0", "dirichlet": "x"},
        {"neumann": 1},
    ]
    data = {"exterior": "x + y", "exact": "x + y", "source": 0}
    u = solve({"operator": operator, "boundary": rules} | data)
    assert u.metrics["l2_relative"] < 1e-6
    assert fluxes(u, 3) == pytest.approx([1, 1, -2], rel=1e-6)


def test_modes_with_one_wall():
    u = solve({"boundary": [{"where": "x = 0"} | WALL, INSULATED], "modes": 3})
    assert u.eigenvalues == pytest.approx(math.pi**2 * np.array([0.25, 1.25, 2.25]), rel=1e-6)


def on_planes(**inflows):
    names = {"left": "x = 0", "step": "x = 0.5", "right": "x = 1"}
    return [*({"where": names[name], "neumann": h} for name, h in inflows.items()), INSULATED]


FREE_LEVELS = {
    "a union": {"domain": L_SHAPE, "boundary": on_planes(left=-1, step=1, right=1)}
    | {"source": 0, "exact": "x - 5/12"},
    "transport on a union": {
        "domain": L_SHAPE,
        "operator": [LAPLACIAN, {"transport": [2, 0]}],
        "boundary": on_planes(left=-11 / 6, step=5 / 6, right=-1 / 6),
    }
    | {"source": 2, "exact": "x - 5/12"},
    "advection": {"dim": 1, "operator": [LAPLACIAN, {"advection": 2}], "boundary": [INSULATED]}
    | {"source": "pi^2*cos(pi*x) - 2*pi*sin(pi*x)", "exact": "cos(pi*x)"},
    "one of two pieces": {"domain": APART, "boundary": [{"where": "x = 0"} | WALL, INSULATED]}
    | {"source": "(x < 1.5) + (x > 1.5)*pi^2*cos(pi*x)"}
    | {"exact": "(x < 1.5)*x*(1 - x/2) + (x > 1.5)*cos(pi*x)"},
    "a torus": {"dim": 1, "periodic": "all", "operator": {"fractional": 0.5}}
    | {"source": "2*pi*cos(2*pi*x)", "exact": "cos(2*pi*x)"},
}


@pytest.mark.parametrize(
    ("name", "value"),
    [*zip(FREE_LEVELS, [-13 / 60, -13 / 60, 0.809017, 0.809017, 0.309017], strict=True)],
)
def test_a_free_level_has_mean_zero(name, value):
    problem = FREE_LEVELS[name]
    u = solve(problem, 1e-5)
    assert u.metrics["l2_relative"] < 1e-5
    assert abs(u.metrics["imbalance_1"]) < 1e-5
    # `l2_error` allows for a free constant, so the level is checked at a point.
    point = [2.2, 0.3] if problem.get("domain") == APART else [0.2, 0.3][: u.dim]
    assert u([point])[0] == pytest.approx(value, rel=1e-4)


def test_each_insulated_piece_of_jumps_has_its_own_level():
    problem = {
        "dim": 1,
        "operator": {"gaussian": 0.05},
        "exterior": "insulated",
        "source": "cos(pi*x)",
    }
    one, two = solve(problem), solve(problem | {"domain": [[[0, 1]], [[2, 3]]]})
    x = np.array([[0.1], [0.7]])
    assert two(np.r_[x, x + 2]) == pytest.approx(np.r_[one(x), one(x)], rel=1e-5)
    assert one(x) == pytest.approx(-one(1 - x), rel=1e-5)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ({"boundary": on_planes(left=2), "source": 1}, "add up to 3, not 0"),
        ({"operator": {"gaussian": 0.1}, "exterior": "insulated", "source": 1}, "add up to 1,"),
        (
            {"domain": APART, "exterior": "insulated", "reaction": "x < 1.5", "source": 1},
            r"\[2, 3\]",
        ),
        # The data must balance against exp(−2x), whose mean of x is 1/2 − 1/(e² − 1).
        (FREE_LEVELS["advection"] | {"source": "x - 0.5", "exact": None}, "source less -0.15651"),
    ],
)
def test_data_that_do_not_balance_are_refused(problem, cause):
    with pytest.raises(ndtnn.InputError, match=f"no solution.*{cause}"):
        solve(problem)


def test_a_flux_between_walls_that_disagree_is_said_to_be_infinite():
    def plate(value):
        rules = [{"where": "x = 0", "dirichlet": value}, {"dirichlet": 0}]
        return ndtnn.solve({"dim": 2, "delta": 0, "boundary": rules}, tolerance=1e-3)

    assert plate("sin(pi*y)").flux(1) == pytest.approx(-2 / np.tanh(np.pi), rel=1e-2)
    assert "note" not in plate("y - y^2").metrics
    with pytest.warns(ndtnn.AccuracyWarning, match="flux_1 is infinite, flux_2 is infinite"):
        plate(1).flux(2)


@pytest.mark.parametrize("jump", [0, 1])
def test_so_is_one_between_curves_or_beside_a_table(jump):
    y = np.linspace(0, 1, 41)
    table = {"samples": np.stack([0 * y, y, y - y**2 + jump], 1)}
    square = {"dim": 2, "boundary": [{"where": "x = 0", "dirichlet": table}, {"dirichlet": 0}]}
    disc = {"dim": 2, "domain": [-1, 1], "inside": "x^2 + y^2 < 1"}
    disc["boundary"] = [{"where": "y > 0.3", "dirichlet": f"y - 0.3 + {jump}"}, {"dirichlet": 0}]
    for problem in (square, disc):
        note = solve_and_listen(problem, delta=0, tolerance=5e-2)[0].metrics.get("note", "")
        assert ("flux_1 is infinite, flux_2 is infinite" in note) == jump
