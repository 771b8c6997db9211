"""What fitted coefficients and faces make of the paper's model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from ndtnn.equations.cells import breaks, holders
from ndtnn.equations.densities import Density
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.regularity import Places
from ndtnn.equations.right_hand_side import Load, fits_of, in_unit_coordinates
from ndtnn.equations.sharp_places import MOST, sharp_places
from ndtnn.errors import InputError
from ndtnn.problem.data import Coefficient, Datum
from ndtnn.problem.domain import Domain, describe_point, volume
from ndtnn.problem.roles import Role
from ndtnn.surrogates.pixels import AVERAGES, FEW_STEPS, STEPS
from ndtnn.surrogates.steps import CELLS
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.cores import right_orthogonalised
from ndtnn.tensors.piecewise import Piecewise
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

BRACKET = 1e-8  # A fit places a jump at least this closely.
MAX_PANELS = 400  # Besides those between jumps.
MAX_JUMPS = 400  # On one axis.
EXACT = 100  # Times the tolerance.
NOISE = 0.3  # Of a fit's error. Finer details only cost rank.
TALL = 0.03  # Of a function's size.
STEP_ERROR = 0.15  # Of σ times the contrasts. Dense solves of flow across masks show 0.1.
CHECKED_POINTS = 4000


def with_materials(
    outline: PaperModel, loads: Sequence[Load], tolerances: Mapping[Role, float]
) -> PaperModel:
    """The model with the coefficients that vary, each rounded to its relative tolerance."""
    domain, roles = outline.domain, (Role.CONDUCTIVITY, Role.REACTION)
    fits = {role: fits_of(loads, role) for role in roles}
    found = [_interfaces_of(domain, fit, tolerances[role]) for role in roles for fit in fits[role]]
    interfaces = tuple(
        _distinct([place for own in found for place in own[axis]], breaks(outline.domain, axis))
        for axis in range(domain.dim if found else 0)
    )
    a, kappa = (
        Piecewise([_simplified(domain, fit, interfaces, tolerances[role]) for fit in own])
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
    return replace(model, floating=tuple(filter(held.isdisjoint, model.groups)))


def conductivity_error(
    model: PaperModel, given: Coefficient, loads: Sequence[Load], random: Random
) -> float:
    """The RMS of the fitted conductivity's error, relative to its value at each point.

    A fit that is not positive is refused, since the energy would have no minimum.
    """
    assert model.conductivities
    domain = model.domain
    points = domain.sample(CHECKED_POINTS, random.fork("conductivity"))
    fitted = model.conductivity * model.conductivities(points)
    low, high = points.new_tensor(domain.bounds).T
    points, fits = (
        torch.lerp(low, high, points),
        [load for load in loads if load.role is Role.CONDUCTIVITY],
    )
    if not fitted.min() > 0:
        raise InputError(
            f"{fits[0].name} is too rough to fit: the fit is {fitted.min():.3g} at "
            f"{describe_point(points[fitted.argmin()])}; smooth it, or let it jump only across axes"
        )
    if all(load.fit.method == CELLS for load in fits):
        return _unresolved_steps(model, [load.fit for load in fits])
    if isinstance(given, Datum):
        values = given(points, points.new_zeros(len(points), dtype=torch.int64))
        return rms((fitted - values) / fitted.maximum(values))
    return max(
        fit.error if fit.method in (STEPS, AVERAGES) else rms(fit.error * fit.size / fitted)
        for fit in (load.fit for load in fits)
    )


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
        seams.append((*ends, *_distinct(places, [*ends, *breaks(outline.domain, axis)])))
    return tuple(seams)


def _distinct(places: list[float], ends: list[float]) -> tuple[float, ...]:
    """A place at a break becomes that break. It stays, since other boxes may reach across it."""
    kept: list[float] = []
    for place in sorted(places):
        nearest = min(ends, key=lambda end: abs(end - place))
        if not kept or place - kept[-1] > BRACKET:
            kept.append(nearest if abs(nearest - place) <= BRACKET else place)
    return tuple(place for place in dict.fromkeys(kept) if 0 < place < 1)


def _interfaces_of(domain: Domain, fit: Fit, tolerance: float) -> list[list[float]]:
    u = in_unit_coordinates(domain, fit.surrogate)
    if fit.method in (STEPS, CELLS):
        return _steps_of(u)
    if fit.method == AVERAGES:
        return [[] for _ in u.grid]
    # A fit that is good to the end has found real jumps, however many.
    return sharp_places(u, MAX_JUMPS) if fit.error < EXACT * tolerance else sharp_places(u)


def _steps_of(u: Separated) -> list[list[float]]:
    """All the edges between a table's steps or, where it has many, those of the tall ones.

    Many steps on several axes trace curves, and are too many to give each its own elements.
    """
    most = MAX_JUMPS if u.rank <= FEW_STEPS else MOST
    every = (panels.edges[1:-1].tolist() for panels in u.grid)
    pairs = zip(every, sharp_places(u, most, TALL), strict=True)
    return [edges if len(edges) <= FEW_STEPS else tall for edges, tall in pairs]


def _simplified(
    domain: Domain, fit: Fit, interfaces: Sequence[Sequence[float]], tolerance: float
) -> Separated:
    """The function on few panels, with an edge at each jump, and with sparse cores."""
    u = in_unit_coordinates(domain, fit.surrogate)
    if fit.method in (STEPS, AVERAGES, CELLS):
        return rounded(u, tolerance)
    tolerance = max(tolerance, NOISE * fit.error)
    u = rounded(u, tolerance)
    functions = [
        _on_few_panels(*axis, tolerance) for axis in zip(u.axis_functions, interfaces, strict=True)
    ]
    cores, share = right_orthogonalised(u.cores), tolerance / math.sqrt(len(u.cores))
    for axis in range(len(cores) - 1):
        left, values, right = torch.linalg.svd(cores[axis].flatten(0, 1), full_matrices=False)
        cores[axis + 1] = torch.tensordot(values[:, None] * right, cores[axis + 1], dims=1)
        core = left.unflatten(0, cores[axis].shape[:2])
        # Each entry costs the TT operator a block, and most between minor bond indices are tiny.
        cores[axis] = core * (core.norm(dim=1, keepdim=True) * values > share / len(values))
    return Separated(
        [line.panels for line in functions], [line.values for line in functions], cores, u.scale
    )


def _on_few_panels(
    functions: AxisFunctions, interfaces: Sequence[float], tolerance: float
) -> AxisFunctions:
    low, high = functions.interval
    edges = functions.values.new_tensor(
        [low, *(place for place in interfaces if low < place < high), high]
    )
    margin = BRACKET if functions.panels.edges.diff().min() < BRACKET else 0.0

    def beside_the_brackets(x: Tensor) -> Tensor:
        piece = Panels(edges).find(x)
        return functions(x.clamp(edges[piece] + margin, edges[piece + 1] - margin))

    probes = functions.panels.edges[:-1] + functions.panels.edges.diff() / 2
    panels = resolve(
        beside_the_brackets, Panels(edges), probes, tolerance, MAX_PANELS + len(interfaces)
    )[0]
    return AxisFunctions(panels, beside_the_brackets(panels.nodes))
