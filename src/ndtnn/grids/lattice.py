"""Evenly spaced nodes over a box, in the problem's own coordinates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ndtnn.problem.domain import Box
from ndtnn.tensors.memory import ENTRIES_AT_ONCE


@dataclass(frozen=True)
class Lattice:
    """Node j of an axis lies at origin + j · spacing. A periodic axis does not repeat its first."""

    origin: tuple[float, ...]
    spacings: tuple[float, ...]
    sizes: tuple[int, ...]
    periodic: tuple[int, ...]
    device: torch.device

    @classmethod
    def covering(
        cls, box: Box, periodic: Sequence[int], spacing: float, margin: int, device: torch.device
    ) -> "Lattice":
        """Cells no wider than `spacing` that tile the box, and `margin` more past each face."""
        origin, spacings, sizes = [], [], []
        for axis, (low, high) in enumerate(box):
            cells = math.ceil((high - low) / spacing - 1e-9)
            spacings.append((high - low) / cells)
            origin.append(low if axis in periodic else low - margin * spacings[-1])
            sizes.append(cells if axis in periodic else cells + 1 + 2 * margin)
        return cls(tuple(origin), tuple(spacings), tuple(sizes), tuple(periodic), device)

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> "Lattice":
        return cls(state["origin"], state["spacings"], state["sizes"], state["periodic"], device)

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("origin", "spacings", "sizes", "periodic")}

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.sizes))} nodes"

    @property
    def dim(self) -> int:
        return len(self.sizes)

    @property
    def count(self) -> int:
        return math.prod(self.sizes)

    @property
    def cell_volume(self) -> float:
        return math.prod(self.spacings)

    @cached_property
    def axes(self) -> list[Tensor]:
        """Each axis's coordinates."""
        return [
            low + spacing * torch.arange(size, dtype=torch.float64, device=self.device)
            for low, spacing, size in zip(self.origin, self.spacings, self.sizes, strict=True)
        ]

    def points(self) -> Tensor:
        """(N, d): all the nodes, with the last axis running fastest."""
        return torch.stack(torch.meshgrid(*self.axes, indexing="ij"), -1).view(-1, self.dim)

    def interpolate(self, values: Tensor, points: Tensor, order: int = 2) -> Tensor:
        """(N, …) values at the nodes -> (P, …) at the points, from `order` nodes along each axis.

        It can be differentiated in the points.
        """
        at_once = max(1, ENTRIES_AT_ONCE // (order**self.dim * values[0].numel()))
        stencils = (self.stencil(chunk, order) for chunk in points.split(at_once))
        return torch.cat([torch.einsum("ps,ps...->p...", w, values[rows]) for rows, w in stencils])

    def stencil(self, points: Tensor, order: int = 2) -> tuple[Tensor, Tensor]:
        """For (P, d) points: the (P, order^d) numbers of the nodes around each, and their weights.

        Order 2 gives the hat functions. Near an end of the lattice the nodes lie to one side.
        """
        rows = torch.zeros(len(points), 1, dtype=torch.int64, device=points.device)
        weights, steps = points.new_ones(len(points), 1), torch.arange(order, device=points.device)
        for axis, size in enumerate(self.sizes):
            x = (points[:, axis] - self.origin[axis]) / self.spacings[axis]
            first = (x.detach() - order / 2 + 1).floor().long()
            first = first if axis in self.periodic else first.clamp(0, size - order)
            nodes = (first[:, None] + steps) % size
            rows = (rows[:, :, None] * size + nodes[:, None]).flatten(1)
            weights = (weights[:, :, None] * _lagrange(x - first, order)[:, None]).flatten(1)
        return rows, weights


def _lagrange(x: Tensor, order: int) -> Tensor:
    """(P, order): the cardinal polynomials of the nodes 0, 1, …, order − 1."""
    nodes = range(order)
    factors = ([(x - k) / (j - k) for k in nodes if k != j] for j in nodes)
    return torch.stack([math.prod(own, start=torch.ones_like(x)) for own in factors], 1)
