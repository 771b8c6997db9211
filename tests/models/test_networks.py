import pytest
import torch
from support import CPU, seeded

from ndtnn.models.carrier import series_basis, series_cores, sufficient_order
from ndtnn.models.features import Piece, PolynomialFeatures, SineFeatures
from ndtnn.models.networks import TNN, TensorTrainNetwork
from ndtnn.tensors.cores import contract
from ndtnn.tensors.quadrature import Panels


def network(kind, dim, rank, depth, width):
    features = SineFeatures([[Piece((0.0, 1.0), width)]] * dim, depth, seeded(), 6.0, gain=1.0)
    return kind(features, rank, seeded(1))


def outputs(net, axis, t):
    """One axis's network, layer by layer, up to its output layer."""
    features = net.features
    hidden = torch.sin((2 * t[:, None] - 1) * features.frequencies[axis] + features.phases[axis])
    for weight, bias in zip(features.weights, features.biases, strict=True):
        hidden = torch.sin(hidden @ weight[axis] + bias[axis])
    return torch.cat([torch.ones_like(t)[:, None], hidden], dim=1)


def test_the_tnn_has_as_many_weights_as_the_papers():
    assert sum(weight.numel() for weight in network(TNN, 5, 10, 2, 100).parameters()) == 56_551


@pytest.mark.parametrize(
    ("kind", "formula"),
    [(TNN, "na,ap,nb,bp,nc,cp->n"), (TensorTrainNetwork, "na,xap,nb,pbq,nc,qcy->n")],
)
@torch.no_grad()
def test_batched_network_equals_a_loop_over_the_axes(kind, formula):
    net, x = network(kind, 3, 4, 3, 12), seeded(2).uniform(20, 3)
    expected = torch.einsum(
        formula, *(array for i in range(3) for array in (outputs(net, i, x[:, i]), net.cores()[i]))
    )
    function = net.function([Panels.covering([0, 1], 0.05, 16, CPU)] * 3)
    torch.testing.assert_close(function(x), expected, atol=1e-11, rtol=0)
    order = sufficient_order(net)
    series = contract([series_basis(t, order) for t in x.T], series_cores(net, order))
    torch.testing.assert_close(series, expected, atol=1e-8, rtol=0)


def test_features_vanish_outside_their_piece():
    mesh = [[Piece((0.0, 0.4), 3), Piece((0.4, 1.0), 2)], [Piece((0.0, 1.0), 1)]]
    features = PolynomialFeatures(mesh, CPU)
    first, second = features.at([torch.tensor([0.3, 1.0]).double(), torch.tensor([0.75]).double()])
    expected = [[1, 0, 0.5, -0.5, -1, 0, 0], [0, 1, 0, 0, 0, 1, 1], [1, 0, 0.5, 0, 0, 0, 0]]
    torch.testing.assert_close(
        torch.cat([first, second]), torch.tensor(expected).double(), atol=1e-6, rtol=0
    )
