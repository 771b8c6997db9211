"""A source or an initial value at the nodes beside the wall, some of which lie past it."""

import torch
from torch import Tensor

from ndtnn.grids.walls.layers import SMOOTH, LayeredReconstruction
from ndtnn.grids.walls.placement import Placement, in_batches
from ndtnn.linalg.pencil import Map

# Cells: where a function is read. At the wall itself it may be singular.
SHALLOW, FIRST, STEP = 1 / 32, 0.5, 0.75
DEPTHS = (SHALLOW, FIRST, FIRST + STEP, FIRST + 2 * STEP)
LEAST_SAG = 0.05  # Of P a cell inside. A straighter profile cannot be told from a parabola.


class Continuation:
    """A function that is a parabola plus c · P(s) across the layer becomes it plus c · p(s)."""

    def __init__(self, placement: Placement, layers: LayeredReconstruction) -> None:
        rows = ((layers.depths < SMOOTH) & torch.isin(layers.layer, layers.nodes)).nonzero()[:, 0]
        points = torch.stack([placement.beside_wall(layers.layer[rows], own) for own in DEPTHS])
        has_room = placement.shape.covers(points.flatten(0, 1)).view(len(DEPTHS), -1).all(0)
        self._placement, self._points, rows = placement, points[:, has_room], rows[has_room]
        self._nodes, self._depths = layers.layer[rows], layers.depths[rows]

        places, profiles = layers.places[rows], layers.profiles
        everywhere = (*(torch.full_like(self._depths, own) for own in DEPTHS), self._depths)
        *read, at_nodes = (profiles.true_profile(places, depths) for depths in everywhere)
        continued, sags = self._by_parabolas(torch.stack(read), at_nodes)
        missed = profiles.lattice_profile(places, self._depths) - continued
        self._shares = missed / sags.maximum(LEAST_SAG * read[2])

    def __call__(self, function: Map) -> Tensor:
        """(N,) values."""
        values = self._placement.inner(function)
        read = in_batches(function, self._points.flatten(0, 1)).view(len(DEPTHS), -1)
        continued, sags = self._by_parabolas(read, values[self._nodes])
        return values.index_copy_(0, self._nodes, continued + self._shares * sags)

    def _by_parabolas(self, read: Tensor, at_nodes: Tensor) -> tuple[Tensor, Tensor]:
        """The values, with a parabola from the `FIRST` depth outwards, and the sag below that."""
        slopes, bends = read[2] - read[1], read[1:].diff(2, 0)[0]

        def parabola(depths: Tensor | float) -> Tensor:
            steps = (depths - FIRST) / STEP
            return read[1] + steps * (slopes + (steps - 1) / 2 * bends)

        continued = at_nodes.where(self._depths > FIRST, parabola(self._depths))
        return continued, parabola(SHALLOW) - read[0]
