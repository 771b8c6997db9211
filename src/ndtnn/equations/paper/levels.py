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
from ndtnn.errors import InputError
from ndtnn.problem.domain import describe_box, volume
from ndtnn.problem.roles import Role
from ndtnn.surrogates.exact import constant_on
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.separated import Separated

BALANCED = 1e-5  # Of the data's size: users type six digits or so.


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


def check_balance(model: PaperModel, loads: Sequence[Load], held: set[int]) -> None:
    """Refuse data that do not balance on a piece of the domain with none of the `held` boxes."""
    domain = model.domain
    loads = [
        load for load in loads if load.role in (Role.SOURCE, Role.NEUMANN) and not load.is_zero
    ]
    owners = holders([load.fit.surrogate.region.box for load in loads], domain.boxes)
    for boxes in domain.components():
        if not {domain.boxes[i] for i in held}.isdisjoint(boxes):
            continue
        gain = doubt = 0.0
        for fit in (
            load.fit for load, i in zip(loads, owners, strict=True) if domain.boxes[i] in boxes
        ):
            gain += supplied(domain, fit.surrogate)
            one = constant_on(fit.surrogate.region, fit.surrogate.cores[0].device)
            doubt += supplied(domain, one) * fit.size * max(3 * fit.error, BALANCED)
        if abs(gain) > doubt:
            raise InputError(
                f"no solution: nothing fixes the level on the piece of the domain that holds "
                f"{describe_box(boxes[0])}, and its data do not balance: the source and the "
                f"Neumann data add up to {math.prod(domain.extents, start=gain):.6g}, not 0; "
                "balance them, give a face a Dirichlet or Robin rule, or set reaction above 0"
            )
