"""The multilinear function through the nodal values, bent along each axis by their curvature.

Where u is smooth, that is cubic interpolation, whose gradient is as good as the values are.
In the cells on a wall, or on an interface, the gradient is only first order.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ndtnn.grids.discretisation import Reconstruction
from ndtnn.grids.elements.mesh import Mesh, corner_offsets, flat, hats, steps_around
from ndtnn.grids.lattice import Lattice
from ndtnn.tensors.memory import ENTRIES_BETWEEN_CHECKS

SLIVER = 1e-2  # A cell with less of its volume in the domain leaves its points to a neighbour.
FIRM = 0.1  # A node whose hat function has less in the domain is too loose to give a curvature.
TIE = 1e-6  # Of a cell. Of two neighbours as near but for rounding, the shorter step wins.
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
        curvatures = values.new_zeros(dim, grid.numel())
        for axis, donors in enumerate(self.donors):
            second = grid.roll(1, axis) + grid.roll(-1, axis) - 2 * grid
            curvatures[axis, self.nodes] = second.flatten()[donors] * (donors >= 0)
        offsets, found = corner_offsets(dim, points.device), []
        places = (points - points.new_tensor(lattice.origin)) / points.new_tensor(lattice.spacings)
        for chunk in places.split(ENTRIES_BETWEEN_CHECKS // 2**dim):
            cells = self._cells(chunk.detach())
            local, corners = chunk - cells, flat(cells, offsets, lattice.sizes, lattice.periodic)
            bent = grid.take(corners)
            for t, sides, curvature in zip(local.T, offsets.T, curvatures, strict=True):
                # The cubic's two terms, each over the hat function of its own end.
                bends = torch.stack([t * (t - 2), t * t - 1], 1)[:, sides]
                bent = torch.addcmul(bent, bends, curvature.take(corners), value=1 / 6)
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
        cells, steps = places.floor().long(), steps_around(self.lattice.dim, places.device)
        for axis, count in enumerate(self.fills.shape):
            if axis not in self.lattice.periodic:
                cells[:, axis].clamp_(0, count - 1)
        array = self.fills.shape, self.lattice.periodic
        loose = (self.fills.take(flat(cells, 0 * steps[:1], *array)) != SOLID).nonzero()[:, 0]
        fills = self.fills.take(flat(cells[loose], steps, *array))
        # The nearest of the fullest. A step past the lattice's end finds the same as a shorter one.
        distances = ((places - cells)[loose, None] - steps - 0.5).norm(dim=2)
        best = (distances + TIE * steps.abs().sum(1) - 3 * fills).argmin(1, keepdim=True)
        cells[loose] += steps[best[:, 0]]
        # What is left lies in a part of the domain that the lattice has missed.
        if len(lost := loose[fills.gather(1, best)[:, 0] == EMPTY]):
            used = self.fills.nonzero()
            for rows in lost.split(max(1, ENTRIES_BETWEEN_CHECKS // len(used))):
                cells[rows] = used[torch.cdist(places[rows], used.to(places.dtype) + 0.5).argmin(1)]
        return cells
