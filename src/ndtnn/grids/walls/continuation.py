"""A source or an initial value at the nodes beside the wall, some of which lie past it."""

import torch
from torch import Tensor

from ndtnn.grids.walls.layers import SMOOTH, LayeredReconstruction
from ndtnn.grids.walls.placement import Placement, in_batches
from ndtnn.linalg.pencil import Map

DEPTHS = (1 / 16, 1.0, 2.0)  # Cells: where a function is read. At the wall it may be singular.
LEAST_SAG = 0.1  # Of P one cell inside. A straighter profile cannot be told from a line.


class Continuation:
    """A function that is a + b s + c P(s) across the layer becomes a + b s + c p(s)."""

    def __init__(self, placement: Placement, layers: LayeredReconstruction) -> None:
        rows = ((layers.depths < SMOOTH) & torch.isin(layers.layer, layers.nodes)).nonzero()[:, 0]
        points = torch.stack([placement.beside_wall(layers.layer[rows], own) for own in DEPTHS])
        has_room = placement.shape.contains(points.flatten(0, 1)).view(len(DEPTHS), -1).all(0)
        self._placement, self._points, rows = placement, points[:, has_room], rows[has_room]
        self._nodes, self._depths = layers.layer[rows], layers.depths[rows]

        places, profiles = layers.places[rows], layers.profiles
        everywhere = (*(torch.full_like(self._depths, own) for own in DEPTHS), self._depths)
        *read, at_nodes = (profiles.true_profile(places, depths) for depths in everywhere)
        continued, sags = self._by_lines(torch.stack(read), at_nodes)
        missed = profiles.lattice_profile(places, self._depths) - continued
        self._shares = missed / sags.maximum(LEAST_SAG * read[1])

    def __call__(self, function: Map) -> Tensor:
        """(N,) values."""
        values = self._placement.inner(function)
        read = in_batches(function, self._points.flatten(0, 1)).view(len(DEPTHS), -1)
        continued, sags = self._by_lines(read, values[self._nodes])
        return values.index_copy_(0, self._nodes, continued + self._shares * sags)

    def _by_lines(self, read: Tensor, at_nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The values, with a line from one cell inside outwards, and the sag below that line."""
        slopes = read[2] - read[1]
        continued = at_nodes.where(self._depths > 1, read[1] + slopes * (self._depths - 1))
        return continued, read[1] + slopes * (DEPTHS[0] - 1) - read[0]
