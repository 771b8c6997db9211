"""Solutions on unions of boxes that earlier releases stored open whole, and match a new solve."""

import numpy as np
import pytest
import torch
from dense import points_in, relative
from support import ROOT

import ndtnn

FILES = sorted((ROOT / "tests/data").glob("format_*/unions/*.pt"))
L_SHAPE = [[[0, 1], [0, 0.5]], [[0, 0.5], [0.5, 1]]]
FRACTIONAL = {"domain": L_SHAPE, "operator": {"fractional": 0.5}, "exterior": 0}
PAPER = "lshape_2d", 0.2
PROBLEMS = {
    "cells": PAPER,
    "tnn": PAPER,
    "train": PAPER,
    "masked": (FRACTIONAL | {"source": 1}, None),
    "sum": (FRACTIONAL | {"source": 1, "domain": [[*box, [0, 1]] for box in L_SHAPE]}, None),
    "cells_motion": (
        {"domain": L_SHAPE, "initial": "1 + x*y", "time": 0.02, "boundary": "neumann"},
        0.2,
    ),
    "masked_spectrum": (FRACTIONAL | {"modes": 1}, None),
}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_stored_solution_matches_a_new_solve(path):
    assert torch.load(path, weights_only=True)["format"] == int(path.parts[-3][-1])
    u = ndtnn.load(path)
    tolerance, points = u.metrics["tolerance"], points_in(u.boxes, 1000)
    expected = ndtnn.solve(*PROBLEMS[path.stem], model="tensor_train", tolerance=tolerance / 5)
    assert relative(u(points), expected(points)) < 1.5 * tolerance
    assert u.integral() == pytest.approx(expected.integral(), rel=1.5 * tolerance)
    assert np.isfinite(u.gradient(points[:5])).all()
    assert np.isfinite(u.residual(points[:5])).all()
    if "motion" in path.stem:
        assert relative(u(points, t=0.007), expected(points, t=0.007)) < 1.5 * tolerance
    if "spectrum" in path.stem:
        assert u.eigenvalues == pytest.approx(expected.eigenvalues, rel=tolerance)
