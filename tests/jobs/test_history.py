"""The curves that a job logs."""

import csv

import numpy as np
import pytest
from dense import SQUARE, gauss
from support import metrics_of, train

import ndtnn

CURVES = ("residual_mean", "l2_error", "h1_error")


@pytest.fixture
def history(tmp_path, no_wandb, no_pictures, ticking_clock):
    def run(name, settings):
        assert train(*settings.split(), f"hydra.run.dir='{tmp_path / name}'") == 0
        with (tmp_path / name / "history.csv").open() as file:
            return list(csv.DictReader(file)), metrics_of(tmp_path / name)

    return run


def steps_with_curves(rows):
    return [int(row["step"]) for row in rows if all(row[key] for key in CURVES)]


@pytest.mark.parametrize(
    ("share", "expected"), [("1e-9", [*range(1, 21), 24]), ("0.9", [*range(1, 25)])]
)
def test_the_share_governs_only_the_steps_after_the_twentieth(history, share, expected):
    settings = "dim=3 delta=0.2 tolerance=1e-9 model.rank=6 optimizer.max_steps=24"
    rows, _ = history("run", f"{settings} logging.share={share}")
    assert [int(row["step"]) for row in rows if row["energy"]] == [*range(1, 25)]
    assert steps_with_curves(rows) == expected


def test_the_refining_train_logs_every_pass(history):
    rows, metrics = history("run", "dim=4 model=tensor_train tolerance=1e-8 logging.share=1e-9")
    assert metrics["steps"] > 2
    assert steps_with_curves(rows) == [*range(1, metrics["steps"] + 1)]
    assert float(rows[-1]["residual_mean"]) < float(rows[0]["residual_mean"]) / 10


def test_a_row_holds_the_errors_of_the_solution_at_its_step(history, tmp_path):
    problem = tmp_path / "problem.yaml"
    problem.write_text("{dim: 2, exact: exp(x*y), boundary: dirichlet, delta: 0.2}")
    settings = f"problem_file='{problem}' tolerance=1e-9 model.rank=4"
    row = history("long", f"{settings} optimizer.max_steps=5")[0][1]
    history("short", f"{settings} optimizer.max_steps=2")

    u, (x, weights) = ndtnn.load(tmp_path / "short"), gauss(SQUARE[0], 80)
    exact = np.exp(x.prod(1))
    values = weights @ (u(x) - exact) ** 2
    slopes = weights @ ((u.gradient(x) - exact[:, None] * x[:, ::-1]) ** 2).sum(1)
    assert float(row["l2_error"]) == pytest.approx(values**0.5, rel=1e-4)
    assert float(row["h1_error"]) == pytest.approx((values + slopes) ** 0.5, rel=1e-4)
    assert float(row["residual_mean"]) == pytest.approx(weights @ abs(u.residual(x)), rel=0.2)
