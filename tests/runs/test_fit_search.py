"""A fit's search and findings, with closed forms in place of the solves and their errors."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from ndtnn import InputError
from ndtnn.clock import NEVER
from ndtnn.problem.observations import Observations
from ndtnn.problem.parameters import read_parameters
from ndtnn.runs.fit.findings import Findings
from ndtnn.runs.fit.search import FitSearch
from ndtnn.runs.fit.trials import Trial, Trials

X = torch.linspace(0.1, 1, 25, dtype=torch.float64)
NOISE = 1e-3 * torch.tensor(np.random.default_rng(0).normal(size=25))


class ClosedForms(Trials):
    """A solve errs by `excess` times its estimate, which cannot fall below `floor`."""

    def __init__(self, model, parameters, measured, sigma=None, excess=1.0, floor=0.0):
        given = {k: v if isinstance(v, dict) else {"start": v} for k, v in parameters.items()}
        sigmas = None if sigma is None else np.full(len(measured), sigma)
        rows = Observations(X.numpy()[:, None], None, measured.numpy(), sigmas)
        case = SimpleNamespace(observations=rows, parameters=read_parameters(given, None))
        super().__init__(SimpleNamespace(case=case, target=1e-6, device="cpu"))
        self.model, self.excess, self.floor = model, excess, floor

    def at(self, values, tolerance, deadline, near):
        error = max(tolerance / 2, self.floor)
        read = self.model(*values) * (1 + self.excess * error) / self.sigmas
        if not read.isfinite().all():
            raise InputError("it blows up")
        solution = SimpleNamespace(metrics={"error_estimate": error}, read=read)
        solved = SimpleNamespace(solution=solution)
        return Trial(values, tolerance, solved, read - self.measured, float(read.norm()))

    def read(self, solution):
        return solution.read

    def target(self, trial):
        return self.plan.target

    def jacobian(self, trial, accuracy, deadline):
        steps = 1e-20j * torch.eye(len(trial.values), dtype=torch.complex128)
        columns = [self.model(*trial.values + step).imag * 1e20 / self.sigmas for step in steps]
        jacobian = torch.stack(columns, 1)
        count = jacobian.numel()
        blur = accuracy / 2 * jacobian * (torch.arange(count) ** 2).sin().reshape(jacobian.shape)
        return jacobian + blur, blur.norm(dim=0)

    def plan_at(self, values):
        self.at(self.tensor([*values.values()]), 1e-3, NEVER, None)


def fitted(*arguments, **keywords):
    search = FitSearch(ClosedForms(*arguments, **keywords), {}, NEVER)
    reason = next(filter(None, (search.advance(NEVER) for _ in range(100))))
    findings = Findings(search, search.here.solved.solution, reason, NEVER)
    return search.here.values.tolist(), findings.metrics(), "\n".join(findings.warnings())


SLOPE = float(X @ (2 * X + NOISE) / (X @ X))
ERROR = float(((2 - SLOPE) * X + NOISE).norm() / math.sqrt(24) / X.norm())


@pytest.mark.parametrize(
    ("slope", "start"),
    [
        *((lambda k: 1 / k, start) for start in (1e-6, 1e6, {"start": 1e3, "range": [0, 1e3]})),
        *((lambda q: q, start) for start in (0, 1e-9, -1e6)),
        (lambda q: q**2, 0),
        (lambda a: torch.exp(-a), 60),
        (lambda a: 1 / torch.sqrt(1 - a), -3),
    ],
)
def test_starts_far_away_at_zero_and_on_plateaus_converge(slope, start):
    (value,), metrics, warnings = fitted(lambda p: slope(p) * X, {"p": start}, 2 * X + NOISE)
    assert float(slope(X.new_tensor(value))) == pytest.approx(SLOPE, abs=0.02 * ERROR)
    assert (warnings, [*metrics]) == ("", ["parameter_p_error"])


def test_an_error_at_the_rows_far_above_the_estimate_is_solved_away_or_reported():
    line = lambda q: q * X, {"q": 1}, 2 * X + NOISE
    (value,), metrics, warnings = fitted(*line, excess=3000)
    assert (value, warnings) == (pytest.approx(SLOPE, abs=0.15 * ERROR), "")
    assert metrics["parameter_q_error"] == pytest.approx(ERROR, rel=5e-3)
    _, metrics, warnings = fitted(*line, floor=5e-4)
    assert warnings.startswith("the solver's error moves q, and could not be lowered")
    assert metrics["tolerance_met"] is False


def test_scatter_below_the_tolerance_still_sets_the_standard_error():
    (value,), metrics, warnings = fitted(
        lambda q: 2000 + q**3 * X, {"q": 1}, 2000 + 2 * X + NOISE, excess=0.01
    )
    assert (value**3, warnings) == (pytest.approx(SLOPE, abs=0.15 * ERROR), "")
    assert 3 * value**2 * metrics["parameter_q_error"] == pytest.approx(ERROR, rel=1e-2)


@pytest.mark.parametrize(
    ("model", "found"),
    [
        (lambda a, b, c: a * b * X + c, "a and b apart: only the product a*b is"),
        (lambda a, b, c: (a + b) * X + c, "a and b apart: only the sum a + b is"),
        (lambda a, b, c: (a - 2.5 * c) * X + b, "a and c apart: only the difference a - 2.5*c is"),
        (lambda a, b, c: a * b / c**2 * X, "a, b and c apart: only the ratio a*b/c^2 is"),
        (lambda a, b, c: (a * X + b) / c, "only the ratio a/c and the ratio b/c are"),
        (lambda a, b, c: (a + b**3) * X + c, "a and b apart: only 1 combination of them is"),
        (lambda a, b, c: a * X + c, "b has no effect at the observations"),
    ],
)
def test_what_the_data_determine_is_named(model, found):
    _, metrics, warnings = fitted(model, dict.fromkeys("abc", 1), 2 * X + 0.5 + NOISE)
    assert found in warnings
    assert "\n" not in warnings
    named = warnings.partition(":")[0].replace(",", "").split()
    assert [metrics[f"parameter_{k}_error"] == math.inf for k in "abc"] == [
        k in named for k in "abc"
    ]


def test_nearly_equal_effects_are_still_told_apart():
    columns = torch.stack([X, X + 1e-3 * X**2], 1)
    _, metrics, warnings = fitted(
        lambda a, b: (a + b) * X + 1e-3 * b * X**2, {"a": 0, "b": 0}, X + NOISE, sigma=1e-3
    )
    expected = 1e-3 * (columns.T @ columns).inverse().diagonal().sqrt()
    assert ([*metrics.values()], warnings) == (pytest.approx(expected.tolist(), rel=1e-2), "")


def test_the_other_doubts_are_named():
    data = 2 * X + NOISE
    values, _, warnings = fitted(lambda q: q * X, {"q": {"start": 0.1, "range": [0.1, 1.5]}}, data)
    assert values == [1.5]
    assert warnings.startswith("q ends on the upper end of its range, 1.5")
    _, metrics, warnings = fitted(lambda q: q * X, {"q": 1}, data, sigma=1e-4)
    assert "times what sigma allows" in warnings
    assert metrics["parameter_q_error"] == pytest.approx(1e-4 / float(X.norm()), rel=5e-3)
    _, metrics, warnings = fitted(lambda q: q * X[:1], {"q": 1}, data[:1])
    assert math.isnan(metrics["parameter_q_error"])
    assert "as many rows as parameters" in warnings
    _, metrics, warnings = fitted(lambda q: (q + 0 * torch.log(1.5 - q)) * X, {"q": 1}, data)
    assert warnings.startswith("the fit of q has not converged")
    assert "it blows up" in warnings
    assert metrics["tolerance_met"] is False
    with pytest.raises(InputError, match="cannot start at q = -1; give another start: it blows up"):
        fitted(lambda q: q.log() * X, {"q": -1}, data)


@pytest.mark.parametrize("start", [0.3, 0.7, 1.5, 3, 10])
@pytest.mark.parametrize("excess", [100, 1000])
def test_an_error_that_varies_by_row_neither_ends_a_fit_nor_slows_it(start, excess):
    """As at sensors next to a wall. The error changes with the mesh, so it spoils short secants."""

    class NextToAWall(ClosedForms):
        def at(self, values, tolerance, deadline, near):
            trial = super().at(values, tolerance, deadline, near)
            error = excess * trial.error * torch.cos(40 * X + 3 * math.log(tolerance))
            trial.solved.solution.read += error
            return trial._replace(residual=trial.residual + error)

    search = FitSearch(NextToAWall(lambda k: X / k, {"k": start}, 2 * X + NOISE), {}, NEVER)
    assert next(filter(None, (search.advance(NEVER) for _ in range(20))), None) == "converged"
    assert 1 / float(search.here.values) == pytest.approx(SLOPE, abs=0.15 * ERROR)


@pytest.mark.parametrize("origin", [300, 1e4])
def test_a_place_far_from_the_origin_is_fitted_as_one_near_it(origin):
    def bump(c):
        return torch.exp(-(((X - c) / 0.2) ** 2))

    measured = bump(0.35) + NOISE
    trials = ClosedForms(lambda c: bump(c - origin), {"c": origin + 0.5}, measured)
    search = FitSearch(trials, {}, NEVER)
    assert next(filter(None, (search.advance(NEVER) for _ in range(20))), None) == "converged"
    place = float(search.here.values) - origin
    slope, residual = 50 * (X - place) * bump(place), bump(place) - measured
    error = float(residual.norm() / math.sqrt(24) / slope.norm())
    assert abs(slope @ residual / (slope @ slope)) < 0.05 * error
    assert float(search.last.jacobian.norm()) == pytest.approx(float(slope.norm()), rel=0.01)
