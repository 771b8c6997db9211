"""The paper's recipe as one would first write it: a loop over axes and a dense kernel matrix.

It is the benchmark's baseline, and shares no code with the package.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.sin()


class PlainRecipe(nn.Module):
    """The Neumann energy with reaction 1, without the data terms, which only flatters its time."""

    def __init__(
        self,
        dim: int,
        rank: int,
        depth: int,
        width: int,
        subintervals: int,
        points: int,
        delta: float,
    ) -> None:
        super().__init__()
        nodes, weights = np.polynomial.legendre.leggauss(points)
        starts = np.arange(subintervals)[:, None]
        self.nodes = torch.tensor(((starts + (nodes + 1) / 2) / subintervals).reshape(-1, 1))
        self.weights = torch.tensor(np.tile(weights / 2 / subintervals, subintervals)[:, None])
        sigma, self.stiffness = delta / math.sqrt(2), (2 / delta) ** 2
        gaussian = torch.exp(-0.5 * ((self.nodes - self.nodes.T) / sigma).square().clamp_max(900))
        self.kernel = self.weights * gaussian * self.weights.T / (sigma * math.sqrt(2 * math.pi))
        self.mass = self.kernel.sum(1, keepdim=True)
        self.networks = nn.ModuleList(_network(rank, depth, width) for _ in range(dim)).double()

    def energy(self) -> Tensor:
        mass = convolution = self.nodes.new_ones(())
        for network in self.networks:
            values = network(self.nodes)
            mass = mass * (values.T @ (self.mass * values))
            convolution = convolution * (values.T @ (self.kernel @ values))
        return (self.stiffness * mass.sum() - (self.stiffness - 1) * convolution.sum()) / 2


def _network(rank: int, depth: int, width: int) -> nn.Module:
    layers: list[nn.Module] = []
    for inputs in [1] + [width] * (depth - 1):
        layers += [nn.Linear(inputs, width), Sine()]
    output = nn.Linear(width, rank)
    nn.init.ones_(output.bias)
    return nn.Sequential(*layers, output)
