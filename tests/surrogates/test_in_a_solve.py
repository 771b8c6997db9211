"""What a user gets for data that random points cannot see."""

import numpy as np
import pytest
from dense import SQUARE, SQUARE_FACES, Dense

import ndtnn


def test_a_function_whose_peak_was_never_seen_is_warned_of():
    def source(x):
        return np.exp(-((x - [0.7, 0.4]) ** 2).sum(1) / 1e-8) / (np.pi * 1e-8)

    with pytest.warns(ndtnn.AccuracyWarning, match="source was 0 at every point sampled"):
        ndtnn.solve({"dim": 2, "source": source, "boundary": "dirichlet"})


def test_the_same_peak_as_a_formula_is_found():
    source = "exp(-((x-0.7)^2 + (y-0.4)^2) / 1e-8) / (pi * 1e-8)"
    u = ndtnn.solve({"dim": 2, "source": source, "boundary": "dirichlet"}, delta=0.1)
    walls, point = [(face, lambda p: 0) for face, _ in SQUARE_FACES], np.array([[0.7, 0.4]])
    dense = Dense(SQUARE, 0.1, 0, lambda p: 0, walls, [(point.T.repeat(2, 1), lambda p: 1 / 2)])
    assert u(point) == pytest.approx(dense.solve()(point), rel=1e-3)  # A unit load at the point.
