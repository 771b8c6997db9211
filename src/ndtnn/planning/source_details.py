"""Fitting the coefficients of the sources that depend on u, only to learn where they are sharp."""

import math
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ndtnn.equations.details import Details
from ndtnn.equations.equation import MAX_CELL_DIM
from ndtnn.equations.right_hand_side import Load, fits_of
from ndtnn.errors import InputError
from ndtnn.planning.placed_data import placed
from ndtnn.problem.case import Case
from ndtnn.problem.data import Datum
from ndtnn.problem.domain import Domain
from ndtnn.problem.nonlinear import Nonlinearity
from ndtnn.problem.roles import Role
from ndtnn.surrogates.oblique_jumps import jumps_obliquely
from ndtnn.surrogates.region import Region
from ndtnn.surrogates.sample_sizes import FEW_POINTS
from ndtnn.surrogates.separate import separate
from ndtnn.surrogates.surrogate import Fit, Surrogate
from ndtnn.tensors.algebra import axis_content
from ndtnn.tensors.axis_functions import AxisFunctions
from ndtnn.tensors.quadrature import Panels
from ndtnn.tensors.random import Random
from ndtnn.tensors.separated import Separated

SHARE = 0.1  # Of the tolerance, for the fits and for the quadrature that follows them.
CLOSEST = 1e-10

# A plan is copied several times.
_FITS: WeakKeyDictionary[Datum, dict[tuple[Region, float], Fit]] = WeakKeyDictionary()


def details_of(case: Case, loads: Sequence[Load], target: float, random: Random) -> Details:
    tolerance, contents, is_rough = max(SHARE * target, CLOSEST), [], False
    boxes = [*map(Region, case.domain.boxes)]
    for source in case.nonlinear:
        own = Region.of_faces(source.faces) or boxes
        functions = [(source.function, own), *((form.argument, boxes) for form in source.forms)]
        for function, regions in functions:
            for datum in function.coefficients(source.name):
                if _has_a_wandering_jump(case, datum, random):
                    is_rough = True
                else:
                    contents += _found(case, datum, regions, tolerance, random)
            for datum in function.mixed_parts(source.name):
                with suppress(InputError):  # The stand-in for u has left the formula's domain.
                    contents += _found(case, datum, regions, tolerance, random)
    dampings = _damping(case, loads, random), _core_damping(case, random)
    return Details(contents, tolerance, is_rough, *dampings)


def has_a_free_jump(case: Case, random: Random) -> bool:
    """Whether a source jumps in u, or has a coefficient whose jump moves. No edge follows them."""
    data = (datum for source in case.nonlinear for datum in source.coefficients)
    return any(source.function.has_jumps for source in case.nonlinear) or any(
        own.is_timed(case.dim) and _has_a_wandering_jump(case, own, random) for own in data
    )


def _has_a_wandering_jump(case: Case, datum: Datum, random: Random) -> bool:
    """One that moves, or is oblique. No edges follow it, and no fit would end soon."""
    boxes = [placed(case, datum, Region(box), Role.SOURCE).region.box for box in case.domain.boxes]
    dim = len(boxes[0])
    return dim <= MAX_CELL_DIM + 1 and jumps_obliquely(datum, boxes, dim, random.fork("jumps"))


def _damping(case: Case, loads: Sequence[Load], random: Random) -> float:
    """The most that −∂f/∂u is at the initial value or the guess."""
    rates, draws = [0.0], random.fork("damping")
    for fit in fits_of(loads, Role.INITIAL):
        sites = fit.surrogate.region.sample(FEW_POINTS, draws)
        u = fit.surrogate(sites)
        rates += [_steepest_fall(case, own, sites.points, u) for own in case.nonlinear]
    return max(rates)


def _core_damping(case: Case, random: Random) -> float:
    """The same at u = 0, where an uptake such as −u / (K + u) falls most steeply by far."""
    rates, draws = [0.0], random.fork("core")
    for source in (own for own in case.nonlinear if own.function.may_have_poles):
        for box in case.domain.boxes:
            points = Region(box).sample(FEW_POINTS, draws).points
            rates.append(_steepest_fall(case, source, points, 0 * points[:, 0]))
    return max(rates)


def _steepest_fall(case: Case, source: Nonlinearity, points: Tensor, u: Tensor) -> float:
    """The most that −∂f/∂u is at the start, in the domain. Each form is taken to be u."""
    if source.rule is not None:
        return 0.0
    start = u.new_tensor([case.interval[0] if case.interval else 0.0])
    sampled = source.function.at(points.clone, start)
    variables = [u[None]] * (1 + len(source.forms))
    slope = sampled.slopes(variables, sampled(variables)).get(0, 0 * u)
    return -float(slope.nan_to_num(0, 0, 0).min())


def _found(
    case: Case, datum: Datum, regions: list[Region], tolerance: float, random: Random
) -> list[list[AxisFunctions]]:
    """The contents of a datum's fits, in the regions where it is not negligible."""
    if not datum.varies_in_space(case.dim):
        return []
    fits = [_fit(case, datum, region, tolerance, random) for region in regions]
    least = tolerance * max(fit.size for fit in fits)
    return [_contents(case.domain, fit.surrogate) for fit in fits if fit.size > least]


def _fit(case: Case, datum: Datum, region: Region, tolerance: float, random: Random) -> Fit:
    known = _FITS.setdefault(datum, {})
    if (key := (region, tolerance)) not in known:
        region = placed(case, datum, region, Role.SOURCE).region
        known[key] = separate(datum, region, tolerance, random.fork(region))
    return known[key]


def _contents(domain: Domain, surrogate: Surrogate) -> list[AxisFunctions]:
    """At all times together. A face's values stand for those behind it."""
    bases = []
    for axis in surrogate.axes:  # Unequal weights keep two opposite faces from cancelling.
        bases.append(axis.inside + axis.ends.new_tensor([1, math.pi][: len(axis.ends)]) @ axis.ends)
    function = Separated([axis.panels for axis in surrogate.axes], bases, surrogate.cores)
    contents = enumerate(axis_content(function)[: domain.dim])
    return [
        _on_the_whole_axis(domain.unit_panels(i, own.panels), own.values * domain.extents[i] ** 0.5)
        for i, own in contents
    ]


def _on_the_whole_axis(panels: Panels, values: torch.Tensor) -> AxisFunctions:
    whole = panels.merged(panels, (0.0, 1.0))
    inside = whole.mask(panels.interval)[:, None]
    return AxisFunctions(
        whole, inside * panels.interpolate(values, whole.nodes.clamp(*panels.interval))
    )
