"""The factorisations by which a bond is truncated and widened."""

import numpy as np
import pytest
import torch
from support import seeded

from ndtnn.formats.train.enrichment import split, widened
from ndtnn.tensors.cores import left_singular


@pytest.mark.parametrize("shape", [(600, 20), (30, 20), (20, 600)])
def test_left_singular_vectors_agree_with_numpys(shape):
    matrix = seeded().normal(*shape)
    vectors, values = left_singular(matrix)
    expected, sizes, _ = np.linalg.svd(matrix.numpy(), full_matrices=False)
    np.testing.assert_allclose(values, sizes, rtol=1e-12)
    np.testing.assert_allclose(abs(expected.T @ vectors.numpy()), np.eye(20), atol=1e-10)


@pytest.mark.parametrize("kind", ["orthogonal", "in the frame", "zero", "too many"])
def test_a_widened_frame_is_orthonormal_and_spans_the_columns(kind):
    random = seeded()
    core = random.normal(2, 6, 3) @ random.normal(3, 5)
    _, frame, weights = split(core, 5, 1e-10, 3)
    basis, columns = frame.flatten(0, 1), random.normal(12, 11 if kind == "too many" else 2)
    inside = basis @ (basis.T @ columns)
    columns = {"in the frame": inside, "zero": 0 * inside}.get(kind, columns - inside)
    wider, weights = widened((frame, weights), columns)
    basis = wider.flatten(0, 1)
    np.testing.assert_allclose(basis.T @ basis, np.eye(min(3 + columns.shape[1], 12)), atol=1e-14)
    torch.testing.assert_close(basis @ (basis.T @ columns), columns, rtol=0, atol=1e-13)
    torch.testing.assert_close(wider @ weights, core, rtol=0, atol=1e-13)
