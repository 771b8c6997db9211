"""Newton's method for the nearest point of a smooth surface, which costs less than a search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ndtnn.grids.lattice import Lattice
from ndtnn.grids.levels import jets
from ndtnn.problem.formula.tree import Node

ALIKE = 0.5  # The least cosine between the normals of one sheet of a surface, over one cell.
STEPS = 10
SETTLED = 1e-4  # Of a cell: a last step. The foot is then off the surface by about its square.


@dataclass(frozen=True, eq=False)
class Projection:
    """It starts from the feet of a lattice's nodes, in the cells where those lie on one sheet."""

    level: Node
    lattice: Lattice
    feet: Tensor  # (N, d)
    normals: Tensor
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
        return cls(level, lattice, feet, normals, outward.sign(), is_smooth)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which points it serves, and for all of them the feet and the outward normals."""
        corners, weights = self.lattice.stencil(points)
        is_served = self.is_smooth[corners[:, 0]] & (weights > -SETTLED).all(1)
        feet = torch.einsum("pc,pcd->pd", weights, self.feet[corners])
        normals, tolerance = torch.zeros_like(feet), SETTLED * min(self.lattice.spacings)
        rows = is_served.nonzero()[:, 0]
        guess = last = feet[rows]
        last_step = torch.zeros_like(guess)
        for number in range(STEPS):
            found, gradients = self._on_the_tangent(points[rows], guess)
            feet[rows], normals[rows], step = found, gradients, found - guess
            # The step knows no curvature, so Anderson's mixing supplies it from the step before.
            change = step - last_step
            mixing = (step * change).sum(1) / change.square().sum(1) * bool(number)
            guess = found.lerp(last, mixing[:, None])
            left = (~(step.norm(dim=1) < tolerance)).nonzero()[:, 0]
            rows, guess, last, last_step = (own[left] for own in (rows, guess, found, step))
            if not len(rows):
                break
        is_served[rows] = False
        normals *= self.signs[corners[:, :1]] / normals.norm(dim=1, keepdim=True)
        # A foot on another sheet of the surface need not be the nearest.
        return is_served & ((normals * self.normals[corners[:, 0]]).sum(1) > ALIKE), feet, normals

    def _on_the_tangent(self, points: Tensor, guesses: Tensor) -> tuple[Tensor, Tensor]:
        """The feet on the zeros of the level function's tangents at the guesses; its gradients."""
        values, gradients = jets(self.level, guesses)
        heights = (values + ((points - guesses) * gradients).sum(1)) / gradients.square().sum(1)
        return points - heights[:, None] * gradients, gradients
