import numpy as np
import pytest
from dense import LSHAPE, SQUARE, points_in, relative
from spellings import SPELLINGS

import ndtnn

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 33)] * 2), axis=-1).reshape(-1, 2)
FORMULA = "exp(-20 * ((x - 0.3)^2 + (y - 0.6)^2)) + sin(3*x*y)"


def source(p):
    return np.exp(-20 * ((p - [0.3, 0.6]) ** 2).sum(1)) + np.sin(3 * p.prod(1))


def table(tmp_path, points, values, spelling="plain"):
    (tmp_path / "f.csv").write_bytes(SPELLINGS[spelling](np.column_stack([points, values])))
    return {"samples": tmp_path / "f.csv"}


@pytest.fixture(scope="module")
def expected():
    return ndtnn.solve({"dim": 2, "source": FORMULA, "boundary": "dirichlet"})(GRID)


def test_a_gridded_source_gives_its_formulas_solution(tmp_path, expected):
    table(tmp_path, GRID, source(GRID), "title")
    (tmp_path / "p.yaml").write_text("dim: 2\nsource: {samples: f.csv}\nboundary: dirichlet\n")
    u = ndtnn.solve(tmp_path / "p.yaml")
    assert relative(u(GRID), expected) < 1e-4
    assert 0 < u.metrics["source_fit_error"] < 1e-4


@pytest.mark.parametrize(("size", "limit"), [(5, 2e-2), (9, 1e-4), (13, 1e-4)])
def test_a_coarse_grid(tmp_path, size, limit):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, size)] * 2), axis=-1).reshape(-1, 2)
    u, v = (
        ndtnn.solve({"dim": 2, "source": data, "boundary": "dirichlet"}, tolerance=limit)
        for data in (table(tmp_path, grid, np.exp(grid.prod(1))), "exp(x*y)")
    )
    assert relative(u(GRID), v(GRID)) < limit


def test_an_array_gives_the_same_solution_as_a_file(tmp_path):
    points = points_in(SQUARE, 200)
    values = np.exp(points.prod(1))
    u, v = (
        ndtnn.solve({"dim": 2, "source": data, "boundary": "dirichlet"}, 0.2, tolerance=1e-2)
        for data in (table(tmp_path, points, values), {"samples": np.c_[points, values]})
    )
    assert np.array_equal(u(GRID), v(GRID))


def test_noise_shows_in_the_held_out_error(tmp_path, expected):
    points = points_in(SQUARE, 3000)
    noise = 0.02 * np.random.default_rng(1).standard_normal(len(points))
    problem = {
        "dim": 2,
        "source": table(tmp_path, points, source(points) + noise),
        "boundary": "dirichlet",
    }
    with pytest.warns(ndtnn.AccuracyWarning):
        u = ndtnn.solve(problem)
    assert u.metrics["source_fit_error"] == pytest.approx(
        relative(source(points) + noise, source(points)), rel=0.3
    )
    assert relative(u(GRID), expected) < u.metrics["error_estimate"]


@pytest.mark.parametrize("domain", [LSHAPE, [[[0, 1]]]])
def test_boundary_values_from_a_table(tmp_path, domain):
    points = GRID if domain is LSHAPE else np.array([[0.0], [1.0]])
    data = table(tmp_path, points, np.exp(points[:, 0] - points[:, -1] / 2), "no header")
    formula = f"exp(x - x{points.shape[1]} / 2)"
    u, v = (
        ndtnn.solve({"domain": domain, "boundary": {"dirichlet": g}}, 0.1) for g in (data, formula)
    )
    assert relative(u(points_in(domain)), v(points_in(domain))) < 1e-4


@pytest.mark.parametrize(
    ("points", "key", "message"),
    [
        (
            GRID * [0.5, 1],
            "source",
            "covers x1 from 0 to 0.5 in the domain, but values are needed from 0 to 1",
        ),
        (GRID * 1000 + 5, "source", "has 0 rows in the domain"),
        (GRID * 0.9 + 0.05, "boundary", "has 0 rows on the face x1 = 0"),
    ],
)
def test_a_table_that_misses_its_region_is_refused(tmp_path, points, key, message):
    data = table(tmp_path, points, points[:, 0])
    with pytest.raises(ndtnn.InputError, match=f"f.csv.* {message}"):
        ndtnn.solve(
            {
                "dim": 2,
                "boundary": "dirichlet",
                key: data if key == "source" else {"dirichlet": data},
            }
        )


def test_monte_carlo_fits_by_adam_and_lbfgs():
    surrogate = {"name": "tnn", "optimizer": "adam_lbfgs", "samples": 1500, "adam_steps": 500}
    u = ndtnn.solve("neumann_nontensor", 0.2, dim=2, surrogate=surrogate, tolerance=2e-2)
    v = ndtnn.solve("neumann_nontensor", 0.2, dim=2)
    assert 1e-7 < u.metrics["source_fit_error"] < 2e-2
    assert relative(u(GRID), v(GRID)) == pytest.approx(u.metrics["error_estimate"], rel=0.5)
