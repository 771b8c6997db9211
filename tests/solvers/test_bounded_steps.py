"""The Gauss–Newton step within bounds, against a search over all faces of the box."""

from itertools import product

import numpy as np
import pytest
import torch

from ndtnn.linalg.levenberg_marquardt import LevenbergMarquardt


def least_norm(matrix, residual):
    """Of residual + matrix p, for p in the unit cube."""
    norms = []
    for face in map(np.array, product([0, 1, np.nan], repeat=matrix.shape[1])):
        free, point = np.isnan(face), np.nan_to_num(face)
        point[free] = np.linalg.lstsq(matrix[:, free], -residual - matrix @ point, rcond=None)[0]
        norms.append(np.linalg.norm(residual + matrix @ point.clip(0, 1)))
    return min(norms)


def test_a_step_from_a_corner_reaches_the_minimum_of_nearly_parallel_columns():
    random, zero = np.random.default_rng(0), torch.zeros(3, dtype=torch.float64)
    for _ in range(30):
        matrix = random.normal(size=(8, 1)) + 0.1 * random.normal(size=(8, 3))
        residual = random.normal(size=8) - matrix.sum(1) / 2
        method = LevenbergMarquardt(zero, torch.from_numpy(residual), zero, zero + 1)
        method.linearise(torch.from_numpy(matrix), zero + 1e-10, zero > 0)
        found = np.linalg.norm(residual + matrix @ method.gauss_newton().values.numpy())
        assert found == pytest.approx(least_norm(matrix, residual), rel=1e-9)
