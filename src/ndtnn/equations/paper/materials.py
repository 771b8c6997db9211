"""What fitted coefficients and faces make of the paper's model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import torch

from ndtnn.equations.cells import breaks, holders
from ndtnn.equations.densities import Density
from ndtnn.equations.materials import (
    BRACKET,
    distinct_places,
    interfaces_of,
    relative_misfit,
    simplified,
)
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.regularity import Places
from ndtnn.equations.right_hand_side import Load, fits_of, in_unit_coordinates
from ndtnn.equations.sharp_places import sharp_places
from ndtnn.problem.data import Coefficient
from ndtnn.problem.domain import volume
from ndtnn.problem.roles import Role
from ndtnn.surrogates.steps import CELLS
from ndtnn.surrogates.surrogate import Fit
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.random import Random

STEP_ERROR = 0.15  # Of σ times the contrasts. Dense solves of flow across masks show 0.1.


def with_materials(
    outline: PaperModel, loads: Sequence[Load], tolerances: Mapping[Role, float]
) -> tuple[PaperModel, Piecewise | None]:
    """The model with the coefficients that vary, and the capacity if that does.

    Each is rounded to its relative tolerance.
    """
    domain, roles = outline.domain, (Role.CONDUCTIVITY, Role.REACTION, Role.CAPACITY)
    fits = {role: fits_of(loads, role) for role in roles}
    found = [interfaces_of(domain, fit, tolerances[role]) for role in roles for fit in fits[role]]
    interfaces = tuple(
        distinct_places(
            [place for own in found for place in own[axis]], breaks(outline.domain, axis)
        )
        for axis in range(domain.dim if found else 0)
    )
    a, kappa, c = (
        Piecewise([simplified(domain, fit, interfaces, tolerances[role]) for fit in own])
        if own
        else None
        for role, own in fits.items()
    )
    model = replace(
        outline, interfaces=interfaces, reactions=kappa, seams=_with_seams(outline, loads)
    )
    if a:
        typical = a.norm() / math.sqrt(sum(map(volume, a.cells)))
        model = replace(model, conductivity=typical, conductivities=a.times(1 / typical))
    robins = [load.fit.surrogate for load in loads if load.role is Role.ROBIN and not load.is_zero]
    model = replace(model, robins=tuple(Density(robin, 2 / model.stiffness) for robin in robins))
    held = held_boxes(model, loads)
    return replace(model, floating=tuple(filter(held.isdisjoint, model.groups))), c


def conductivity_error(
    model: PaperModel, given: Coefficient, loads: Sequence[Load], random: Random
) -> float:
    """The relative error that the conductivity's fit leaves in a solution."""
    assert model.conductivities
    own = [load for load in loads if load.role is Role.CONDUCTIVITY]
    if all(load.fit.method == CELLS for load in own):
        return _unresolved_steps(model, [load.fit for load in own])
    fitted = model.conductivities.times(model.conductivity)
    return relative_misfit(model.domain, fitted, given, own, random.fork("conductivity"))


def held_boxes(model: PaperModel, loads: Sequence[Load]) -> set[int]:
    """The numbers of the boxes with a reaction, or a Dirichlet or Robin face."""
    boxes = model.domain.boxes
    if model.reaction or model.pace:
        return set(range(len(boxes)))
    holding = (
        load for load in loads if load.role in (Role.ROBIN, Role.REACTION) and not load.is_zero
    )
    regions = [*model.walls, *(load.fit.surrogate.region for load in holding)]
    return set(holders([region.box for region in regions], boxes))


def _unresolved_steps(model: PaperModel, fits: Sequence[Fit]) -> float:
    """The error from a conductivity's steps at which no element ends.

    u jumps there by about σ times the step's contrast. An element's last coefficients hardly show
    many such jumps, so the solver's own estimate misses them.
    """
    square = 0.0
    for a in (in_unit_coordinates(model.domain, fit.surrogate) for fit in fits):
        values = a.cores[0].new_ones(1)
        for basis, core in zip(a.bases, a.cores, strict=True):
            values = torch.tensordot(values, basis @ core, dims=1)
        weights = reduce(torch.kron, [panels.weights for panels in a.grid]).view(values.shape[:-1])
        for axis, (panels, sigma) in enumerate(zip(a.grid, model.sigmas, strict=True)):
            ends = values.new_tensor([0, *model.interfaces[axis], *breaks(model.domain, axis)])
            is_lost = (panels.edges[1:-1, None] - ends).abs().amin(1) > BRACKET
            along, shares = values[..., 0].movedim(axis, 0), weights.movedim(axis, 0)
            contrasts = along.diff(dim=0) / along[1:].maximum(along[:-1])
            squares = contrasts.square() * shares[1:].minimum(shares[:-1])
            square += sigma**2 * float(squares[is_lost].sum())
    return STEP_ERROR * math.sqrt(square / sum(map(volume, model.domain.unit_boxes)))


def _with_seams(outline: PaperModel, loads: Sequence[Load]) -> Places:
    """The rules' ends, and the initial value's jumps, which only fade and never spread."""
    initial = (load.fit.surrogate for load in loads if load.role is Role.INITIAL)
    if not (found := [sharp_places(in_unit_coordinates(outline.domain, fit)) for fit in initial]):
        return outline.seams
    seams = []
    for axis, ends in enumerate(outline.seams or [()] * outline.domain.dim):
        places = [place for own in found for place in own[axis]]
        seams.append((*ends, *distinct_places(places, [*ends, *breaks(outline.domain, axis)])))
    return tuple(seams)
