"""Least squares on plain functions, against known minima."""

import itertools
import math

import numpy as np
import pytest
import torch

from ndtnn.linalg.inexact_matrix import InexactMatrix
from ndtnn.linalg.levenberg_marquardt import LevenbergMarquardt


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def minimised(function, start, low=-math.inf, high=math.inf, logarithmic=False):
    """The minimum, and the number of trials. A residual that is not finite is a refusal."""
    start = tensor(start)
    bounds = (tensor(end).expand_as(start) for end in (low, high))
    method = LevenbergMarquardt(start, function(start), *bounds)
    for trials in range(100):
        jacobian = torch.autograd.functional.jacobian(function, method.values)
        method.linearise(jacobian, 0 * start, torch.full(start.shape, logarithmic))
        if method.gauss_newton().effect.norm() < 1e-7:
            return method.values.tolist(), trials
        step = method.step()
        residual = function(step.values)
        method.judge(step, residual if residual.isfinite().all() else None)
    raise AssertionError("it did not converge")


def rosenbrock(p):
    return torch.stack([10 * (p[1] - p[0] ** 2), 1 - p[0]])


def test_a_curved_valley_is_followed_to_its_minimum_or_to_a_bound():
    assert minimised(rosenbrock, [-1.2, 1])[0] == pytest.approx([1, 1])
    assert minimised(rosenbrock, [0, 0])[0] == pytest.approx([1, 1])
    (x, y), _ = minimised(rosenbrock, [-1.2, 1], high=[0.5, 2])
    assert (x, y) == (0.5, pytest.approx(0.25))


def test_a_logarithm_crosses_decades_in_few_steps():
    found, trials = minimised(lambda p: p.log() - 3, [1e-9], 1e-9, 1e9, logarithmic=True)
    assert found == pytest.approx([math.exp(3)])
    assert trials <= 6


def test_a_refusal_shortens_the_step():
    assert minimised(lambda p: (p - 9).log() + 2, [20])[0] == pytest.approx([9 + math.exp(-2)])


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_the_same_unknowns_as_an_exhaustive_search(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(6, 3)) + 2, 10 * random.normal(size=6)
    candidates = []
    for ends in itertools.product([-1.0, 1.0, math.nan], repeat=3):
        x, is_free = np.nan_to_num(ends), np.isnan(ends)
        x[is_free] = np.linalg.lstsq(a[:, is_free], b - a @ x, rcond=None)[0]
        candidates += [x] * bool(abs(x).max() <= 1)
    best = min(candidates, key=lambda x: np.linalg.norm(a @ x - b))
    found, _ = minimised(lambda p: tensor(a) @ p - tensor(b), [1, -1, 0], -1, 1)
    assert found == pytest.approx(best)


def test_broyden_s_update_predicts_the_step_just_taken():
    start = tensor([0.5, 0.5])
    method = LevenbergMarquardt(start, rosenbrock(start), start - 9, start + 9)
    method.linearise(torch.autograd.functional.jacobian(rosenbrock, start), 0 * start, start < 0)
    method.radius = 0.3
    step = method.step()
    assert method.judge(step, rosenbrock(step.values))
    change = rosenbrock(step.values) - rosenbrock(start)
    assert not torch.allclose(step.effect, change)
    assert torch.allclose(method.jacobian @ step.move, change)


def test_the_rank_is_judged_against_the_errors_in_any_units():
    random, units = np.random.default_rng(0), np.array([1e-8, 1, 1e8, 1])
    a, c = random.normal(size=(2, 30))
    noise = 1e-6 * random.normal(size=(30, 4))
    columns = tensor((np.c_[a, 2 * a, c, 0 * a] + noise) * units)
    blurred = InexactMatrix(columns, tensor(np.linalg.norm(noise, axis=0) * units))
    deviation = math.sqrt(np.linalg.inv(np.c_[a, c].T @ np.c_[a, c])[1, 1]) / 1e8
    expected = [math.inf, math.inf, pytest.approx(deviation, rel=1e-4), math.inf]
    assert (blurred.rank, blurred.deviations.tolist()) == (2, expected)
    assert blurred.is_idle.tolist() == [False, False, False, True]
    assert InexactMatrix(columns, tensor(1e-11 * units)).rank == 4
