"""The right-hand side of a problem with an `operator`, from its source and its exterior."""

import math
from collections.abc import Sequence

from ndtnn.equations.jumps.exterior import arriving
from ndtnn.equations.jumps.model import JumpModel
from ndtnn.equations.right_hand_side import (
    LOAD_ROUNDING,
    Load,
    RightHandSide,
    fits_of,
    in_unit_coordinates,
)
from ndtnn.problem.domain import volume
from ndtnn.problem.roles import Role
from ndtnn.tensors.algebra import norm, total
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import common_grid
from ndtnn.tensors.separated import Separated


def assemble(model: JumpModel, loads: Sequence[Load], tolerance: float) -> RightHandSide:
    """f − κ·offset + ∫ J g over the exterior, rounded to a relative `tolerance` on each box."""
    domain = model.domain
    sources = fits_of(loads, Role.SOURCE)
    exteriors = fits_of(loads, Role.EXTERIOR)
    parts, losses, gross, misfits = [], list[float](), list[float](), list[float]()
    for fit in sources:
        source = in_unit_coordinates(domain, fit.surrogate)
        terms = [source, Separated.one(source.grid).times(-model.offset * model.reaction)]
        if model.potential and model.offset:
            terms.append(model.potential.times(-model.offset))
        for outer in exteriors:
            outside = in_unit_coordinates(domain, outer.surrogate)
            terms.append(arriving(model.without_fractional, outside, source, tolerance, losses))
            misfits.append(outer.error * norm(terms[-1]))
        gross += map(norm, terms)
        grid = source.grid
        for term in terms:
            grid = common_grid(grid, term.grid)
        summed = total([term.on(grid) for term in terms if term.scale], tolerance, losses)
        parts.append(summed.times(1 / model.stiffness))
    volumes = [volume(box) for box in domain.unit_boxes]
    misfit = math.hypot(
        *(fit.size * fit.error * size**0.5 for fit, size in zip(sources, volumes, strict=True))
    )
    size = math.hypot(*map(norm, parts)) * model.stiffness
    error = math.hypot(misfit, *misfits) / size if size else 0.0
    error = max([error, *(outer.error for outer in exteriors)])
    holding = model.stiffness * model.scales.softest
    shift = math.hypot(misfit / holding, *(outer.size * outer.error for outer in exteriors))
    dropped, noise = math.hypot(*losses) / holding, LOAD_ROUNDING * math.hypot(*gross) / holding
    function, offset = Piecewise(parts), model.offset
    return RightHandSide(function, tolerance, error, shift, offset, (), dropped, noise)
