"""Narrow peaks, ridges and inclusions in the data. Lattices that all miss one would agree."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.grids.problem import GridProblem
from ndtnn.linalg.pencil import Map
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum, Formula
from ndtnn.problem.domain import Box
from ndtnn.problem.manufactured import Combination
from ndtnn.problem.operators import Drift, Laplacian
from ndtnn.problem.roles import Role
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random

SAMPLED_POINTS = 2**16  # A Python function has no landmarks but the extremes of so many values.
HALVINGS = 30  # Of the domain's size. What is still sharp after so many is a singular point.
TAIL = 3  # Half widths: a peak that is further from the boundary does not reach it.


class Peak(NamedTuple):
    name: str  # The datum's.
    point: Tensor
    widths: Tensor  # Along each axis, from the top to where half the height is left.
    share: float  # Of the integral of the datum's size.

    @property
    def width(self) -> float:
        return float(self.widths.min())


def peaks(problem: GridProblem, random: Random) -> list[Peak]:
    """Those that may matter at the tolerance, as far as they lie in the bounding box."""
    shape, case, found = problem.shape, problem.case, list[Peak]()
    volume = [datum for datum in _in_the_volume(problem) if datum.varies_in_space(case.dim)]
    # Only a formula may be read where it is not used.
    rules = [datum for rule in case.conditions for datum in (rule.data, rule.transfer)]
    rules += [own for term in case.nonlinear if term.rule is not None for own in term.coefficients]
    rim = [own for own in (*rules, case.exterior) if isinstance(own, Formula) and own.node.axes]
    sites = shape.sample(SAMPLED_POINTS if volume else math.isqrt(SAMPLED_POINTS), random)
    with np.errstate(all="ignore"):
        for datum in volume:
            found += _peaks_of(datum, problem, sites, random, shape.covers)
        for datum in rim:
            for peak in _peaks_of(datum, problem, sites, random, lambda x: x[:, 0].isfinite()):
                depth = float(shape.distance(peak.point[None]))
                depth = depth if datum is case.exterior else abs(depth)
                found += [peak] * (depth < TAIL * float(peak.widths.max()))
    return [peak for peak in found if peak.share > problem.tolerance / 10]


def _in_the_volume(problem: GridProblem) -> Iterator[Datum]:
    case = problem.case
    data = [case.source, *case.materials.values(), case.evolving and case.evolving.initial]
    data += problem.coefficients
    if isinstance(a := case.materials[Role.CONDUCTIVITY], Datum):  # A thin barrier is felt as 1/a.
        data.append(Combination(a.name, lambda *sites: 1 / a.values(*sites), a))
    for part in case.operator:
        data += part.velocity if isinstance(part, Drift) else ()
        data += [entry.value for entry in part.entries] if isinstance(part, Laplacian) else ()
    return (datum for datum in data if isinstance(datum, Datum))


def _peaks_of(
    datum: Datum,
    problem: GridProblem,
    sites: Tensor,
    random: Random,
    may_read: Map,
) -> Iterator[Peak]:
    """A datum that depends on time is looked at across the space, at each landmark's own time."""
    dim, box = problem.dim, problem.case.domain.bounds
    if problem.case.interval and datum.is_timed(dim):
        box = (*box, problem.case.interval)
        # Few different times, since a Python function may be called once for each.
        times = random.inside(sites.new_tensor(box[-1:]), math.isqrt(len(sites)))
        sites = torch.cat([sites, times[random.integers(len(times), len(sites))]], 1)

    def values(points: Tensor) -> Tensor:
        flat = points.flatten(0, -2)
        found, rows = torch.full_like(flat[:, 0], torch.nan), may_read(flat[:, :dim])
        found[rows] = datum.values(flat[rows], rows[rows].long())  # Any normal serves.
        return found.view(points.shape[:-1])

    seen = values(sites).nan_to_num(0, 0, 0)
    extremes = sites[torch.stack([seen.argmax(), seen.argmin()])]
    centres = torch.cat([_tops(datum, box, sites.device), extremes]).unique(dim=0)
    radii = max(problem.case.domain.extents) * 0.5 ** sites.new_tensor(range(HALVINGS, 0, -1))
    axes, least = sites.new_ones(len(box)).diag()[:dim], NOISE * float(seen.abs().max())
    # A landmark may lie at the very edge of a wide inclusion, where a chord is short.
    first = _profiles(values, centres, radii, axes, least)
    centres = (centres + first.inwards @ axes)[first.heights > 0]
    heights, widths, _ = _profiles(values, centres, radii, axes, least)
    masses, rest = heights * (2 * widths).prod(1), float(seen.abs().mean()) * problem.shape.volume
    for centre, own, mass in zip(centres, widths, masses.tolist(), strict=True):
        if mass:
            yield Peak(datum.name, centre[:dim], own, mass / (mass + rest))


class _Profiles(NamedTuple):
    heights: Tensor  # (C,): zero where there is no peak.
    widths: Tensor  # (C, d)
    inwards: Tensor  # (C, d): a step towards the middle of the top.


def _profiles(values: Map, centres: Tensor, radii: Tensor, axes: Tensor, least: float) -> _Profiles:
    """From the values at these rising distances from the centres, to both sides along each axis."""
    steps, middles = radii[:, None, None] * axes, centres[:, None, None]
    ahead, behind = (values(middles) - values(middles + step) for step in (steps, -steps))
    # How far each centre stands out from both sides: (centres, radii, axes).
    drops = ahead.minimum(behind).maximum(-ahead.maximum(behind)).nan_to_num(0, 0, 0)
    # A smooth top stands out a sixteenth as far at a quarter of the radius, and a kink a quarter.
    is_sharp = (drops[:, :-2] > drops[:, 2:] / 2) & (drops[:, 2:] >= drops[:, :-2] / 2)
    is_sharp &= (drops[:, :-2] > least) & ~is_sharp[:, :1]
    has_width, first = is_sharp.max(1)
    heights = (drops.gather(1, first[:, None])[:, 0] * has_width).amax(1)
    on_top = (own.abs() < heights[:, None, None] / 2 for own in (ahead, behind))
    forth, back = ((radii[:, None] * own.cumprod(1)).amax(1) for own in on_top)
    widths = torch.where(has_width, radii[first], radii[-1])
    return _Profiles(heights, widths, (forth - back) / max(len(axes), 2))


def _tops(datum: Datum, box: Box, device: torch.device) -> Tensor:
    """The points at which a datum itself says that it may be sharp."""
    if isinstance(datum, Cells):
        known = np.ma.masked_invalid(datum.array)
        extremes = np.unravel_index([known.argmin(), known.argmax()], known.shape)
        return datum.centre(np.stack(extremes, 1)).to(device)
    landmarks = datum.landmarks(box, device)
    return torch.cat([landmarks.points, landmarks.blends])
