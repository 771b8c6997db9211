"""From Nyström's nodal values to a function, of third order up to the boundary.

It is the multilinear interpolant, less t (1 − t) / 2 times the second differences along each axis.
So it reads only a cell's own corners and their neighbours, and nothing across a gap. Beside a jump
of the data it takes the unknowns on the point's own side.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.grids import masks
from ndtnn.grids.discretisation import Reconstruction
from ndtnn.grids.hats import Sides
from ndtnn.grids.lattice import Lattice
from ndtnn.grids.nystrom.guides import Guide
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

NUDGE = 1e-8  # Of a cell. It takes a point on the boundary into the cell that lies inside.


@dataclass(frozen=True, eq=False)
class Interpolant(Reconstruction):
    kind = "nystrom"
    lattice: Lattice
    sides: Sides
    guides: Sequence[Guide]

    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        table = torch.cat([values[:, None], self._second_differences(values)], 1)
        at_once = ENTRIES_AT_ONCE // (2**self.lattice.dim * table.shape[1])
        return torch.cat([self._at(table, chunk) for chunk in points.split(at_once)])

    def state(self) -> dict[str, Any]:
        return {
            "lattice": self.lattice.state(),
            "sides": list(self.sides),
            "guides": [dict(guide.state) for guide in self.guides],
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self:
        lattice, guides = Lattice.from_state(state["lattice"], device), map(Guide, state["guides"])
        return cls(lattice, Sides(*state["sides"]), [*guides])

    def _at(self, table: Tensor, points: Tensor) -> Tensor:
        lattice = self.lattice
        bits = points.new_tensor(list(itertools.product((0, 1), repeat=lattice.dim)))
        is_missing = self._first[lattice.stencil(points.detach())[0]] < 0
        points = points - NUDGE * (is_missing.double() @ (bits - 0.5)) * points.new_tensor(
            lattice.spacings
        )
        nodes, hats = lattice.stencil(points)
        unknowns = self._chosen(nodes, points.detach())
        # The hats of the corners that have unknowns add up to one, but for rounding and slivers.
        shares = (hats + NUDGE**2) * (unknowns >= 0)
        values, *bends = (
            torch.einsum("ps,psc->pc", shares, table[unknowns]) / shares.sum(1, True)
        ).T
        t = hats @ bits
        return values - (t * (1 - t) / 2 * torch.stack(bends, 1)).sum(1)

    def _chosen(self, nodes: Tensor, points: Tensor) -> Tensor:
        """Each corner's unknown on the point's side, or −1. A point with none takes the nearest."""
        unknowns = self._first[nodes]
        if len(rows := self._is_split[nodes].any(1).nonzero()[:, 0]):
            data = torch.stack([guide(self.lattice, points[rows]) for guide in self.guides], 1)
            candidates, exist = self.sides.unknowns(nodes[rows])
            fit = self.sides.are_beside(candidates, exist, data)
            fit = torch.where(fit.any((1, 2), keepdim=True), fit, exist)
            unknowns[rows] = candidates.masked_fill(~fit, -1).amax(2)
        if len(rows := (unknowns < 0).all(1).nonzero()[:, 0]):  # In a speck that no sample met.
            places = masks.positions(self.lattice, masks.indices(self.lattice, self.sides.nodes))
            chunks = points[rows].split(max(1, ENTRIES_AT_ONCE // len(places)))
            unknowns[rows] = torch.cat([torch.cdist(x, places).argmin(1, True) for x in chunks])
        return unknowns

    def _second_differences(self, values: Tensor) -> Tensor:
        """(n, d). A node that lacks a neighbour, or has a split one, takes its neighbours' own."""
        lattice, is_unknown = self.lattice, (self._first < 0) | self._is_split
        whole = values[self._first].masked_fill(is_unknown, math.nan).view(lattice.sizes)
        columns = []
        for axis in range(lattice.dim):
            above, below = (masks.shifted(lattice, whole, axis, s, math.nan) for s in (1, -1))
            bends = above - 2 * whole + below
            beside = torch.stack(
                [masks.shifted(lattice, bends, axis, s, math.nan) for s in (1, -1)]
            )
            bends = torch.where(bends.isnan(), beside.nanmean(0), bends).nan_to_num(0)
            columns.append(bends.flatten()[self.sides.nodes])
        return torch.stack(columns, 1)

    @cached_property
    def _counts(self) -> Tensor:
        return self.sides.nodes.bincount(minlength=math.prod(self.lattice.sizes))

    @cached_property
    def _first(self) -> Tensor:
        """Each node's first unknown, or −1."""
        return (self._counts.cumsum(0) - self._counts).masked_fill(self._counts == 0, -1)

    @cached_property
    def _is_split(self) -> Tensor:
        return self._counts > 1
