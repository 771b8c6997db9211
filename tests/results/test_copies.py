"""Every kind of solution can be pickled and copied, also once its caches have filled."""

import copy
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch

import ndtnn

ELL = [[[0, 2], [0, 1]], [[0, 1], [1, 2]]]
PAPER = {"dim": 2, "boundary": "dirichlet", "delta": 0.2}
JUMPS = {"dim": 2, "operator": {"gaussian": 0.3}, "exterior": 0}
KINDS = {
    "a TNN": PAPER | {"source": lambda x: x[:, 0], "probes": ["centre"]},
    "a material": PAPER
    | {"domain": ELL, "conductivity": "1 + x", "boundary": [{"robin": 2, "ambient": "y"}]},
    "an operator": JUMPS | {"operator": {"fractional": 0.5}, "source": 1, "reaction": "x"},
    "time": PAPER | {"initial": 1, "source": "t", "time": 0.1},
    "modes": JUMPS | {"modes": 2},
}
POINTS = np.array([[0.3, 0.4], [0.7, 0.4]])


@pytest.mark.parametrize("kind", KINDS)
def test_a_copy_gives_the_same_values(kind):
    u = ndtnn.solve(KINDS[kind], tolerance=1e-2)
    u = u.mode(2) if u.eigenvalues.size else u
    time = 0.05 if u.times.size else None
    u.label = "mine"
    values, residuals = u(POINTS, time), u.residual(POINTS, time)
    for other in (pickle.loads(ForkingPickler.dumps(u)), copy.deepcopy(u)):
        assert other(POINTS, time) == pytest.approx(values, rel=1e-14)
        assert other.residual(POINTS, time) == pytest.approx(residuals, abs=1e-9)
        assert (other.metrics, other.label) == (u.metrics, "mine")
        assert other.metrics is not u.metrics


@pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")
def test_forward_derivatives_at_points_that_share_a_coordinate():
    u = ndtnn.solve(PAPER | {"source": "x*y"}, model="tensor_train", tolerance=1e-2)
    points, directions = torch.tensor(POINTS), torch.tensor([[0.0, 1], [1, 2]]).double()
    slopes = torch.func.jvp(u, (points,), (directions,))[1]
    torch.testing.assert_close(slopes, (u.gradient(points) * directions).sum(1))
