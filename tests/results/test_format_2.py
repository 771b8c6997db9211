"""Solutions that were stored in format 2 open whole, and agree with closed forms."""

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn

X = np.array([[0.2, 0.7], [0.55, 0.1], [0.9, 0.4]])
WAVE = np.sin(np.pi * X).prod(1)


def stored(name):
    path = ROOT / f"tests/data/format_2/{name}.pt"
    assert torch.load(path, weights_only=True)["format"] == 2
    return ndtnn.load(path)


def test_materials():
    """Two periodic layers, with a source that the reaction balances at u = 2, as the faces do."""
    u = stored("materials")
    assert (u(X), u.smoothed(X)) == (pytest.approx(2, rel=1e-3), pytest.approx(2, rel=1e-3))
    assert np.abs(u.residual(X)).max() < 0.5
    assert u.metrics["flux_1"] == pytest.approx(0, abs=0.05)


def test_an_operator():
    """(−Δ)^½ u = 1 on the unit interval, with 3 outside."""
    u, x = stored("operator"), X[:, 0]
    assert u(x) == pytest.approx(3 + np.sqrt(x * (1 - x)), rel=1e-3)
    assert u.probes == pytest.approx([3.5], rel=1e-3)
    assert np.abs(u.residual(x)).max() < 0.1


def test_a_motion():
    """The heat equation on the unit square, forced so that u = (1 + t) sin πx sin πy."""
    u = stored("motion")
    for t in (0, 0.3, 1):
        assert u(X, t=t) == pytest.approx((1 + t) * WAVE, rel=1e-3)
    assert np.abs(u.residual(X, t=0.5)).max() < 0.1
    assert u.times[-1] == 1


def test_a_spectrum():
    """The Laplacian on the unit square."""
    u = stored("spectrum")
    assert u.eigenvalues == pytest.approx(np.pi**2 * np.array([2, 5, 5, 8]), rel=1e-3)
    assert u(X) == pytest.approx(2 * WAVE, rel=1e-3)
    assert abs(u.mode(4)([0.25, 0.25])) == pytest.approx(2, rel=1e-3)
