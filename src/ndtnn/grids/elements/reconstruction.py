"""The multilinear function through the nodal values, bent along each axis by their curvature.

Where u is smooth, that is cubic interpolation, whose gradient is as good as the values are.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.grids.discretisation import Reconstruction
from ndtnn.grids.elements.mesh import Mesh, corner_offsets, flat, hats
from ndtnn.grids.lattice import Lattice
from ndtnn.tensors.memory import ENTRIES_AT_ONCE

SLIVER = 1e-2  # A cell with less of its volume in the domain leaves its points to a neighbour.
FIRM = 0.1  # A node whose hat function has less in the domain is too loose to give a curvature.
EMPTY, THIN, SOLID = range(3)
TENSORS = ("nodes", "fills", "donors")


@dataclass(frozen=True, eq=False)
class BentCells(Reconstruction):
    kind = "cells"

    lattice: Lattice
    nodes: Tensor  # (n,): their numbers in the lattice.
    fills: Tensor  # For each cell of the lattice: `EMPTY`, `THIN` or `SOLID`.
    donors: Tensor  # (d, n): the lattice's node that gives each its curvature on an axis, or −1.

    @classmethod
    def on(cls, mesh: Mesh, kinks: Tensor) -> Self:
        """No curvature is taken across the (n,) `kinks`."""
        volume = mesh.lattice.cell_volume
        fills = mesh.is_used.to(torch.int8)
        fills[mesh.is_used] = torch.where(mesh.volumes > SLIVER * volume, SOLID, THIN).to(
            fills.dtype
        )
        is_firm = mesh.at_nodes(mesh.shares) > FIRM * volume
        neighbours = torch.stack([*map(mesh.neighbours, range(mesh.dim))])
        is_known = (is_firm[neighbours] & (neighbours >= 0)).all(1) & ~kinks
        donors = torch.where(is_known, mesh.nodes, -1)
        lacking = (~is_known.all(0) & ~kinks).nonzero()[:, 0]
        for others in [*neighbours.flatten(0, 1)[:, lacking]] * 2:
            own = donors[:, lacking]
            donors[:, lacking] = torch.where((own < 0) & (others >= 0), donors[:, others], own)
        return cls(mesh.lattice, mesh.nodes.int(), fills, donors.int())

    def __call__(self, values: Tensor, given: Tensor, points: Tensor) -> Tensor:
        lattice, dim = self.lattice, self.lattice.dim
        grid = values.new_zeros(lattice.sizes)
        grid.view(-1)[self.nodes] = values
        table = values.new_zeros(grid.numel(), 1 + dim)
        table[:, 0] = grid.flatten()
        for axis, donors in enumerate(self.donors):
            second = grid.roll(1, axis) + grid.roll(-1, axis) - 2 * grid
            table[self.nodes, 1 + axis] = second.flatten()[donors] * (donors >= 0)
        offsets, found = corner_offsets(dim, points.device), []
        places = (points - points.new_tensor(lattice.origin)) / points.new_tensor(lattice.spacings)
        for chunk in places.split(ENTRIES_AT_ONCE // (dim * 3**dim)):
            cells = self._cells(chunk.detach())
            local, corners = chunk - cells, table[flat(cells[:, None] + offsets, lattice.sizes)]
            # Over a corner's hat function, the cubic's term is −s (2 − s) / 6 at the distance s.
            distances = torch.where(offsets == 0, local[:, None], 1 - local[:, None])
            bent = corners[..., 0] - (distances * (2 - distances) * corners[..., 1:]).sum(2) / 6
            found.append((hats(local) * bent).sum(1))
        return torch.cat(found)

    def state(self) -> dict[str, Any]:
        return {"lattice": self.lattice.state()} | {key: getattr(self, key) for key in TENSORS}

    @classmethod
    def from_state(cls, state: Mapping[str, Any], device: torch.device) -> Self:
        tensors = (state[key].to(device) for key in TENSORS)
        return cls(Lattice.from_state(state["lattice"], device), *tensors)

    def _cells(self, places: Tensor) -> Tensor:
        """(P, d): the indices of the cell that serves each place, which is given in cells."""
        cells = places.floor().long()
        loose = (self._fills(cells) != SOLID).nonzero()[:, 0]
        steps = cells.new_tensor([*product((-1, 0, 1), repeat=self.lattice.dim)])
        near = cells[loose, None] + steps
        gaps = ((places[loose, None] - near - 0.5).abs() - 0.5).clamp_min(0).amax(2)
        fills = self._fills(near)
        best = (gaps - fills).argmin(1, keepdim=True)
        cells[loose] += steps[best[:, 0]]
        # What is left lies in a part of the domain that the lattice has missed.
        if len(lost := loose[fills.gather(1, best)[:, 0] == EMPTY]):
            used = self.fills.nonzero()
            for rows in lost.split(max(1, ENTRIES_AT_ONCE // len(used))):
                cells[rows] = used[torch.cdist(places[rows], used.to(places.dtype) + 0.5).argmin(1)]
        return cells

    def _fills(self, cells: Tensor) -> Tensor:
        fills = self.fills.flatten()[flat(cells, self.fills.shape)]
        for axis, count in enumerate(self.fills.shape):
            if axis not in self.lattice.periodic:
                fills = fills * ((cells[..., axis] >= 0) & (cells[..., axis] < count))
        return fills
