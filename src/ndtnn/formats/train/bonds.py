"""How a block's weight crosses a bond, which is trimmed, and widened along the residual."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.adaptivity.ranks import Bond
from ndtnn.formats.train.enrichment import along_the_residual, sketched_residual, split
from ndtnn.formats.train.local_operator import FastDiagonal
from ndtnn.formats.train.sites import Environment
from ndtnn.formats.train.sweeper import Sweeper
from ndtnn.spaces.projection import AxisLoads
from ndtnn.systems.base import System
from ndtnn.tensors.random import Random


def columns(block: Tensor) -> Tensor:
    """(k, r, m, r′) -> (r, m, k·r′)."""
    return block.permute(1, 2, 0, 3).flatten(2)


def factored(
    block: Tensor, weighed: Tensor, room: int, allowed: float, most: int, size: float
) -> tuple[Bond, tuple[Tensor, Tensor]]:
    """A block's core as the frame that its `weighed` form needs, and (R, k·r′) weights."""
    bond, frame, _ = split(columns(weighed), room, allowed, most, size)
    return bond, (frame, frame.flatten(0, 1).T @ columns(block).flatten(0, 1))


def widened(
    factors: tuple[Tensor, Tensor], bond: Bond, residual: Tensor, precondition: FastDiagonal
) -> tuple[Tensor, Tensor]:
    frame, weights = factors
    if not bond.added:
        return factors
    return along_the_residual(residual, frame, weights, bond.added, precondition)


def passed_on(weights: Tensor, following: Tensor, count: int) -> Tensor:
    """(R, k·r′) weights and the next core -> the next (k, R, m′, r″) block."""
    return torch.tensordot(weights.unflatten(1, (count, -1)).transpose(0, 1), following, 1)


def block_residual(
    system: System,
    pair: Sequence[Sweeper],
    index: int,
    sketch: Sequence[Environment],
    frame: Tensor,
    weights: Tensor,
    random: Random,
) -> Tensor:
    """That of a random combination of the task's equations."""
    mixture = random.normal(len(system.metric)).sign() @ system.metric
    weights = weights.unflatten(1, (len(mixture), -1))
    if isinstance(load := pair[0].sites[index].load, AxisLoads):
        own = load.weighed(sketch[0].load, mixture @ system.shares)
        sketch = sketch[0]._replace(load=own), sketch[1]
    stiff, inert = (
        sketched_residual(it.sites[index], it.before[index], after, frame, mixture @ side @ weights)
        for it, after, side in zip(pair, sketch, (system.coupling, system.inertia), strict=True)
    )
    return stiff + inert
