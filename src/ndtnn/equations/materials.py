"""A fitted material: where it jumps, its simplest train, and how far that is from the datum."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ndtnn.equations.right_hand_side import Load, in_unit_coordinates
from ndtnn.equations.sharp_places import MOST, sharp_places
from ndtnn.errors import InputError
from ndtnn.problem.data import Coefficient, Datum
from ndtnn.problem.domain import Domain, describe_point, volume
from ndtnn.surrogates.pixels import AVERAGES, FEW_STEPS, STEPS
from ndtnn.surrogates.steps import CELLS
from ndtnn.surrogates.surrogate import Fit, rms
from ndtnn.tensors.algebra import plus_constant, rounded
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
BELOW_THE_FIT = 0.3  # Of a fit's error. Finer details only cost rank.
TALL = 0.03  # Of a function's size.
CHECKED_POINTS = 4000


def relative_misfit(
    domain: Domain, fitted: Piecewise, given: Coefficient, loads: Sequence[Load], random: Random
) -> float:
    """The RMS of a positive coefficient's error, relative to its value at each point.

    `loads` are its fits. One that is not positive is refused: the energy would have no minimum.
    """
    points = domain.sample(CHECKED_POINTS, random)
    found, points = fitted(points), domain.from_unit(points)
    if not found.min() > 0:
        raise InputError(
            f"{loads[0].name} is too rough to fit: the fit is {found.min():.3g} at "
            f"{describe_point(points[found.argmin()])}; smooth it, or let it jump only across axes"
        )
    if isinstance(given, Datum):
        values = given(points, points.new_zeros(len(points), dtype=torch.int64))
        return rms((found - values) / found.maximum(values))
    return max(
        fit.error if fit.method in (STEPS, AVERAGES) else rms(fit.error * fit.size / found)
        for fit in (load.fit for load in loads)
    )


def on_the_hull(domain: Domain, fits: Sequence[Fit], tolerance: float) -> Piecewise:
    """One train from a positive coefficient's fits on the boxes. Between them it is its mean."""
    pieces = Piecewise(
        [simplified(domain, fit, interfaces_of(domain, fit, tolerance), tolerance) for fit in fits]
    )
    if len(fits) == 1:
        return pieces
    mean = sum(pieces.integrals()) / sum(map(volume, pieces.cells))
    return Piecewise(
        [rounded(plus_constant(pieces.plus(-mean).joined(tolerance), mean), tolerance)]
    )


def distinct_places(places: list[float], ends: list[float]) -> tuple[float, ...]:
    """A place at a break becomes that break. It stays, since other boxes may reach across it."""
    kept: list[float] = []
    for place in sorted(places):
        nearest = min(ends, key=lambda end: abs(end - place))
        if not kept or place - kept[-1] > BRACKET:
            kept.append(nearest if abs(nearest - place) <= BRACKET else place)
    return tuple(place for place in dict.fromkeys(kept) if 0 < place < 1)


def interfaces_of(
    domain: Domain, fit: Fit, tolerance: float, *, every_step: bool = False
) -> list[list[float]]:
    """On each unit axis, where the fit jumps or has a kink. Of many steps, low ones may be left."""
    u = in_unit_coordinates(domain, fit.surrogate)
    if every_step and fit.method in (STEPS, CELLS, AVERAGES):
        return sharp_places(u, max(len(panels.edges) for panels in u.grid), tolerance)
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


def simplified(
    domain: Domain, fit: Fit, interfaces: Sequence[Sequence[float]], tolerance: float
) -> Separated:
    """The function on few panels, with an edge at each jump, and with sparse cores."""
    u = in_unit_coordinates(domain, fit.surrogate)
    if fit.method in (STEPS, AVERAGES, CELLS):
        return rounded(u, tolerance)
    tolerance = max(tolerance, BELOW_THE_FIT * fit.error)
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
