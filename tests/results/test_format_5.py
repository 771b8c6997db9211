"""Stored solutions with a source in u, on a torus or from a fit open whole, and are still right."""

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn

FOLDER = ROOT / "tests/data/format_5"
X = np.linspace(0.05, 0.95, 19)
KNOWN = {"radiator": 1 + X, "torus_motion": 0 * X + 1 / (1 + 4 / np.e), "fit": X * (1 - X)}


@pytest.mark.parametrize("name", KNOWN)
def test_a_stored_solution_has_its_closed_form(name):
    assert torch.load(FOLDER / f"{name}.pt", weights_only=True)["format"] == 5
    u = ndtnn.load(FOLDER / f"{name}.pt")
    assert u(X[:, None]) == pytest.approx(KNOWN[name], abs=5 * u.metrics["tolerance"])
    assert np.abs(u.residual(X[:, None])).max() < 1e-3


def test_a_stored_fit_has_its_parameters_and_its_picture():
    u = ndtnn.load(FOLDER / "fit.pt")
    assert u.parameters == {"k": pytest.approx(2, rel=1e-4)}
    drawn = [line.get_ydata() for line in u.plot(fit=True).axes[0].lines]
    assert [0.1875, 0.25, 0.24] in map(list, drawn)
