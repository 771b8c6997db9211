"""The level of a solution that no face holds in place.

The mean of the local solution is then (∫f + ∫h) / (κ |Ω|), and with κ = 0 the data must balance.
The smoothed data miss that balance by O(δ), and the model divides this too by κ.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ndtnn.equations.cells import holders
from ndtnn.equations.densities import supplied
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.right_hand_side import Load
from ndtnn.problem.domain import volume
from ndtnn.problem.roles import Role
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


class Level(NamedTuple):
    mean: float
    local: float  # The local solution's mean.
    spread: float  # The root mean square of u less its mean.


def free_levels(model: PaperModel, loads: Sequence[Load], u: Piecewise) -> Iterator[Level]:
    """For each piece of the domain that no face holds, if diffusion outweighs the reaction."""
    domain = model.domain
    if not 0 < model.reaction * max(domain.extents) ** 2 < model.conductivity:
        return
    held = {
        domain.boxes[i] for i in holders([face.box for face in model.holding_faces], domain.boxes)
    }
    loads = [load for load in loads if load.role in (Role.SOURCE, Role.NEUMANN)]
    cell_boxes = [domain.boxes[i] for i in holders(u.cells, domain.unit_boxes)]
    places = [load.fit.surrogate.region.box for load in loads]
    load_boxes = [domain.boxes[i] for i in holders(places, domain.boxes)]
    for boxes in map(set, domain.components()):
        if held.isdisjoint(boxes):
            own = Piecewise(
                [part for part, box in zip(u.parts, cell_boxes, strict=True) if box in boxes]
            )
            size = sum(map(volume, own.cells))
            mean = sum(own.integrals()) / size
            level = Piecewise([Separated.one(part.grid).times(mean) for part in own.parts])
            pairs = zip(loads, load_boxes, strict=True)
            gain = sum(supplied(domain, load.fit.surrogate) for load, box in pairs if box in boxes)
            spread = own.distance(level) / math.sqrt(size)
            yield Level(mean, gain / (model.reaction * size), spread)
