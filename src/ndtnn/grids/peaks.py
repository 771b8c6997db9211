"""Narrow peaks, ridges and inclusions in the data. Lattices that all miss one would agree."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ndtnn.grids.problem import GridProblem
from ndtnn.problem.cells import Cells
from ndtnn.problem.data import Datum
from ndtnn.problem.manufactured import Combination
from ndtnn.problem.operators import Drift, Laplacian
from ndtnn.problem.roles import Role
from ndtnn.tensors.precision import NOISE
from ndtnn.tensors.random import Random

SAMPLED_POINTS = 2**16  # A Python function has no landmarks but the extremes of so many values.
HALVINGS = 30  # Of the domain's size. What is still sharp after so many is a singular point.


class Peak(NamedTuple):
    name: str  # The datum's.
    point: Tensor
    width: float  # From the top to where half the height is left.
    share: float  # Of the integral of the datum's size.


def peaks(problem: GridProblem, random: Random) -> list[Peak]:
    """Those of the data in the volume that may matter at the tolerance."""
    data = [datum for datum in _data(problem) if datum.varies_in_space(problem.dim)]
    if not data:
        return []
    points = problem.shape.sample(SAMPLED_POINTS, random)
    with np.errstate(all="ignore"):
        found = [peak for datum in data for peak in _peaks_of(datum, problem, points, random)]
    return [peak for peak in found if peak.share > problem.tolerance / 10]


def _data(problem: GridProblem) -> Iterator[Datum]:
    case = problem.case
    data = [case.source, *case.materials.values(), case.evolving and case.evolving.initial]
    if isinstance(a := case.materials[Role.CONDUCTIVITY], Datum):  # A thin barrier is felt as 1/a.
        data.append(Combination(a.name, lambda *sites: 1 / a.values(*sites), a))
    for part in case.operator:
        data += part.velocity if isinstance(part, Drift) else ()
        data += [entry.value for entry in part.entries] if isinstance(part, Laplacian) else ()
    return (datum for datum in data if isinstance(datum, Datum))


def _peaks_of(datum: Datum, problem: GridProblem, sites: Tensor, random: Random) -> Iterator[Peak]:
    """A datum that depends on time is looked at across the space, at each landmark's own time."""
    dim, box, shape = problem.dim, problem.case.domain.bounds, problem.shape
    if problem.case.interval and datum.is_timed(dim):
        box = (*box, problem.case.interval)
        # Few different times, since a Python function may be called once for each.
        times = random.inside(sites.new_tensor(box[-1:]), math.isqrt(SAMPLED_POINTS))
        sites = torch.cat([sites, times[random.integers(len(times), len(sites))]], 1)

    def values(points: Tensor) -> Tensor:
        found, inside = torch.full_like(points[:, 0], torch.nan), shape.contains(points[:, :dim])
        found[inside] = datum.values(points[inside], torch.zeros_like(inside[inside]).long())
        return found

    seen = datum.values(sites, torch.zeros_like(sites[:, 0]).long()).nan_to_num(0, 0, 0)
    landmarks = datum.landmarks(box, problem.device)
    tops = [
        landmarks.points,
        landmarks.blends,
        sites[seen.argmax(), None],
        sites[seen.argmin(), None],
    ]
    if isinstance(datum, Cells):
        known = np.ma.masked_invalid(datum.array)
        extremes = np.unravel_index([known.argmin(), known.argmax()], known.shape)
        tops.append(datum.centre(np.stack(extremes, 1)).to(sites.device))
    centres = torch.cat(tops).unique(dim=0)

    length = max(problem.case.domain.extents)
    radii = length * sites.new_tensor(0.5) ** sites.new_tensor(range(HALVINGS, 0, -1))
    steps = radii[:, None, None] * sites.new_ones(len(box)).diag()[:dim]
    sides = (centres[:, None, None] + steps, centres[:, None, None] - steps)
    drops = [
        values(centres)[:, None, None] - values(x.flatten(0, 2)).view(x.shape[:3]) for x in sides
    ]
    # How far each centre stands out from both sides: (centres, radii, axes).
    heights = (drops[0].minimum(drops[1]).maximum(-drops[0].maximum(drops[1]))).nan_to_num(0, 0, 0)
    # A smooth top stands out a sixteenth as far at a quarter of the radius, and a kink a quarter.
    is_sharp = (heights[:, :-2] > heights[:, 2:] / 2) & (heights[:, 2:] >= heights[:, :-2] / 2)
    is_sharp &= (heights[:, :-2] > NOISE * seen.abs().max()) & ~is_sharp[:, :1]
    has_width, first = is_sharp.max(1)
    widths = torch.where(has_width, radii[first], length / 2)
    height = (heights.gather(1, first[:, None])[:, 0] * has_width).amax(1)
    masses, rest = height * (2 * widths).prod(1), float(seen.abs().mean()) * shape.volume
    for row in has_width.any(1).nonzero()[:, 0].tolist():
        share = float(masses[row] / (masses[row] + rest))
        yield Peak(datum.name, centres[row, :dim], float(widths[row].min()), share)
