"""The hidden layers: one network for each axis, evaluated for all axes in one batch."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ndtnn.clock import check_time
from ndtnn.tensors.quadrature import Interval
from ndtnn.tensors.random import Random


class Piece(NamedTuple):
    """An interval of a unit axis, and how many hidden units are active on it."""

    interval: Interval
    width: int


Mesh = Sequence[Sequence[tuple[Interval, int]]]  # Pieces, or elements: a unit for each degree.
Gate = Callable[[Tensor], Tensor]  # Zeroes each unit outside its piece.


class Features(nn.Module):
    """Maps (d, N) coordinates to (d, N, size) features.

    An axis's features are a constant for each of its pieces, then the hidden units. Each is zero
    outside its own piece. On a single box there is one piece, and the constant is the output
    layer's bias. On a union the pieces end where boxes do, since the solution has layers there.
    """

    # Each is (d, 1, size): the ends of a feature's piece, and its number there (0 for a constant).
    lows: Tensor
    highs: Tensor
    ordinals: Tensor

    def __init__(self, mesh: Mesh, device: torch.device) -> None:
        super().__init__()
        self.mesh = axes = [[Piece(*piece) for piece in pieces] for pieces in mesh]
        self.constants = max(len(pieces) for pieces in axes)
        self.width = max(sum(piece.width for piece in pieces) for pieces in axes)
        self.is_plain = all(list(pieces) == [((0, 1), self.width)] for pieces in axes)
        unused = (2.0, 3.0, 0, 1)  # A piece that no coordinate lies in pads the smaller axes.
        table = []
        for pieces in axes:
            constants = [(*piece.interval, 0, 1) for piece in pieces]
            units = [(*p.interval, j + 1, p.width) for p in pieces for j in range(p.width)]
            padded = constants + [unused] * (self.constants - len(constants))
            table.append(padded + units + [unused] * (self.width - len(units)))
        columns = torch.tensor(table, dtype=torch.float64, device=device)[:, None].unbind(-1)
        for name, column in zip(("lows", "highs", "ordinals"), columns, strict=False):
            self.register_buffer(name, column.contiguous(), persistent=False)
        self.piece_widths = columns[3][..., self.constants :]

    @property
    def size(self) -> int:
        return self.constants + self.width

    def forward(self, t: Tensor) -> Tensor:
        check_time(100 * t.numel() * self.size)  # A sine costs about so many operations.
        t = t[..., None]
        if self.is_plain:
            return torch.cat([torch.ones_like(t), self.units(2 * t - 1, lambda x: x)], dim=-1)
        # A point where two pieces meet belongs to the upper one.
        gates = (t >= self.lows) & ((t < self.highs) | (self.highs == 1))
        low, high = self.lows[..., self.constants :], self.highs[..., self.constants :]
        local = (2 * (t - low) / (high - low) - 1).clamp(-1, 1)
        units = self.units(local, gates[..., self.constants :].mul)
        return torch.cat([gates[..., : self.constants].to(t.dtype), units], dim=-1)

    def units(self, local: Tensor, gate: Gate) -> Tensor:
        """The last hidden layer, from each unit's coordinate in [−1, 1] on its own piece."""
        raise NotImplementedError

    def at(self, coordinates: Sequence[Tensor]) -> list[Tensor]:
        """(n_i, size) features for each axis, where the axes have n_i coordinates each."""
        batch = self(nn.utils.rnn.pad_sequence(list(coordinates), batch_first=True))
        return [values[: len(t)] for values, t in zip(batch, coordinates, strict=True)]

    def columns(self, axis: int, piece: Piece) -> Tensor:
        """Which features are active on a piece."""
        return (self.lows[axis, 0] == piece.interval[0]).nonzero()[:, 0]


class PolynomialFeatures(Features):
    """Chebyshev polynomials of degree 1 to `width` on each piece. Nothing here is trained."""

    def units(self, local: Tensor, gate: Gate) -> Tensor:
        return gate(torch.cos(self.ordinals[..., self.constants :] * local.acos()))


class SineFeatures(Features):
    """`depth` fully connected sine layers.

    The first layer's frequencies cover [0, bandwidth] evenly, with jitter, so that no seed leaves
    a gap. The default bandwidth is the largest for which so many units still approximate every
    lower frequency to about 1e-9. `gain` scales the initial weights of the later layers.
    """

    def __init__(
        self, mesh: Mesh, depth: int, random: Random, bandwidth: float | None, gain: float
    ) -> None:
        super().__init__(mesh, random.device)
        dim, widths = len(mesh), self.piece_widths
        spanned = torch.maximum(widths / 4, 1.25 * (widths - 20)) / (2 * depth - 1)
        fractions = (
            self.ordinals[..., self.constants :] - random.uniform(dim, 1, self.width)
        ) / widths
        self.frequencies = nn.Parameter(fractions * (spanned if bandwidth is None else bandwidth))
        # Neighbours in frequency are a quarter turn apart, as a sine and its cosine are.
        turns = self.ordinals[..., self.constants :] / 2 + random.uniform(dim, 1, self.width) / 4
        self.phases = nn.Parameter(math.pi * (turns % 2 - 1))
        shape = (depth - 1, dim, self.width, self.width)
        self.weights = nn.Parameter(gain * random.normal(*shape) / widths.sqrt())
        self.biases = nn.Parameter(gain * random.normal(depth - 1, dim, 1, self.width) / 2)

    def units(self, local: Tensor, gate: Gate) -> Tensor:
        hidden = gate(torch.addcmul(self.phases, local, self.frequencies).sin())
        for weight, bias in zip(self.weights, self.biases, strict=True):
            check_time(2 * hidden.numel() * self.width)
            hidden = gate(torch.baddbmm(bias, hidden, weight).sin())
        return hidden
