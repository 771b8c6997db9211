"""Each axis's basis for cross approximation: the dominant functions among lines along it."""

from collections import defaultdict, deque
from typing import NamedTuple

import torch
from torch import Tensor

from ndtnn.surrogates.halves import Places
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.surrogate import AxisBasis, mean_roots
from ndtnn.tensors.cores import kept_rank, left_singular
from ndtnn.tensors.quadrature import Interval, Panels

MAX_SIZE = 256
REMEMBERED = 4  # Earlier bases that an axis tries before it takes its own.


class Nodes(NamedTuple):
    """An orthonormal basis of m functions, and m places that determine a combination of them."""

    basis: AxisBasis
    places: Places
    values: Tensor  # (m, m): the functions at the places.
    inverse: Tensor


class AxisBases:
    """Axes share their panels and their basis wherever that costs no accuracy and no size."""

    def __init__(self, region: Region, cut: float, like: Tensor) -> None:
        self.region, self.cut, self.like = region, cut, like
        self.whole: dict[Interval, Panels] = {}
        self.earlier: dict[object, deque[Nodes]] = defaultdict(lambda: deque(maxlen=REMEMBERED))

    def one_panel(self, axis: int) -> Panels:
        if (interval := self.region.box[axis]) not in self.whole:
            self.whole[interval] = Panels(self.like.new_tensor(interval))
        return self.whole[interval]

    def faces_only(self, axis: int) -> Nodes:
        panels = self.one_panel(axis)
        return self._nodes(axis, panels, self.like.new_zeros(panels.order, 0))

    def spanning(self, axis: int, panels: Panels, lines: Tensor) -> Nodes:
        """A basis for (n, K) lines, given at the panels' nodes."""
        root, sides = mean_roots(panels), self.region.sides(axis)
        vectors, values = left_singular(weighted := lines * root)
        size = min(kept_rank(values, self.cut), MAX_SIZE)
        earlier = self.earlier[self.region.box[axis], sides]
        for nodes in earlier:
            basis = nodes.basis
            if basis.panels is panels or torch.equal(basis.panels.edges, panels.edges):
                panels, own = basis.panels, basis.inside * root
                if len(nodes.values) == size + len(sides) and (
                    (weighted - own @ (own.T @ weighted)).norm() <= self.cut * values.norm()
                ):
                    normals = nodes.places.normals.sign() * (axis + 1)
                    return nodes._replace(places=Places(nodes.places.x, normals))
        earlier.appendleft(self._nodes(axis, panels, vectors[:, :size] / root))
        return earlier[0]

    def _nodes(self, axis: int, panels: Panels, inside: Tensor) -> Nodes:
        ends, chosen = self.region.ends(axis), pivot_rows(inside)
        positions = inside.new_tensor([self.region.position(normal) for normal in ends])
        normals = chosen.new_tensor([0] * len(chosen) + ends)
        both = torch.block_diag(inside, positions.new_ones(len(ends)).diag())
        basis = AxisBasis(panels, both[: len(inside)], both[len(inside) :])
        values = torch.cat([basis.inside[chosen], basis.ends])
        places = Places(torch.cat([panels.nodes[chosen], positions]), normals)
        return Nodes(basis, places, values, values.inverse())


def pivot_rows(matrix: Tensor) -> Tensor:
    """As many rows as there are columns, whose square submatrix is well conditioned."""
    order = list(range(len(matrix)))
    for row, other in enumerate(torch.linalg.lu_factor_ex(matrix).pivots.tolist()):
        order[row], order[other - 1] = order[other - 1], order[row]
    return torch.tensor(order[: matrix.shape[1]], dtype=torch.int64, device=matrix.device)
