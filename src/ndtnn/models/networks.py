"""The TNN and the tensor-train network: the same hidden layers under different output layers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ndtnn.models.features import Features
from ndtnn.tensors.quadrature import Grid
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

START_NOISE = 0.1  # Relative to the constant that a network starts near.


class Network(nn.Module):
    """amplitude · (the axes' outputs, multiplied together). It starts near a constant.

    `unit` is an untrained factor that lets the weights stay of order one in any units.
    """

    unit: Tensor

    def __init__(self, features: Features, rank: int, random: Random) -> None:
        super().__init__()
        self.features, self.rank = features, rank
        self.output = nn.Parameter(self.initial_output(random))
        self.amplitude = nn.Parameter(self.output.new_ones(()))
        self.register_buffer("unit", self.output.new_ones(()))

    def initial_output(self, random: Random) -> Tensor:
        raise NotImplementedError

    def layers(self) -> list[Tensor]:
        """Each axis's output layer, as a core over its features: views of `output`."""
        return list(self.output)

    def cores(self) -> list[Tensor]:
        first, *rest = self.layers()
        return [self.unit * self.amplitude * first, *rest]

    @torch.no_grad()
    def set_cores(self, cores: Sequence[Tensor]) -> None:
        """Become the function with these cores, whose ranks may be lower than the network's."""
        self.output.zero_()
        self.amplitude.copy_(1 / self.unit)
        for layer, core in zip(self.layers(), cores, strict=True):
            layer[tuple(slice(size) for size in core.shape)] = core

    @torch.no_grad()
    def function(self, grid: Grid) -> Separated:
        bases = self.features.at([panels.nodes for panels in grid])
        return Separated(grid, bases, self.cores()).thinned().orthonormalised()

    def _noise(self, random: Random, *ranks: int) -> Tensor:
        """(d, size, *ranks) weights that fall off with frequency, so that the start is smooth."""
        decay = 1 / (1 + self.features.ordinals[:, 0])
        noise = random.normal(*decay.shape, *ranks)
        return START_NOISE * noise * decay.view(*decay.shape, *[1] * len(ranks))


class TNN(Network):
    """u(x) = amplitude · Σ_j Π_i φ_ij(x_i), with a network R -> R^rank on each axis."""

    def initial_output(self, random: Random) -> Tensor:
        output = self._noise(random, self.rank)
        output[:, : self.features.constants] += 1
        return output


class TensorTrainNetwork(Network):
    """u(x) = amplitude · Φ_1(x_1) ⋯ Φ_d(x_d), with a network R -> R^(rank×rank) on each axis."""

    def initial_output(self, random: Random) -> Tensor:
        output = self._noise(random, self.rank, self.rank) / self.rank**0.5
        output.diagonal(dim1=2, dim2=3)[:, : self.features.constants] += 1
        return output.transpose(1, 2).contiguous()

    def layers(self) -> list[Tensor]:
        layers = list(self.output)
        layers[0] = layers[0][:1]
        layers[-1] = layers[-1][..., :1]
        return layers
