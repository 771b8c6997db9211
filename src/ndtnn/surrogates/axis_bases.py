"""Each axis's basis for cross approximation: the dominant singular vectors of its fibres."""

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.surrogates.region import Region
from ndtnn.surrogates.samplers import AxisPoints
from ndtnn.surrogates.surrogate import AxisBasis, mean_roots
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.quadrature import Interval, Panels

MAX_RANK = 256  # Of a bond, and of an axis's basis.
REMEMBERED = 4  # Earlier bases that an axis tries before it builds its own.


class NodalBasis(NamedTuple):
    """An orthonormal basis of m functions, and m points at which to interpolate in it."""

    basis: AxisBasis
    places: AxisPoints
    values: Tensor  # (m, m): the functions at those points.
    inverse: Tensor

    def on_axis(self, axis: int) -> "NodalBasis":
        """The same basis for another axis, whose faces have other normals."""
        normals = self.places.normals.sign() * (axis + 1)
        return self._replace(places=AxisPoints(self.places.x, normals))


class AxisBases:
    """Axes share their panels and their basis wherever that costs no accuracy and no size."""

    def __init__(self, region: Region, tolerance: float, like: Tensor) -> None:
        self.region, self.tolerance, self.like = region, tolerance, like
        self.whole: dict[Interval, Panels] = {}
        self.earlier: dict[object, deque[NodalBasis]] = {}

    def one_panel(self, axis: int) -> Panels:
        if (interval := self.region.box[axis]) not in self.whole:
            self.whole[interval] = Panels(self.like.new_tensor(interval))
        return self.whole[interval]

    def faces_only(self, axis: int) -> NodalBasis:
        """The basis of an axis along which the region does not extend: a function for each face."""
        panels = self.one_panel(axis)
        return self._nodes(axis, panels, self.like.new_zeros(panels.order, 0))

    def spanning(self, axis: int, panels: Panels, fibres: Tensor) -> NodalBasis:
        """A basis that spans (n, K) fibres, given at the panels' nodes, to the tolerance."""
        root, sides = mean_roots(panels) * self.region.roots(axis, panels), self.region.sides(axis)
        vectors, values = left_singular(weighted := fibres * root)
        size = min(kept_rank(values, self.tolerance), MAX_RANK)
        earlier = self.earlier.setdefault((self.region.box[axis], sides), deque(maxlen=REMEMBERED))
        for nodes in () if self.region.density else earlier:
            basis = nodes.basis
            if basis.panels is panels or torch.equal(basis.panels.edges, panels.edges):
                panels, own = basis.panels, basis.inside * root
                if len(nodes.values) == size + len(sides) and (
                    (weighted - own @ (own.T @ weighted)).norm() <= self.tolerance * values.norm()
                ):
                    return nodes.on_axis(axis)
        earlier.appendleft(self._nodes(axis, panels, vectors[:, :size] / root))
        return earlier[0]

    def _nodes(self, axis: int, panels: Panels, inside: Tensor) -> NodalBasis:
        ends, chosen = self.region.ends(axis), pivot_rows(inside * self.region.roots(axis, panels))
        positions = inside.new_tensor([self.region.position(normal) for normal in ends])
        normals = chosen.new_tensor([0] * len(chosen) + ends)
        both = torch.block_diag(inside, positions.new_ones(len(ends)).diag())
        basis = AxisBasis(panels, both[: len(inside)], both[len(inside) :])
        values = torch.cat([basis.inside[chosen], basis.ends])
        places = AxisPoints(torch.cat([panels.nodes[chosen], positions]), normals)
        return NodalBasis(basis, places, values, values.inverse())


def pivot_rows(matrix: Tensor) -> Tensor:
    """As many rows as there are columns, whose square submatrix is well conditioned."""
    order = list(range(len(matrix)))
    for row, other in enumerate(torch.linalg.lu_factor_ex(matrix).pivots.tolist()):
        order[row], order[other - 1] = order[other - 1], order[row]
    return torch.tensor(order[: matrix.shape[1]], dtype=torch.int64, device=matrix.device)
