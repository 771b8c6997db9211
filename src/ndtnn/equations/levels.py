"""The level of a solution that only the reaction holds in place.

Without a Dirichlet face, the mean of the local solution is (∫f + ∫h) / (κ |Ω|). The smoothed data
miss that balance by O(δ), and the model divides this too by κ.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ndtnn.equations.cells import holders
from ndtnn.equations.paper import PaperEquation
from ndtnn.equations.right_hand_side import Load
from ndtnn.problem.domain import volume
from ndtnn.tensors.cores import contract
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated


class Level(NamedTuple):
    mean: float
    local: float  # The local solution's mean.
    spread: float  # The root mean square of u less its mean.


def offsets(equation: PaperEquation, loads: Sequence[Load], u: Piecewise) -> Iterator[Level]:
    """For each piece of the domain with no Dirichlet face, if diffusion outweighs the reaction."""
    domain = equation.domain
    if not 0 < equation.reaction * max(domain.extents) ** 2 < 1:
        return
    held = {domain.boxes[i] for i in holders([it.box for it in equation.walls], domain.boxes)}
    cell_boxes = [domain.boxes[i] for i in holders(u.cells, domain.unit_boxes)]
    regions = [load.fit.surrogate.region.box for load in loads]
    load_boxes = [domain.boxes[i] for i in holders(regions, domain.boxes)]
    for boxes in map(set, domain.components()):
        if held.isdisjoint(boxes):
            own = Piecewise(
                [it for it, box in zip(u.parts, cell_boxes, strict=True) if box in boxes]
            )
            size = sum(map(volume, own.cells))
            mean = sum(own.integrals()) / size
            level = Piecewise([Separated.one(part.grid).times(mean) for part in own.parts])
            pairs = zip(loads, load_boxes, strict=True)
            supplied = sum(_supplied(equation, load) for load, box in pairs if box in boxes)
            spread = own.distance(level) / math.sqrt(size)
            yield Level(mean, supplied / (equation.reaction * size), spread)


def _supplied(equation: PaperEquation, load: Load) -> float:
    """The load's integral over its region, divided by the bounding box's volume."""
    surrogate, rows = load.fit.surrogate, []
    for basis, extent in zip(surrogate.axes, equation.domain.extents, strict=True):
        rows.append((basis.panels.weights @ basis.inside + basis.ends.sum(0))[None] / extent)
    return float(contract(rows, surrogate.cores))
