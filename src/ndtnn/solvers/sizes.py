"""How many features an axis needs, and how a solution moves into a larger model."""

import math

import torch
from torch import Tensor

from ndtnn.equations.equation import Equation
from ndtnn.models.features import Layout, Piece
from ndtnn.tensors.cores import flip, gather_weight, is_train, shift_weight_back
from ndtnn.tensors.random import Random

MAX_WIDTH = 1200  # Of one piece.
SINE_WIDTH = 0.18  # Units for each digit and each σ: frequencies reach 2.7/σ at six digits.


def digits_for(tolerance: float) -> float:
    return max(3.0, 0.5 - math.log10(tolerance))


def polynomial_layout(equation: Equation, digits: float) -> Layout:
    """Polynomials resolve a layer of width σ at the end of a piece with √(length/σ) degrees."""
    return _layout(equation, 0.5, digits, 4)


def sine_layout(equation: Equation, digits: float) -> Layout:
    """Sines need a number of units in proportion to length/σ."""
    return _layout(equation, 1.0, SINE_WIDTH * digits, 26)


def _layout(equation: Equation, exponent: float, slope: float, least: int) -> Layout:
    def width(length: float) -> int:
        return min(MAX_WIDTH, least + math.ceil(slope * max(length, 1) ** exponent))

    return [
        [Piece((low, high), width((high - low) / sigma)) for low, high in equation.pieces(axis)]
        for axis, sigma in enumerate(equation.sigmas)
    ]


def with_rank(cores: list[Tensor], rank: int, random: Random) -> list[Tensor]:
    """The same function with room for `rank` terms, and its weight in the first core.

    The new directions are random and smooth. They carry no weight until a sweep gives them some.
    """
    if not is_train(cores[0]):
        first, *rest = cores
        first = torch.nn.functional.pad(first, (0, max(0, rank - first.shape[1])))
        return gather_weight([first, *(_widened(core, rank, random) for core in rest)])
    cores = list(cores)
    for axis in range(len(cores) - 1, 0, -1):
        core, previous = _widened(flip(cores[axis]), rank, random), flip(cores[axis - 1])
        previous = torch.nn.functional.pad(previous, (0, 0, 0, 0, 0, core.shape[2] - len(previous)))
        cores[axis - 1 : axis + 1] = shift_weight_back(flip(previous), flip(core))
    return cores


def _widened(core: Tensor, rank: int, random: Random) -> Tensor:
    fresh = random.normal(*core.shape[:-1], max(0, rank - core.shape[-1]))
    modes = torch.arange(1, core.shape[-2] + 1, device=core.device, dtype=core.dtype)
    return torch.cat([core, fresh / modes[:, None]], dim=-1)
