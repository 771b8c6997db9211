"""Clusters of eigenvalues, within which one orthonormal basis of modes is as good as another."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor


def clusters_of(values: Sequence[float], tolerance: float, noise: float = 0.0) -> list[slice]:
    """The runs of rising values that a relative `tolerance` and an absolute `noise` leave tied."""
    pairs = enumerate(pairwise(values), 1)
    ends = [k for k, (low, high) in pairs if high - low > tolerance * abs(high) + noise]
    return [slice(*run) for run in pairwise([0, *ends, len(values)])]


def nearest_turn(overlaps: Sequence[Tensor], values: Sequence[float]) -> tuple[Tensor, list[float]]:
    """The orthogonal mixing that brings modes nearest to earlier ones, within each cluster.

    `overlaps` has each cluster's inner products, indexed (earlier, new). The new modes' `values`
    become Rayleigh quotients, which are smooth in a parameter even where a cluster splits.
    """
    turn = torch.block_diag(*(left @ right for left, _, right in map(torch.linalg.svd, overlaps)))
    return turn, (turn.square() @ turn.new_tensor(values[: len(turn)])).tolist()
