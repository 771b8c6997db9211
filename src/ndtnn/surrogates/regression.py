"""Alternating least squares for a sum of products through scattered values."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.clock import NEVER, Deadline
from ndtnn.tensors.cores import shift_centre

ROWS_AT_ONCE = 4096


def regression_sweep(
    bases: Sequence[Tensor],
    cores: Sequence[Tensor],
    values: Tensor,
    damping: float,
    deadline: Deadline = NEVER,
) -> list[Tensor]:
    """One sweep over (m, p) product cores, given each axis's (N, m) basis values at N points.

    The first core carries the norms of the p terms, before and after. Axes that there is no time
    for stay as they are.
    """
    cores = list(cores)
    after = [values.new_ones(len(values), cores[0].shape[1])]
    for basis, core in zip(bases[:0:-1], cores[:0:-1], strict=True):
        after.append(after[-1] * (basis @ core))
    before = after[0]
    for axis, basis in enumerate(bases):
        others = before * after.pop()
        cores[axis] = cores[axis] + _update(basis, others, cores[axis], values, damping, deadline)
        if len(cores) > 1:
            following = (axis + 1) % len(cores)
            cores[axis], cores[following] = shift_centre(cores[axis], cores[following])
        before = before * (basis @ cores[axis])
    return cores


def _update(
    basis: Tensor, others: Tensor, core: Tensor, values: Tensor, damping: float, deadline: Deadline
) -> Tensor:
    """One core's change, from the damped normal equations.

    `others` is (N, p): each term's product over the other axes.
    """
    misfit = values - ((basis @ core) * others).sum(1)
    gradient = basis.T @ (others * misfit[:, None]) / len(values)
    size, rank = core.shape
    normal = core.new_zeros(size * rank, size * rank)
    for rows, columns in zip(basis.split(ROWS_AT_ONCE), others.split(ROWS_AT_ONCE), strict=True):
        if deadline.passed:
            return torch.zeros_like(core)
        design = (rows[:, :, None] * columns[:, None]).flatten(1)
        for start in range(0, size * rank, rank):  # Cholesky reads only the lower triangle.
            normal[start:, start : start + rank].addmm_(
                design[:, start:].T, design[:, start : start + rank]
            )
    normal /= len(values)
    normal.diagonal().add_(damping * normal.diagonal().mean())
    factor, failed = torch.linalg.cholesky_ex(normal)
    if failed:
        return torch.zeros_like(core)
    return torch.cholesky_solve(gradient.reshape(-1, 1), factor).view(core.shape)
