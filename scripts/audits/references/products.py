"""The lowest modes of a separable problem, from those of its axes."""

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from audits.answers import CLUSTER
from audits.quadrature import Function


class AxisModes(NamedTuple):
    levels: np.ndarray  # (m,), rising
    functions: Callable[[np.ndarray], np.ndarray]  # (N,) -> (N, m)


def waves(low: float, high: float, ends: str, count: int) -> AxisModes:
    """The modes of −d²/dx² with "dirichlet", "insulated" or "periodic" ends."""
    index = np.arange(count)
    halves, phases = {
        "dirichlet": (index + 1, np.pi / 2),
        "insulated": (index, 0),
        "periodic": ((index + 1) // 2 * 2, index % 2 * np.pi / 2),
    }[ends]
    numbers = np.pi * halves / (high - low)
    return AxisModes(numbers**2, lambda x: np.cos((x[:, None] - low) * numbers - phases))


def lowest_products(
    axes: Sequence[AxisModes], count: int, eigenvalue: Callable[[float], float]
) -> tuple[np.ndarray, Function]:
    """The `count` lowest modes, the rest of the last one's cluster, and one more.

    `eigenvalue` is a rising function of the sum of the axes' levels. Each axis must have enough.
    """

    def entry(indices: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        levels = (axis.levels[index] for axis, index in zip(axes, indices, strict=True))
        return eigenvalue(sum(levels)), indices

    first = (0,) * len(axes)
    frontier, seen, found = [entry(first)], {first}, []
    while len(found) <= count or found[-1][0] <= found[count - 1][0] * (1 + CLUSTER):
        found.append(heapq.heappop(frontier))
        indices = found[-1][1]
        for axis, index in enumerate(indices):
            raised = (*indices[:axis], index + 1, *indices[axis + 1 :])
            if raised not in seen:
                seen.add(raised)
                heapq.heappush(frontier, entry(raised))
    values, chosen = (np.array(column) for column in zip(*found, strict=True))

    def modes(points: np.ndarray) -> np.ndarray:
        product = 1
        for axis, x, indices in zip(axes, points.T, chosen.T, strict=True):
            distinct, inverse = np.unique(x, return_inverse=True)
            product = product * axis.functions(distinct)[:, indices][inverse]
        return product

    return values, modes
