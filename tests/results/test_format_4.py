"""Stored solutions with drift, faces, horizons or a grid open whole, and are still right."""

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn

FOLDER = ROOT / "tests/data/format_4"
X, Y = np.random.default_rng(0).uniform(0.3, 0.65, (2, 50))
KNOWN = {
    "drift_motion": np.cos(X + 0.2),
    "faces": np.exp(X) * (1 + Y**2),
    "horizon": np.cos(2 * np.pi * X),
    "walls": 2 / np.pi * np.sqrt(1 - X**2 - Y**2),
    "elements_motion": np.exp(-0.1) * (1 + X * Y),
    "nystrom": 2 + 0 * X,
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_stored_solution_has_its_closed_form(name):
    assert torch.load(FOLDER / f"{name}.pt", weights_only=True)["format"] == 4
    u = ndtnn.load(FOLDER / f"{name}.pt")
    points = np.stack([X, Y][: u.dim], 1)
    assert u(points) == pytest.approx(KNOWN[name], abs=5 * u.metrics["tolerance"])
    assert np.isfinite(u.gradient(points)).all()


def test_stored_terms_still_act_and_a_stored_shape_still_has_its_hole():
    for name in ("drift_motion", "horizon"):
        assert abs(ndtnn.load(FOLDER / f"{name}.pt").residual(0.4)) < 1e-3
    assert np.isnan(ndtnn.load(FOLDER / "nystrom.pt")([0.1, 0], outside=np.nan))
