"""Newton's method for the nearest point of a smooth surface, which costs less than a search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.grids.lattice import Lattice
from ndtnn.grids.levels import jets
from ndtnn.problem.formula.tree import Node

ALIKE = 0.8  # The least cosine between the normals of one sheet of a surface, over one cell.
STEPS = 4
SETTLED = 1e-4  # Of a cell: a last step. The foot is then off the surface by about its square.


@dataclass(frozen=True, eq=False)
class Projection:
    """It starts from the feet of a lattice's nodes, in the cells where those lie on one sheet."""

    level: Node
    lattice: Lattice
    feet: Tensor  # (N, d)
    signs: Tensor  # (N,): 1 where the gradient at the foot points outwards, or −1.
    is_smooth: Tensor  # (N,): of the cell whose first corner each node is.

    @classmethod
    def of(cls, level: Node, lattice: Lattice, feet: Tensor, normals: Tensor) -> "Projection":
        """The nodes' feet and outward normals come from a search."""
        values, gradients = jets(level, feet)
        lengths, tolerance = gradients.norm(dim=1), SETTLED * min(lattice.spacings)
        outward = (gradients * normals).sum(1)
        is_normal = outward.abs() > (1 - SETTLED) * lengths
        is_on_it = is_normal & (values.abs() < tolerance * lengths)
        corners, _ = lattice.stencil(lattice.points() + feet.new_tensor(lattice.spacings) / 2)
        cosines = normals[corners] @ normals[corners].mT
        is_smooth = is_on_it[corners].all(1) & (cosines > ALIKE).all(2).all(1)
        return cls(level, lattice, feet, outward.sign(), is_smooth)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which points it serves, and for all of them the feet and the outward normals."""
        corners, weights = self.lattice.stencil(points)
        is_served = self.is_smooth[corners[:, 0]] & (weights > -SETTLED).all(1)
        feet = torch.einsum("pc,pcd->pd", weights, self.feet[corners])
        for _ in range(STEPS):
            values, gradients = jets(self.level, feet)
            squares = gradients.square().sum(1)
            heights = (values + ((points - feet) * gradients).sum(1)) / squares
            last, feet = feet, points - heights[:, None] * gradients
        is_served &= (feet - last).norm(dim=1) < SETTLED * min(self.lattice.spacings)
        return is_served, feet, gradients * (self.signs[corners[:, 0]] / squares.sqrt())[:, None]
