"""A network's outputs as Legendre series, so that a training step evaluates it at few points.

The outputs are smooth functions of one variable. Their values at a few dozen or hundred Gauss
nodes give them everywhere to ten digits, however many quadrature nodes or samples the loss has.
"""

import torch
from torch import Tensor

from ndtnn.models.networks import Network
from ndtnn.tensors.cores import change_basis
from ndtnn.tensors.quadrature import gauss_rule, legendre

ORDERS = (16, 24, 32, 48, 64, 96, 128, 160, 192, 256, 320, 384, 512, 768, 1024, 1536, 2048)
TAIL = 1e-10  # Of a series' norm: the most that its last four coefficients may have.


def series_basis(t: Tensor, order: int) -> Tensor:
    """The first `order` Legendre polynomials of [0, 1], at the points t."""
    return legendre(2 * t - 1, order)


def series_cores(network: Network, order: int) -> list[Tensor]:
    """The network's cores over `series_basis`. The network must have one piece on each axis."""
    rule = gauss_rule(order, network.output.device)
    nodes = ((rule.nodes + 1) / 2).expand(len(network.output), -1)
    pairs = zip(network.features(nodes), network.cores(), strict=True)
    return [change_basis(rule.transform, change_basis(values, core)) for values, core in pairs]


@torch.no_grad()
def sufficient_order(network: Network, at_least: int = 0) -> int:
    """The lowest order at which the last coefficients of every axis are negligible."""
    for order in ORDERS:
        if order >= at_least and all(
            core[..., -4:, :].norm() <= TAIL * core.norm() for core in series_cores(network, order)
        ):
            return order
    return ORDERS[-1]
