"""Points of any shape, points outside the domain, and how a solution shows itself."""

import numpy as np
import pytest
import torch
from support import ROOT

import ndtnn
from ndtnn import InputError

METHODS = ["__call__", "gradient", "smoothed", "smoothed_gradient", "residual"]
GRID = np.stack(np.meshgrid([0.1, 0.4, 0.9], [0.2, 0.8], [0.5], indexing="ij"), axis=-1)


def stored(name):
    return ndtnn.load(ROOT / f"tests/data/format_2/{name}.pt")


@pytest.mark.parametrize("name", METHODS)
def test_a_grid_with_points_in_the_notch(lshape_3d, name):
    method = getattr(lshape_3d, name)
    boxes = np.array(lshape_3d.boxes)
    within = (boxes[..., 0] <= GRID[..., None, :]) & (GRID[..., None, :] <= boxes[..., 1])
    inside, tail = within.all(-1).any(-1), (3,) * ("gradient" in name)
    assert 0 < inside.sum() < inside.size
    values = method(GRID, outside=np.nan)
    assert values.shape == (3, 2, 1, *tail)
    np.testing.assert_allclose(values[inside], method(GRID[inside]), rtol=1e-12)
    assert np.isnan(values[~inside]).all()
    assert np.array_equal(method([9, 9, np.nan], outside=0), np.zeros(tail))
    assert method(np.zeros((4, 0, 3))).shape == (4, 0, *tail)
    with pytest.raises(InputError, match="outside the domain"):
        method(GRID)


def test_a_line_takes_its_points_with_or_without_a_last_axis():
    u, x = stored("operator"), np.linspace(0.1, 0.9, 6).reshape(2, 3)
    for points in (x, x[..., None]):
        np.testing.assert_allclose(u(points), 3 + np.sqrt(x * (1 - x)), rtol=1e-3)
        assert u.gradient(points).shape == (2, 3, 1)


def test_autograd_passes_the_points_outside():
    u = stored("motion")
    x = torch.tensor([[[0.25, 0.5], [2, 0.5]]], dtype=torch.float64, requires_grad=True)
    u(x, t=0, outside=0).sum().backward()
    np.testing.assert_allclose(x.grad, [[[np.pi / np.sqrt(2), 0], [0, 0]]], atol=1e-2)


def test_refusals():
    u = stored("motion")
    with pytest.raises(InputError, match=r"np\.stack\(\[X, Y\], axis=-1\)"):
        u(np.meshgrid([0, 0.5, 1], [0, 0.5, 1]))
    with pytest.raises(InputError, match="outside='blank': give one number"):
        u([0.5, 0.5], outside="blank")


def test_a_solution_says_what_it_is(lshape_3d):
    assert repr(stored("motion")).startswith("Solution(dim=2, [0, 1]^2, t from 0 to 1, error_")
    assert "mode 4 of 4, eigenvalue=78.9" in repr(stored("spectrum").mode(4))
    assert "boxes in [0, 1]^3, delta=0.2" in repr(lshape_3d)
    doubtful = stored("operator")
    doubtful.metrics |= {"tolerance_met": False, "warnings": "held back"}
    assert repr(doubtful).endswith("tolerance missed, see metrics['warnings'])")
