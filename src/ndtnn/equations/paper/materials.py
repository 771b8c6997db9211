"""What fitted coefficients and faces make of the paper's equation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ndtnn.equations.cells import breaks, holders
from ndtnn.equations.densities import Density
from ndtnn.equations.paper.model import PaperModel
from ndtnn.equations.regularity import Places
from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.equations.sharp_places import sharp_places
from ndtnn.errors import InputError
from ndtnn.problem.data import Coefficient, Datum
from ndtnn.problem.domain import Domain, describe_point, volume
from ndtnn.problem.roles import Role
from ndtnn.surrogates.pixels import AVERAGES, FEW_STEPS, STEPS
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.algebra import rounded
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.bisection import resolve
from ndtnn.tensors.cores import gather_weight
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
CHECKED_POINTS = 4000


def with_materials(
    outline: PaperModel, loads: Sequence[Load], tolerances: Mapping[Role, float]
) -> PaperModel:
    """The equation with the coefficients that vary, each rounded to its relative tolerance."""
    domain, roles = outline.domain, (Role.CONDUCTIVITY, Role.REACTION)
    fits = {role: [it.fit for it in loads if it.role is role] for role in roles}
    found = [_jumps_of(domain, fit, tolerances[role]) for role in roles for fit in fits[role]]
    interfaces = tuple(
        _distinct([place for it in found for place in it[axis]], breaks(outline.domain, axis))
        for axis in range(domain.dim if found else 0)
    )
    a, kappa = (
        Piecewise([_simplified(domain, it, interfaces, tolerances[role]) for it in own])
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
    robins = [it.fit.surrogate for it in loads if it.role is Role.ROBIN and not it.is_zero]
    model = replace(model, robins=tuple(Density(it, 2 / model.stiffness) for it in robins))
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
        [it for it in loads if it.role is Role.CONDUCTIVITY],
    )
    if not fitted.min() > 0:
        raise InputError(
            f"{fits[0].name} is too rough to fit: the fit is {fitted.min():.3g} at "
            f"{describe_point(points[fitted.argmin()])}; smooth it, or let it jump only across axes"
        )
    if isinstance(given, Datum):
        values = given(points, points.new_zeros(len(points), dtype=torch.int64))
        return rms((fitted - values) / fitted.maximum(values))
    return max(
        fit.error if fit.method in (STEPS, AVERAGES) else rms(fit.error * fit.size / fitted)
        for fit in (it.fit for it in fits)
    )


def held_boxes(model: PaperModel, loads: Sequence[Load]) -> set[int]:
    """The numbers of the boxes with a reaction, or a Dirichlet or Robin face."""
    boxes = model.domain.boxes
    if model.reaction or model.pace:
        return set(range(len(boxes)))
    holding = (it for it in loads if it.role in (Role.ROBIN, Role.REACTION) and not it.is_zero)
    regions = [*model.walls, *(it.fit.surrogate.region for it in holding)]
    return set(holders([it.box for it in regions], boxes))


def _with_seams(outline: PaperModel, loads: Sequence[Load]) -> Places:
    """The rules' ends, and the initial value's jumps, which only fade and never spread."""
    initial = (it.fit.surrogate for it in loads if it.role is Role.INITIAL)
    if not (found := [sharp_places(in_unit_coordinates(outline.domain, it)) for it in initial]):
        return outline.seams
    seams = []
    for axis, ends in enumerate(outline.seams or [()] * outline.domain.dim):
        places = [place for it in found for place in it[axis]]
        seams.append((*ends, *_distinct(places, [*ends, *breaks(outline.domain, axis)])))
    return tuple(seams)


def _distinct(places: list[float], ends: list[float]) -> tuple[float, ...]:
    """A place at a break becomes that break. It stays, since other boxes may reach across it."""
    kept: list[float] = []
    for place in sorted(places):
        nearest = min(ends, key=lambda it: abs(it - place))
        if not kept or place - kept[-1] > BRACKET:
            kept.append(nearest if abs(nearest - place) <= BRACKET else place)
    return tuple(it for it in dict.fromkeys(kept) if 0 < it < 1)


def _jumps_of(domain: Domain, fit: Fit, tolerance: float) -> list[list[float]]:
    u = in_unit_coordinates(domain, fit.surrogate)
    if fit.method == STEPS:
        return _steps_of(u)
    if fit.method == AVERAGES:
        return [[] for _ in u.grid]
    # A fit that is good to the end has found real jumps, however many.
    return sharp_places(u, MAX_JUMPS) if fit.error < EXACT * tolerance else sharp_places(u)


def _steps_of(u: Separated) -> list[list[float]]:
    """All the edges between a table's steps or, where it has many, those of the tall ones."""
    every = (it.edges[1:-1].tolist() for it in u.grid)
    pairs = zip(every, sharp_places(u, MAX_JUMPS, TALL), strict=True)
    return [edges if len(edges) <= FEW_STEPS else tall for edges, tall in pairs]


def _simplified(
    domain: Domain, fit: Fit, interfaces: Sequence[Sequence[float]], tolerance: float
) -> Separated:
    """The function on few panels, with an edge at each jump, and with sparse cores."""
    u = in_unit_coordinates(domain, fit.surrogate)
    if fit.method in (STEPS, AVERAGES):
        return rounded(u, tolerance)
    tolerance = max(tolerance, NOISE * fit.error)
    u = rounded(u, tolerance)
    lines = [_on_few_panels(*axis, tolerance) for axis in zip(u.lines, interfaces, strict=True)]
    cores, share = gather_weight(u.cores), tolerance / math.sqrt(len(u.cores))
    for axis in range(len(cores) - 1):
        left, values, right = torch.linalg.svd(cores[axis].flatten(0, 1), full_matrices=False)
        cores[axis + 1] = torch.tensordot(values[:, None] * right, cores[axis + 1], dims=1)
        core = left.unflatten(0, cores[axis].shape[:2])
        # Each entry costs the operator a link, and most of those between minor states are tiny.
        cores[axis] = core * (core.norm(dim=1, keepdim=True) * values > share / len(values))
    return Separated([it.panels for it in lines], [it.values for it in lines], cores, u.scale)


def _on_few_panels(
    lines: AxisFunctions, interfaces: Sequence[float], tolerance: float
) -> AxisFunctions:
    low, high = lines.interval
    edges = lines.values.new_tensor([low, *(it for it in interfaces if low < it < high), high])
    margin = BRACKET if lines.panels.edges.diff().min() < BRACKET else 0.0

    def beside_the_brackets(x: Tensor) -> Tensor:
        piece = Panels(edges).find(x)
        return lines(x.clamp(edges[piece] + margin, edges[piece + 1] - margin))

    probes = lines.panels.edges[:-1] + lines.panels.edges.diff() / 2
    panels = resolve(
        beside_the_brackets, Panels(edges), probes, tolerance, MAX_PANELS + len(interfaces)
    )[0]
    return AxisFunctions(panels, beside_the_brackets(panels.nodes))
